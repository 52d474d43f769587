//! Every loss is reported, and only a loss. That includes a replica's own past.

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

const POLICIES: [ConflictPolicy; 4] = [
    ConflictPolicy::Lww,
    ConflictPolicy::ServerWins,
    ConflictPolicy::ClientWins,
    ConflictPolicy::Manual,
];

async fn lost(replica: &Replica) -> Value {
    let lost = entries(replica, EntryFilter::lost()).await;
    assert!(lost.iter().all(|entry| entry.reason.is_some()), "{lost:?}");
    let sides = |entry: &Entry| json!([json!(entry)["payload"], entry.theirs]);
    lost.iter().map(sides).collect()
}

/// Opens a backup of `replica` under another name.
async fn backup_of(world: &World, replica: &Replica, name: &str) -> Replica {
    let file = rusqlite::Connection::open(replica.path()).unwrap();
    file.execute("VACUUM INTO ?", [world.path(name).to_str()])
        .unwrap();
    world.device(name).await
}

#[tokio::test]
async fn the_loser_of_two_concurrent_edits_is_told_whoever_syncs_first() {
    for loser_is_first in [true, false] {
        let world = World::new();
        let (a, b) = world.two_with(json!({"items": [], "x": 0})).await;
        let mut events = a.events();
        notes(&a)
            .patch("n", &json!({"items": ["tea"]}))
            .await
            .unwrap();
        world.clock.skip(DAY / 24);
        notes(&b)
            .patch("n", &json!({"items": ["jam"]}))
            .await
            .unwrap();
        match loser_is_first {
            true => world.sync([&a, &b, &a]).await,
            false => world.sync([&b, &a, &b]).await,
        }
        let expected = json!([[{"items": ["tea"]}, {"items": ["jam"], "x": 0}]]);
        assert_eq!([lost(&a).await, lost(&b).await], [expected, json!([])]);
        let told = taken(&mut events)
            .into_iter()
            .filter(|event| event.name() == "lost");
        assert_eq!(told.count(), 1);
    }
}

#[tokio::test]
async fn a_loss_is_reported_after_the_write_has_left_the_history_and_the_log() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0})).await;
    notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    world.sync([&a]).await;
    world.clock.skip(DAY * 30);
    world.sync([&a]).await;
    notes(&b).delete("n").await.unwrap();
    fill(&b, "other", 1).await;
    world.sync([&b, &a]).await;
    assert_eq!(lost(&a).await, json!([[{"x": 1}, null]]));
}

#[tokio::test]
async fn a_loss_is_reported_though_the_same_page_changes_the_record_again() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0})).await;
    notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    world.clock.skip(DAY / 24);
    notes(&b).patch("n", &json!({"x": 2})).await.unwrap();
    notes(&b).patch("n", &json!({"y": 3})).await.unwrap();
    world.sync([&a, &b, &a]).await;
    assert_eq!(lost(&a).await, json!([[{"x": 1}, {"x": 2}]]));
}

#[tokio::test]
async fn a_value_that_was_seen_before_it_was_replaced_is_no_loss() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0})).await;
    notes(&b).put("n", &json!({"x": 1})).await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(lost(&a).await, json!([]));
}

#[tokio::test]
async fn identical_writes_are_no_loss() {
    for policy in POLICIES {
        let world = World::new();
        let (a, b) = world.two_with(json!({"x": 0})).await;
        notes(&a).put("gone", &json!({})).await.unwrap();
        world.sync([&a, &b]).await;
        let mut writes = Vec::new();
        for replica in [&a, &b] {
            let notes = notes(replica).with_policy(policy);
            writes.push(notes.put("n", &json!({"x": 1})).await.unwrap());
            writes.push(notes.put("new", &json!({"x": 1})).await.unwrap());
            writes.push(notes.delete("gone").await.unwrap());
            world.clock.skip(DAY / 24);
        }
        world.sync([&b, &a, &b]).await;
        for write in writes {
            assert!(write.settled().await.unwrap().is_confirmed(), "{policy}");
        }
        assert_eq!([lost(&a).await, lost(&b).await], [json!([]), json!([])]);
    }
}

#[tokio::test]
async fn a_clock_that_was_far_ahead_stops_winning_once_it_is_right() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0, "y": 0})).await;
    a.close().await.unwrap();
    let wrong = world
        .builder("a")
        .with_clock(Clock::at(NOW + 400 * 86_400_000));
    let a = wrong.open().await.unwrap();
    notes(&a).patch("n", &json!({"x": "unsent"})).await.unwrap();
    let early_key = a.sort_key().await.unwrap();
    a.close().await.unwrap();

    let a = world.device("a").await;
    notes(&a).put("m", &json!({"by": "a"})).await.unwrap();
    world.clock.skip(DAY / 24);
    notes(&b).patch("n", &json!({"x": "later"})).await.unwrap();
    notes(&b).put("m", &json!({"by": "b"})).await.unwrap();
    world.sync([&b, &a]).await;
    let expected = json!({"notes/m": {"by": "b"}, "notes/n": {"x": "later", "y": 0}});
    assert_eq!(json!(world.state().await), expected);
    assert!(a.sort_key().await.unwrap() > early_key);
}

#[tokio::test]
async fn a_replica_that_is_restored_from_a_backup_replaces_none_of_its_newer_edits() {
    for policy in POLICIES {
        let world = World::new();
        let (a, _) = world.two_with(json!({"text": ""})).await;
        let edit = async |text: &str| {
            let notes = notes(&a).with_policy(policy);
            notes.patch("n", &json!({ "text": text })).await.unwrap();
        };
        edit("draft").await;
        let restored = backup_of(&world, &a, "restored").await;
        edit("final").await;
        world.sync([&a, &restored]).await;

        assert_eq!(
            world.state().await["notes/n"],
            json!({"text": "final"}),
            "{policy}"
        );
        assert_ne!(restored.device(), a.device());
        let draft = entries(&restored, EntryFilter::all()).await.pop().unwrap();
        assert!(
            draft.has_lost() || draft.state == EntryState::Conflict,
            "{draft:?}"
        );
    }
}

#[tokio::test]
async fn two_copies_of_a_replica_conflict_like_any_two_devices_but_not_with_their_past() {
    let world = World::new();
    let (a, _) = world.two_with(json!({"x": 0, "y": 0})).await;
    let edit = async |replica: &Replica, fields: Value| {
        let careful = notes(replica).with_policy(ConflictPolicy::Manual);
        careful.patch("n", &fields).await.unwrap()
    };
    edit(&a, json!({"x": 1})).await;
    let clone = backup_of(&world, &a, "clone").await;
    fill(&clone, "other", 1).await;
    let uncontested = edit(&clone, json!({"x": 2})).await;
    let contested = edit(&clone, json!({"y": "clone"})).await;
    edit(&a, json!({"y": "original"})).await;
    world.sync([&a, &clone]).await;
    assert_eq!(
        entry(&clone, &uncontested).await.state,
        EntryState::Confirmed
    );
    assert_eq!(entry(&clone, &contested).await.state, EntryState::Conflict);
}

#[tokio::test]
async fn a_replica_keeps_its_id_through_cascades_and_scans() {
    let world = World::with_schema(chat());
    let a = world.device("a").await;
    let id = a.device().clone();
    for key in ["t", "u"] {
        a.collection("threads").put(key, &json!({})).await.unwrap();
        a.collection("messages")
            .put(key, &json!({"thread": key}))
            .await
            .unwrap();
    }
    world.sync([&a]).await;
    a.collection::<()>("threads").delete("t").await.unwrap();
    world.sync([&a]).await;
    world.clock.skip(DAY * 30);
    a.repair(&world.server).await.unwrap();
    assert_eq!(*a.device(), id);
}

#[tokio::test]
async fn a_server_without_policies_is_named_as_such_and_its_winner_is_shown() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0})).await;
    let careful = notes(&a).with_policy(ConflictPolicy::Manual);
    careful.put("n", &json!({"x": 1})).await.unwrap();
    world.clock.skip(DAY / 24);
    notes(&b).put("n", &json!({"x": 2})).await.unwrap();
    world.sync([&b]).await;

    // Such a server logs the write that loses, and calls that a success.
    let (line, mut events) = (world.line(), a.events());
    line.set_info(ProviderInfo::new("plain", Mode::Direct));
    line.on_push(async |_, request| {
        let applied = OpResult::applied(request.ops[0].stamp.op_id.clone(), 3.into());
        Ok(PushResponse::new(vec![applied], 3.into()))
    });
    let sent = line.clone();
    line.on_pull(move |server, request| {
        let op = sent.ops().pop().filter(|_| request.cursor.get() >= 2);
        async move {
            let Some(op) = op else {
                return server.pull(request).await;
            };
            let change = Change::new(3.into(), op.record_key(), op.payload, op.stamp);
            Ok(Page::new(vec![change], 3.into(), false))
        }
    });
    a.sync(&line).await.unwrap();
    assert_eq!(lost(&a).await, json!([[{"x": 1}, {"x": 2}]]));
    let warns = |event: &Event| matches!(event, Event::Error { error, .. } if error.message().contains("manual"));
    assert!(taken(&mut events).iter().any(warns));
}
