//! Coalescing, order, failure and history.

use std::time::Duration;

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

#[tokio::test]
async fn unsent_writes_fold_together() {
    let world = World::new();
    let (a, _) = world.two_with(json!({"a": 0, "b": 0})).await;
    for i in 1..=3 {
        notes(&a).patch("n", &json!({ "a": i })).await.unwrap();
    }
    notes(&a)
        .apply(
            "n",
            Patch::new(Some("{}".parse().unwrap()), vec!["b".into()]),
        )
        .await
        .unwrap();
    notes(&a).put("new", &json!({"a": 1})).await.unwrap();
    notes(&a).patch("new", &json!({"b": 2})).await.unwrap();
    let brief = notes(&a).put("brief", &json!({})).await.unwrap();
    notes(&a).delete("brief").await.unwrap();
    let line = world.line();
    a.sync(&line).await.unwrap();

    let sent: Vec<_> = line
        .ops()
        .into_iter()
        .map(|op| (op.kind, op.payload.unwrap().to_string(), op.unset))
        .collect();
    assert_eq!(
        sent,
        [
            (OperationKind::Patch, r#"{"a":3}"#.to_owned(), vec![]),
            (
                OperationKind::Patch,
                r#"{}"#.to_owned(),
                vec!["b".to_owned()]
            ),
            (OperationKind::Put, r#"{"a":1,"b":2}"#.to_owned(), vec![]),
        ]
    );
    assert_eq!(
        brief.settled().await.unwrap().entries[0].state,
        EntryState::Cancelled
    );
}

#[tokio::test]
async fn a_create_whose_reply_was_lost_does_not_cancel_with_its_delete() {
    let world = World::new();
    let a = world.device("a").await;
    let line = world.line();
    line.lose_replies();
    notes(&a).put("n", &json!({})).await.unwrap();
    a.sync(&line).await.unwrap_err();
    notes(&a).delete("n").await.unwrap();
    world.sync([&a]).await;

    let kinds: Vec<_> = world
        .log()
        .await
        .into_iter()
        .map(|change| change.kind)
        .collect();
    assert_eq!(kinds, [ChangeKind::Put, ChangeKind::Delete]);
    assert_eq!(
        (note(&a).await, a.status().await.unwrap().pending),
        (None, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_debounce_turns_typing_into_one_request() {
    let world = World::new().paused();
    let a = world
        .builder("a")
        .with_debounce(Duration::from_millis(300))
        .open()
        .await
        .unwrap();
    let line = world.line();
    a.connect(line.clone());
    until(&a, |status| status.connection == Connection::Live).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    for text in ["H", "He", "Hel", "Hell", "Hello"] {
        notes(&a).put("n", &json!({ "text": text })).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    until(&a, Status::is_synced).await;
    assert_eq!(line.ops().len(), 1);
    assert_eq!(world.state().await["notes/n"], json!({"text": "Hello"}));
}

#[tokio::test]
async fn priority_goes_first_among_what_is_ready() {
    let world = World::with_schema(chat());
    let a = world.device("a").await;
    let (threads, messages) = (a.collection("threads"), a.collection("messages"));
    let slow = threads.put("slow", &json!({})).await.unwrap();
    threads.put("parent", &json!({})).await.unwrap();
    messages
        .with_priority(9)
        .put("child", &json!({"thread": "parent"}))
        .await
        .unwrap();
    threads
        .with_priority(9)
        .after(slow.entries())
        .put("named", &json!({}))
        .await
        .unwrap();
    threads
        .with_priority(9)
        .put("slow", &json!({"again": true}))
        .await
        .unwrap();
    threads
        .with_priority(5)
        .put("urgent", &json!({}))
        .await
        .unwrap();
    world.sync([&a]).await;

    assert_eq!(
        world.logged_keys().await,
        ["urgent", "slow", "parent", "child", "named", "slow"]
    );
}

#[tokio::test]
async fn a_refused_write_is_rolled_back_and_kept_while_the_others_land() {
    let world = picky();
    let (a, _) = world.two_with(json!({"text": "fine"})).await;
    let mut events = a.events();
    notes(&a).put("before", &json!({})).await.unwrap();
    let refused = notes(&a).patch("n", &json!({"text": "bad"})).await.unwrap();
    notes(&a).put("after", &json!({})).await.unwrap();
    world.sync([&a]).await;
    a.close().await.unwrap();

    let a = world.device("a").await;
    assert_eq!(world.logged_keys().await, ["n", "before", "after"]);
    assert_eq!(note(&a).await, Some(json!({"text": "fine"})));
    let failed = entry(&a, &refused).await;
    assert_eq!(
        (failed.state, failed.code),
        (EntryState::Failed, Some(ErrorCode::ValidationError))
    );
    assert!(failed.reason.as_ref().unwrap().contains("it is bad"));
    assert_eq!(
        serde_json::to_value(&failed).unwrap()["payload"],
        json!({"text": "bad"})
    );
    assert!(
        taken(&mut events)
            .iter()
            .any(|event| matches!(event, Event::Failed { entry, .. } if entry.id == failed.id))
    );

    a.outbox().retry(failed.id).await.unwrap();
    assert_eq!(note(&a).await, Some(json!({"text": "bad"})));
    world.sync([&a]).await;
    a.outbox().discard(failed.id).await.unwrap();
    assert!(!a.status().await.unwrap().needs_decision());
    assert_eq!(
        a.outbox().retry(failed.id).await.unwrap_err().kind(),
        ErrorKind::Invalid
    );
}

#[tokio::test]
async fn a_refused_write_takes_its_transaction_along() {
    let world = picky();
    let a = world.device("a").await;
    let mut tx = a.transaction().await.unwrap();
    tx.put(&notes(&a), "good", &json!({})).await.unwrap();
    tx.put(&notes(&a), "n", &json!({"text": "bad"}))
        .await
        .unwrap();
    let handle = tx.commit().await.unwrap();
    world.sync([&a]).await;
    assert!(keys(&a).await.is_empty());
    assert_eq!(a.status().await.unwrap().failed, 2);

    a.outbox()
        .discard(handle.entries().last().unwrap())
        .await
        .unwrap();
    assert_eq!(a.status().await.unwrap().failed, 0);
}

#[tokio::test]
async fn what_is_stuck_blocks_only_what_depends_on_it() {
    let world = picky();
    let (a, b) = (world.device("a").await, world.device("b").await);
    let stuck = notes(&a)
        .put("stuck", &json!({"text": "bad"}))
        .await
        .unwrap();
    let dependent = notes(&a)
        .after(stuck.entries())
        .put("dependent", &json!({}))
        .await
        .unwrap();
    notes(&a).put("free", &json!({})).await.unwrap();
    notes(&b).put("remote", &json!({})).await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(world.logged_keys().await, ["remote", "free"]);
    assert_eq!(
        keys(&a).await,
        ["notes/dependent", "notes/free", "notes/remote"]
    );
    let open = entries(&a, EntryFilter::open()).await;
    assert_eq!(
        open.iter()
            .map(|e| (e.state, e.blocked))
            .collect::<Vec<_>>(),
        [(EntryState::Failed, false), (EntryState::Pending, true)]
    );

    a.outbox().discard(open[0].id).await.unwrap();
    let dependent = entry(&a, &dependent).await;
    assert!(
        dependent.state == EntryState::Failed && dependent.reason.unwrap().contains("discarded")
    );
    a.outbox().retry(dependent.id).await.unwrap();
    world.sync([&a]).await;
    assert_eq!(world.logged_keys().await, ["remote", "free", "dependent"]);
}

#[tokio::test]
async fn a_new_write_is_not_held_up_by_a_failure_that_it_mends() {
    let world = picky();
    let a = world.device("a").await;
    notes(&a).put("n", &json!({"text": "bad"})).await.unwrap();
    world.sync([&a]).await;
    notes(&a).put("n", &json!({"text": "good"})).await.unwrap();
    world.sync([&a]).await;
    assert_eq!(world.state().await["notes/n"], json!({"text": "good"}));
}

#[tokio::test]
async fn a_full_outbox_pushes_back_and_drops_nothing() {
    let world = World::new();
    let a = world
        .builder("a")
        .with_outbox_limit(3)
        .open()
        .await
        .unwrap();
    let mut events = a.events();
    fill(&a, "notes", 3).await;
    assert_eq!(
        notes(&a).put("n", &json!({})).await.unwrap_err().kind(),
        ErrorKind::OutboxFull
    );
    assert!(a.status().await.unwrap().outbox_full);
    assert!(matches!(
        taken(&mut events).last(),
        Some(Event::OutboxFull { limit: 3, .. })
    ));

    a.connect(world.server.clone());
    soon(a.outbox().wait_for_room()).await.unwrap();
    assert!(
        soon(notes(&a).put("n", &json!({})).await.unwrap().settled())
            .await
            .unwrap()
            .is_confirmed()
    );
    assert_eq!(world.log().await.len(), 4);
}

#[tokio::test]
async fn history_stays_a_week_and_what_failed_stays_for_good() {
    let world = picky();
    let a = world.device("a").await;
    notes(&a)
        .put("failed", &json!({"text": "bad"}))
        .await
        .unwrap();
    notes(&a).put("old", &json!({})).await.unwrap();
    world.sync([&a]).await;
    world.clock.skip(DAY * 6);
    notes(&a).put("young", &json!({})).await.unwrap();
    world.sync([&a]).await;
    assert_eq!(entries(&a, EntryFilter::history()).await.len(), 2);

    world.clock.skip(DAY * 2);
    world.sync([&a]).await;
    let kept: Vec<_> = entries(&a, EntryFilter::all())
        .await
        .into_iter()
        .map(|entry| entry.id.to_string())
        .collect();
    assert_eq!(kept, ["1", "3"]);
}

#[tokio::test]
async fn queued_writes_outlast_a_change_of_schema() {
    let world = World::new();
    let before = Schema::new()
        .with_table("drafts", Table::new())
        .with_table("notes", Table::new().with_index(["a"]));
    let a = world.builder("a").with_schema(before).open().await.unwrap();
    a.collection("drafts").put("d", &json!({})).await.unwrap();
    notes(&a).put("n", &json!({"a": 1, "b": 2})).await.unwrap();
    a.close().await.unwrap();

    let after = Schema::new().with_table(
        "notes",
        Table::new()
            .with_index(["b"])
            .with_policy(ConflictPolicy::Manual),
    );
    world
        .builder("a")
        .with_schema(after)
        .open()
        .await
        .unwrap()
        .close()
        .await
        .unwrap();
    let a = Replica::builder(world.path("a")).open().await.unwrap();
    assert_eq!(
        a.query("SELECT b FROM notes").fetch::<u32>().await.unwrap(),
        [2]
    );
    world.sync([&a]).await;
    assert_eq!(world.logged_keys().await, ["d", "n"]);
}

#[tokio::test]
async fn entries_are_paged_in_either_direction() {
    let world = World::new();
    let a = world.device("a").await;
    fill(&a, "notes", 5).await;
    let ids = async |filter: EntryFilter| {
        let page = entries(&a, filter.with_limit(2)).await;
        page.iter().map(|e| e.id.to_string()).collect::<Vec<_>>()
    };
    let third = "3".parse().unwrap();
    assert_eq!(ids(EntryFilter::open().after(third)).await, ["4", "5"]);
    assert_eq!(ids(EntryFilter::all().newest_first()).await, ["5", "4"]);
    let older = EntryFilter::open().newest_first().after(third);
    assert_eq!(ids(older).await, ["2", "1"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_a_firewall_turns_away_is_named_and_blocks_no_other() {
    let world = World::new().paused();
    let (a, line) = (world.device("a").await, world.line());
    line.on_push(
        async |server, request| match request.ops.iter().any(|op| op.key == "bad") {
            true => Err(error(ErrorKind::Protocol)),
            false => server.push(request).await,
        },
    );
    let bad = notes(&a).put("bad", &json!({})).await.unwrap();
    let good = notes(&a).put("good", &json!({})).await.unwrap();
    a.connect(line.clone());
    assert!(soon(good.settled()).await.unwrap().is_confirmed());
    let stuck = entry(&a, &bad).await;
    assert!(stuck.reason.is_some() && stuck.attempts == 0, "{stuck:?}");
    line.mend();
    assert!(soon(bad.settled()).await.unwrap().is_confirmed());
}
