//! The policies, and conflicts that wait for the application.

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

/// `b` has set the title later by the clock and synced; `a` has yet to.
async fn contested(world: &World, policy: ConflictPolicy) -> (Replica, Replica, WriteHandle) {
    let (a, b) = world
        .two_with(json!({"title": "base", "body": "base", "tag": "base"}))
        .await;
    let write = notes(&a)
        .with_policy(policy)
        .patch("n", &json!({"title": "a", "body": "a"}))
        .await
        .unwrap();
    world.clock.skip(DAY);
    notes(&b)
        .patch("n", &json!({"title": "b", "tag": "b"}))
        .await
        .unwrap();
    world.sync([&b]).await;
    (a, b, write)
}

fn record(title: &str, body: &str) -> Option<Value> {
    Some(json!({"title": title, "body": body, "tag": "b"}))
}

#[tokio::test]
async fn each_policy_settles_a_field_and_a_lost_value_is_reported() {
    use ConflictPolicy::*;
    for (policy, title) in [(Lww, "b"), (ServerWins, "b"), (ClientWins, "a")] {
        let world = World::new();
        let (a, b, write) = contested(&world, policy).await;
        let mut events = a.events();
        world.sync([&a, &b]).await;
        assert_eq!(
            [note(&a).await, note(&b).await],
            [record(title, "a"), record(title, "a")],
            "{policy}"
        );

        let has_lost = title == "b";
        assert_eq!(write.settled().await.unwrap().is_confirmed(), !has_lost);
        assert_eq!(
            taken(&mut events)
                .iter()
                .any(|event| matches!(event, Event::Lost { .. })),
            has_lost
        );
        let lost = entries(&a, EntryFilter::lost()).await;
        assert_eq!(lost.len(), usize::from(has_lost));
        for entry in lost {
            assert_eq!(entry.lost_fields, ["title"]);
            assert!(
                matches!(entry.action, Action::Patch { payload, .. } if payload.as_str().contains(r#""title":"a""#))
            );
        }
    }
}

#[tokio::test]
async fn a_loss_is_reported_even_if_the_reply_was_lost() {
    let world = World::new();
    let (a, _, write) = contested(&world, ConflictPolicy::ServerWins).await;
    let line = world.line();
    line.lose_replies();
    a.sync(&line).await.unwrap_err();
    world.sync([&a]).await;
    assert_eq!(entry(&a, &write).await.lost_fields, ["title"]);
}

#[tokio::test]
async fn a_conflict_shows_each_side_and_survives_a_restart() {
    let world = World::new();
    let (a, _, write) = contested(&world, ConflictPolicy::Manual).await;
    world.sync([&a]).await;
    a.close().await.unwrap();
    let a = world.device("a").await;

    assert_eq!(a.status().await.unwrap().conflicts, 1);
    assert_eq!(note(&a).await, record("b", "base"));
    let conflicts = a.conflicts().await.unwrap();
    assert_eq!(conflicts[0].entries, write.entries().collect::<Vec<_>>());
    assert_eq!(
        serde_json::to_value(&conflicts[0].fields).unwrap(),
        json!([
            {"name": "body", "base": "base", "mine": "a", "theirs": "base", "contested": false},
            {"name": "tag", "base": "base", "mine": "base", "theirs": "b", "contested": false},
            {"name": "title", "base": "base", "mine": "a", "theirs": "b", "contested": true},
        ])
    );
}

#[tokio::test]
async fn a_conflict_is_resolved_with_mine_theirs_or_a_merged_value() {
    for (resolution, expected) in [
        (Resolution::Mine, record("a", "a")),
        (Resolution::Theirs, record("b", "base")),
        (
            Resolution::merged(&record("a and b", "a")).unwrap(),
            record("a and b", "a"),
        ),
    ] {
        let world = World::new();
        let (a, b, _) = contested(&world, ConflictPolicy::Manual).await;
        world.sync([&a]).await;
        a.resolve("notes", "n", resolution.clone()).await.unwrap();
        assert_eq!(note(&a).await, expected);
        world.sync([&a, &b]).await;

        assert_eq!(
            [note(&a).await, note(&b).await],
            [expected.clone(), expected]
        );
        let status = a.status().await.unwrap();
        assert!(status.is_synced() && !status.needs_decision());
        assert_eq!(
            a.resolve("notes", "n", resolution)
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::NotFound
        );
        let history = serde_json::to_string(&entries(&a, EntryFilter::history()).await).unwrap();
        assert!(history.contains(r#""title":"a""#), "{history}");
    }
}

#[tokio::test]
async fn keeping_mine_brings_back_a_record_that_they_deleted() {
    let world = World::with_schema(
        Schema::new().with_table("notes", Table::new().with_policy(ConflictPolicy::Manual)),
    );
    let (a, b) = world
        .two_with(json!({"title": "base", "body": "base"}))
        .await;
    notes(&a).patch("n", &json!({"title": "a"})).await.unwrap();
    notes(&b).delete("n").await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(a.conflicts().await.unwrap()[0].theirs, None);

    a.resolve("notes", "n", Resolution::Mine).await.unwrap();
    world.sync([&a, &b]).await;
    assert_eq!(note(&b).await, Some(json!({"title": "a", "body": "base"})));
}

#[tokio::test]
async fn a_transaction_in_conflict_goes_whole_once_it_is_resolved() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"by": "base"})).await;
    let manual = notes(&a).with_policy(ConflictPolicy::Manual);
    let mut tx = a.transaction().await.unwrap();
    tx.put(&manual, "other", &json!({})).await.unwrap();
    tx.put(&manual, "n", &json!({"by": "a"})).await.unwrap();
    tx.commit().await.unwrap();
    notes(&b).put("n", &json!({"by": "b"})).await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(keys(&a).await, ["notes/n"]);
    assert_eq!(a.conflicts().await.unwrap().len(), 1);

    a.resolve("notes", "n", Resolution::Mine).await.unwrap();
    world.sync([&a, &b]).await;
    assert_eq!(
        state(&b).await,
        [
            ("notes/n".to_owned(), json!({"by": "a"})),
            ("notes/other".to_owned(), json!({}))
        ]
        .into()
    );
}

#[tokio::test]
async fn an_edit_does_not_count_as_having_seen_what_an_earlier_edit_hid() {
    let world = World::new();
    let (a, _, _) = contested(&world, ConflictPolicy::ServerWins).await;
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::Unavailable)));
    a.sync(&line).await.unwrap_err();
    assert_eq!(
        note(&a).await,
        record("a", "a"),
        "the pull does not hide the pending edit"
    );

    let cautious = notes(&a).with_policy(ConflictPolicy::ServerWins);
    cautious.patch("n", &json!({"tag": "seen"})).await.unwrap();
    cautious
        .patch("n", &json!({"title": "unseen"}))
        .await
        .unwrap();
    world.sync([&a]).await;
    assert_eq!(
        note(&a).await,
        Some(json!({"title": "b", "body": "a", "tag": "seen"}))
    );
}

#[tokio::test]
async fn a_provider_without_patches_gets_whole_records() {
    let world = World::new();
    let (a, b, _) = contested(&world, ConflictPolicy::Manual).await;
    notes(&b).put("gone", &json!({})).await.unwrap();
    world.sync([&b]).await;
    let line = world.line();
    line.set_info(ProviderInfo::new("plain", Mode::Gateway));
    a.sync(&line).await.unwrap();
    let late = notes(&a)
        .patch("gone", &json!({"late": true}))
        .await
        .unwrap();
    notes(&b).delete("gone").await.unwrap();
    world.sync([&b]).await;
    a.sync(&line).await.unwrap();

    let ops = line.ops();
    assert_eq!(
        (
            ops.len(),
            ops[0].kind,
            ops[0].base_version,
            ops[0].on_conflict
        ),
        (1, OperationKind::Put, None, None)
    );
    assert_eq!(
        world.state().await,
        [("notes/n".to_owned(), record("a", "a").unwrap())].into()
    );
    assert_eq!(entry(&a, &late).await.state, EntryState::Superseded);
}
