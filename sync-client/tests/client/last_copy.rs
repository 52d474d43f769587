//! A device may hold the last copy: servers that are empty, unrelated, copied or restored.

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

async fn missing_keys(replica: &Replica) -> Vec<String> {
    let records = replica.missing().list(0, 100).await.unwrap();
    records.into_iter().map(|record| record.key).collect()
}

async fn refusal(replica: &Replica, server: &dyn SyncProvider) -> ErrorKind {
    replica.sync(server).await.unwrap_err().kind()
}

/// Another server with the log of `world`: the same versions and stamps, in other commits.
async fn copy_of(world: &World) -> World {
    let copy = World::new();
    for change in world.log().await {
        let op = match change.payload {
            Some(payload) => Operation::put(change.table, change.key, payload, change.stamp),
            None => Operation::delete(change.table, change.key, change.stamp),
        };
        let request = PushRequest::new(Scope::new("w"), vec![op]);
        copy.server.push(request).await.unwrap();
    }
    copy
}

#[tokio::test]
async fn an_unknown_server_gets_nothing_and_changes_nothing_until_the_right_one_is_back() {
    for records_there in [0, 10] {
        let (world, other) = (World::new(), World::new());
        let (_, b) = world.two_with(json!({"text": "old"})).await;
        let stranger = other.device("stranger").await;
        fill(&stranger, "notes", records_there).await;
        other.sync([&stranger]).await;
        notes(&b)
            .patch("n", &json!({"text": "queued"}))
            .await
            .unwrap();

        let line = other.line();
        assert_eq!(refusal(&b, &line).await, ErrorKind::UnknownServer);
        assert_eq!(
            b.repair(&line).await.unwrap_err().kind(),
            ErrorKind::UnknownServer
        );
        assert!(line.pushes().is_empty());
        assert_eq!(
            json!(state(&b).await),
            json!({"notes/n": {"text": "queued"}})
        );

        world.sync([&b]).await;
        assert_eq!(world.state().await["notes/n"], json!({"text": "queued"}));
        let too_late = b.accept_new_server(NewServer::TakeItsState).await;
        assert_eq!(too_late.unwrap_err().kind(), ErrorKind::Invalid);
    }
}

#[tokio::test(start_paused = true)]
async fn background_sync_says_why_it_stopped_and_goes_on_by_itself() {
    let world = World::new().paused();
    let empty = world.server.backup();
    let (a, _) = world.two_with(json!({})).await;
    a.connect(world.server.clone());
    until(&a, |status| status.connection == Connection::Live).await;
    let right = world.server.backup();
    world.server.restore(empty);
    let is_stopped = |problem: &Problem| problem.kind == ErrorKind::UnknownServer;
    until(&a, |status| status.problem.as_ref().is_some_and(is_stopped)).await;
    let write = notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    tokio::time::sleep(DAY / 24).await;
    assert!(world.log().await.is_empty());

    world.server.restore(right);
    assert!(soon(write.settled()).await.unwrap().is_confirmed());
}

#[tokio::test]
async fn a_server_that_is_swapped_between_a_pull_and_a_push_settles_nothing() {
    let world = World::new();
    let (a, _) = world.two_with(json!({})).await;
    notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    notes(&a).put("m", &json!({})).await.unwrap();
    let line = world.line();
    let swapped = line.clone();
    line.on_push(move |_, request| {
        swapped.set_down(true);
        async move { MemoryProvider::new().push(request).await }
    });
    a.sync(&line).await.unwrap_err();
    world.sync([&a]).await;
    assert_eq!(
        json!(world.state().await),
        json!({"notes/m": {}, "notes/n": {"x": 1}})
    );
}

#[tokio::test]
async fn a_server_without_checkpoints_is_known_by_the_last_change_that_was_read() {
    let plain = |world: &World| {
        let line = world.line();
        line.set_info(ProviderInfo::new("plain", Mode::Direct));
        line.on_pull(async |server, request| {
            let cursor = request.cursor;
            let page = server.pull(request).await.ok();
            Ok(page.map_or(Page::new(vec![], cursor, false), |page| {
                Page::new(page.changes, page.next_cursor, page.has_more)
            }))
        });
        line
    };
    for records_there in [0, 10] {
        let (world, other) = (World::new(), World::new());
        let (a, stranger) = (world.device("a").await, other.device("stranger").await);
        fill(&a, "notes", 3).await;
        a.sync(&plain(&world)).await.unwrap();
        fill(&stranger, "other", records_there).await;
        other.sync([&stranger]).await;
        assert_eq!(refusal(&a, &plain(&other)).await, ErrorKind::UnknownServer);
        a.sync(&plain(&world)).await.unwrap();
        assert_eq!(keys(&a).await.len(), 3);
    }
}

#[tokio::test]
async fn taking_a_new_servers_state_keeps_the_old_records_and_never_repeats_a_write() {
    let (world, other) = (World::new(), World::new());
    let (a, _) = world.two_with(json!({"text": "old"})).await;
    let stranger = other.device("stranger").await;
    fill(&stranger, "tasks", 1).await;
    other.sync([&stranger]).await;
    let backup = other.server.backup();
    refusal(&a, &other.server).await;
    a.accept_new_server(NewServer::TakeItsState).await.unwrap();
    other.sync([&a]).await;
    assert_eq!(keys(&a).await, ["tasks/k000000"]);
    assert_eq!(missing_keys(&a).await, ["n"]);

    notes(&a).put("here", &json!({})).await.unwrap();
    other.sync([&a]).await;
    other.server.restore(backup);
    other.sync([&a]).await;
    assert_eq!(other.logged_keys().await, ["k000000", "here"]);
}

#[tokio::test]
async fn one_device_refills_an_empty_server_and_the_others_follow_by_themselves() {
    let (world, other) = (World::with_schema(chat()), World::with_schema(chat()));
    let (a, b) = (world.device("a").await, world.device("b").await);
    a.collection("threads").put("t", &json!({})).await.unwrap();
    let messages = |replica: &Replica| replica.collection::<serde_json::Value>("messages");
    messages(&a)
        .put("m", &json!({"thread": "t"}))
        .await
        .unwrap();
    a.collection::<()>("threads")
        .patch("t", &json!({"x": 1}))
        .await
        .unwrap();
    world.sync([&a, &b]).await;
    messages(&a)
        .put("late", &json!({"thread": "t"}))
        .await
        .unwrap();
    world.sync([&a]).await;
    messages(&b)
        .patch("m", &json!({"text": "queued"}))
        .await
        .unwrap();

    refusal(&b, &other.server).await;
    b.accept_new_server(NewServer::Refill).await.unwrap();
    other.sync([&b, &a]).await;
    assert_eq!(
        other.logged_keys().await,
        ["t", "m", "m"],
        "parents go first"
    );
    assert_eq!(other.state().await["messages/m"]["text"], "queued");
    assert_eq!(missing_keys(&a).await, ["late"]);
    assert_eq!(a.missing().put_back_all().await.unwrap(), 1);
    other.sync([&a, &b]).await;
    assert_eq!(keys(&b).await, ["messages/late", "messages/m", "threads/t"]);
    assert_eq!(entries(&b, EntryFilter::lost()).await, []);
}

#[tokio::test]
async fn a_copy_needs_no_decision_and_gets_no_write_twice() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0})).await;
    notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    world.sync([&a]).await;
    let copy = copy_of(&world).await;
    notes(&a).put("after", &json!({})).await.unwrap();
    world.sync([&a]).await;
    notes(&b).patch("n", &json!({"y": 2})).await.unwrap();

    let line = copy.line();
    a.sync(&line).await.unwrap();
    assert!(line.pushes().is_empty());
    assert_eq!(missing_keys(&a).await, ["after"]);
    copy.sync([&b]).await;
    assert_eq!(note(&b).await, Some(json!({"x": 1, "y": 2})));
}

/// `a` wrote `m` and edited `n` after the backup. `b` has read both, and has a queued edit of `m`.
async fn restored() -> (World, Replica, Replica, WriteHandle) {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0})).await;
    let backup = world.server.backup();
    notes(&a)
        .put("m", &json!({"text": "only here"}))
        .await
        .unwrap();
    notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    world.sync([&a, &b]).await;
    let careful = notes(&b).with_policy(ConflictPolicy::Manual);
    let edit = careful
        .patch("m", &json!({"text": "edited"}))
        .await
        .unwrap();
    world.server.restore(backup);
    world.sync([&b]).await;
    (world, a, b, edit)
}

#[tokio::test]
async fn what_a_restore_takes_is_kept_and_its_edits_wait_for_the_author() {
    let (world, a, b, edit) = restored().await;
    let kept = serde_json::to_value(b.missing().list(0, 10).await.unwrap()).unwrap();
    assert_eq!(kept[0]["payload"], json!({"text": "only here"}));
    assert_eq!(
        [&kept[1]["payload"], &kept[1]["theirs"]],
        [&json!({"x": 1}), &json!({"x": 0})]
    );
    let waiting = entry(&b, &edit).await;
    assert_eq!(
        (waiting.state, waiting.blocked),
        (EntryState::Pending, true)
    );
    assert_eq!(b.status().await.unwrap().missing, 2);

    world.sync([&a, &b]).await;
    assert!(edit.settled().await.unwrap().is_confirmed());
    for replica in [&a, &b] {
        assert_eq!(replica.status().await.unwrap().missing, 0);
    }
}

#[tokio::test]
async fn a_missing_record_can_be_put_back_ahead_of_its_edits() {
    let (world, _, b, edit) = restored().await;
    for key in ["m", "n"] {
        b.missing().put_back("notes", key).await.unwrap();
    }
    let expected = json!({"notes/m": {"text": "edited"}, "notes/n": {"x": 1}});
    assert_eq!(json!(state(&b).await), expected);
    assert_eq!(entries(&b, EntryFilter::open()).await.len(), 3);
    world.sync([&b]).await;
    assert!(edit.settled().await.unwrap().is_confirmed());
    assert_eq!(json!(world.state().await), expected);
    let again = b.missing().put_back("notes", "m").await;
    assert_eq!(again.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn the_edits_of_a_forgotten_record_fail_and_are_kept() {
    let (_world, _, b, edit) = restored().await;
    assert_eq!(b.missing().forget_all().await.unwrap(), 2);
    let failed = entry(&b, &edit).await;
    assert_eq!(failed.state, EntryState::Failed);
    assert!(failed.reason.unwrap().contains("notes/m"));
}
