//! Faults that the simulation found.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

/// A backup of a server that has nothing but the record `first/first`.
async fn early_backup(world: &World) -> MemoryBackup {
    let first = world.device("first").await;
    first
        .collection("first")
        .put("first", &json!({}))
        .await
        .unwrap();
    world.sync([&first]).await;
    world.server.backup()
}

/// Lets one push through, and then no call at all.
fn fail_after_a_push(line: &Line, loses_reply: bool) {
    let cut = line.clone();
    line.on_push(move |server, request| {
        cut.set_down(true);
        async move {
            let response = server.push(request).await;
            response.and_then(|response| match loses_reply {
                true => Err(error(ErrorKind::Unavailable)),
                false => Ok(response),
            })
        }
    });
}

#[tokio::test]
async fn a_write_that_waited_for_a_contested_creation_goes_once_that_is_resolved() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    notes(&b).put("n", &json!({"x": "theirs"})).await.unwrap();
    // Different priorities keep the writes from folding.
    let manual = |priority| {
        notes(&a)
            .with_policy(ConflictPolicy::Manual)
            .with_priority(priority)
    };
    manual(0).put("n", &json!({"x": 1})).await.unwrap();
    manual(1).put("n", &json!({"x": 2})).await.unwrap();
    manual(2).patch("n", &json!({"y": 3})).await.unwrap();
    world.sync([&b, &a]).await;

    let merged = Resolution::merged(&json!({"x": "both"})).unwrap();
    a.resolve("notes", "n", merged).await.unwrap();
    world.sync([&a]).await;
    assert_eq!(entries(&a, EntryFilter::open()).await, []);
    assert_eq!(world.state().await["notes/n"], json!({"x": "both", "y": 3}));
}

#[tokio::test]
async fn a_retried_write_stays_in_sight_when_one_that_overtook_it_is_echoed() {
    let world = World::new();
    let (a, _) = world.two_with(json!({"x": 0, "y": 0})).await;
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::Invalid)));
    let first = notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    a.sync(&line).await.unwrap();

    notes(&a).patch("n", &json!({"y": 2})).await.unwrap();
    fail_after_a_push(&line, false);
    a.sync(&line).await.unwrap_err();
    a.outbox().retry(entry(&a, &first).await.id).await.unwrap();

    line.mend();
    line.on_push(async |_, _| Err(error(ErrorKind::Unavailable)));
    a.sync(&line).await.unwrap_err();
    assert_eq!(a.status().await.unwrap().cursor, Version::new(2));
    assert_eq!(note(&a).await, Some(json!({"x": 1, "y": 2})));
}

#[tokio::test]
async fn writes_outside_the_filter_build_on_each_other_without_their_echoes() {
    let world = World::new();
    let (a, _) = world.two_with(json!({"x": 0, "y": 0})).await;
    let line = world.line();
    // Whole records are sent, so an earlier write that is forgotten is also undone.
    line.set_info(ProviderInfo::new("plain", Mode::Direct));
    notes(&a).patch("n", &json!({"x": 1})).await.unwrap();
    fail_after_a_push(&line, true);
    a.sync(&line).await.unwrap_err();
    notes(&a).patch("n", &json!({"y": 2})).await.unwrap();
    a.set_filter(Filter::all().with_tables(["other"]))
        .await
        .unwrap();

    line.mend();
    let mut one_at_a_time = ProviderInfo::new("plain", Mode::Direct);
    one_at_a_time.limits.batch_ops = 1;
    line.set_info(one_at_a_time);
    a.sync(&line).await.unwrap();
    assert_eq!(world.state().await["notes/n"], json!({"x": 1, "y": 2}));
    assert_eq!(note(&a).await, None);
}

#[tokio::test]
async fn a_put_over_an_unanswered_creation_does_not_undo_a_delete() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    let line = world.line();
    notes(&a).put("n", &json!({"x": 1})).await.unwrap();
    fail_after_a_push(&line, true);
    a.sync(&line).await.unwrap_err();

    world.sync([&b]).await;
    notes(&b).delete("n").await.unwrap();
    world.clock.skip(DAY);
    let edit = notes(&a).put("n", &json!({"x": 2})).await.unwrap();
    world.sync([&b, &a]).await;
    assert!(world.state().await.is_empty());
    assert!(entry(&a, &edit).await.has_lost());
}

#[tokio::test]
async fn a_restore_is_noticed_during_a_rescan() {
    let world = World::new();
    let backup = early_backup(&world).await;
    let (a, b) = (world.device("a").await, world.device("b").await);
    a.set_filter(Filter::all().with_tables(["notes"]))
        .await
        .unwrap();
    notes(&a).put("n", &json!({})).await.unwrap();
    world.sync([&a]).await;

    a.set_filter(Filter::all()).await.unwrap();
    world.server.restore(backup);
    fill(&b, "other", 2).await;
    world.sync([&b, &a]).await;
    assert!(world.state().await.contains_key("notes/n"));
    assert_eq!(state(&a).await, world.state().await);
}

#[tokio::test]
async fn a_write_that_the_log_has_shown_can_neither_fail_nor_be_discarded() {
    let world = World::new();
    let a = world
        .builder("a")
        .with_max_attempts(1)
        .open()
        .await
        .unwrap();
    let line = world.line();
    let write = notes(&a).put("n", &json!({})).await.unwrap();
    fail_after_a_push(&line, true);
    a.sync(&line).await.unwrap_err();

    line.mend();
    line.on_push(async |_, _| Err(error(ErrorKind::Backend)));
    a.sync(&line).await.unwrap_err();
    let waiting = entry(&a, &write).await;
    assert_eq!(waiting.state, EntryState::Pending);
    a.outbox().discard(waiting.id).await.unwrap_err();
    world.sync([&a]).await;
    assert_eq!(entry(&a, &write).await.state, EntryState::Confirmed);
}

#[tokio::test]
async fn what_is_left_of_a_transaction_is_never_sent_alone() {
    let world = World::new();
    let empty = world.server.backup();
    let (a, line) = (world.device("a").await, world.line());
    let tasks = a.collection("tasks");
    let mut tx = a.transaction().await.unwrap();
    tx.put(&notes(&a), "n", &json!({})).await.unwrap();
    tx.put(&tasks, "t", &json!({})).await.unwrap();
    tx.commit().await.unwrap();
    // Only the note will be echoed, so the task is asked about again.
    a.set_filter(Filter::all().with_tables(["notes"]))
        .await
        .unwrap();

    let is_repeat = Arc::new(AtomicBool::new(false));
    let cut = line.clone();
    line.on_push(move |server, request| {
        if is_repeat.swap(true, Ordering::SeqCst) {
            server.restore(empty.clone());
            cut.set_down(true);
        }
        async move { server.push(request).await }
    });
    let _ = a.sync(&line).await;
    assert_eq!(line.pushes().len(), 2);
    assert_eq!(world.logged_keys().await, ["n", "t"]);
}

#[tokio::test]
async fn healing_leaves_out_writes_that_are_older_than_the_history() {
    let world = World::new();
    let backup = early_backup(&world).await;
    let a = world.device("a").await;
    for key in ["old", "new"] {
        notes(&a).put(key, &json!({})).await.unwrap();
        world.sync([&a]).await;
        world.clock.skip(DAY * 4);
    }
    world.server.restore(backup);
    world.sync([&a]).await;
    assert_eq!(world.logged_keys().await, ["first", "new"]);
}

#[tokio::test]
async fn healing_does_not_revive_what_a_copy_of_the_server_has_compacted() {
    let world = World::new();
    let backup = early_backup(&world).await;
    let (a, b) = world.two_with(json!({})).await;
    notes(&b).delete("n").await.unwrap();
    world.sync([&b, &a]).await;

    // The same versions and horizon, with none of the old operations' ids.
    world.server.restore(backup);
    fill(&world.device("c").await, "other", 2).await;
    world.sync([&world.device("c").await]).await;
    world.compact().await;
    world.sync([&a]).await;
    assert!(!world.state().await.contains_key("notes/n"));
}

#[tokio::test]
async fn a_pull_from_zero_that_compaction_overtakes_keeps_no_deleted_record() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    // Its first sync is over, so what it reads next is the whole log and no scan.
    world.sync([&a]).await;
    notes(&b).put("gone", &json!({})).await.unwrap();
    fill(&b, "kept", 3).await;
    world.sync([&b]).await;
    notes(&b).delete("gone").await.unwrap();
    world.sync([&b]).await;

    let line = world.line();
    line.on_pull(async |server, request| match request.cursor.is_zero() {
        true => server.pull(request.with_limit(2)).await,
        false => Err(error(ErrorKind::Unavailable)),
    });
    a.sync(&line).await.unwrap_err();
    world.compact().await;
    world.sync([&a]).await;
    assert_eq!(state(&a).await, world.state().await);
}

#[tokio::test]
async fn a_transaction_that_both_failed_and_conflicted_is_sent_again_whole() {
    for resolves in [true, false] {
        let world = World::new();
        let (a, b) = world.two_with(json!({"title": "first"})).await;
        notes(&b)
            .patch("n", &json!({"title": "theirs"}))
            .await
            .unwrap();
        world.sync([&b]).await;
        let careful = notes(&a).with_policy(ConflictPolicy::Manual);
        let mut both = a.transaction().await.unwrap();
        both.put(&careful, "other", &json!({})).await.unwrap();
        both.patch(&careful, "n", &json!({"title": "mine"}))
            .await
            .unwrap();
        let other = both.commit().await.unwrap().entries().next().unwrap();

        // As a repeat is answered by a server that has come to refuse one member.
        let line = world.line();
        line.on_push(async |server, request| {
            let mut response = server.push(request).await?;
            let id = response.results[0].op_id.clone();
            response.results[0] = OpResult::rejected(id, &error(ErrorKind::Invalid));
            Ok(response)
        });
        a.sync(&line).await.unwrap();
        line.mend();
        match resolves {
            true => a.resolve("notes", "n", Resolution::Mine).await.unwrap(),
            false => a.outbox().retry(other).await.unwrap(),
        }
        a.sync(&line).await.unwrap();
        assert!(line.pushes().iter().all(|push| push.ops.len() == 2));
        assert_eq!(world.state().await.contains_key("notes/other"), resolves);
    }
}

#[tokio::test]
async fn a_conflict_with_a_write_that_a_restore_took_is_gone() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"title": "first"})).await;
    let backup = world.server.backup();
    notes(&b)
        .patch("n", &json!({"title": "theirs"}))
        .await
        .unwrap();
    let careful = notes(&a).with_policy(ConflictPolicy::Manual);
    careful.patch("n", &json!({"title": "mine"})).await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(a.status().await.unwrap().conflicts, 1);

    world.server.restore(backup);
    world.sync([&a]).await;
    assert_eq!(world.state().await["notes/n"], json!({"title": "mine"}));
}

#[tokio::test]
async fn a_healed_transaction_names_the_member_that_holds_it_back() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"title": "first"})).await;
    let backup = world.server.backup();
    let careful = notes(&a).with_policy(ConflictPolicy::Manual);
    let mut both = a.transaction().await.unwrap();
    both.patch(&careful, "n", &json!({"title": "mine"}))
        .await
        .unwrap();
    both.put(&careful, "other", &json!({})).await.unwrap();
    both.commit().await.unwrap();
    world.sync([&a]).await;

    // The horizon comes to lie between the versions that the two members had.
    world.server.restore(backup);
    for title in ["theirs", "theirs again"] {
        world.compact().await;
        notes(&b)
            .patch("n", &json!({ "title": title }))
            .await
            .unwrap();
        world.sync([&b]).await;
    }
    world.sync([&a]).await;
    a.resolve("notes", "n", Resolution::Theirs).await.unwrap();
    world.sync([&a]).await;
    assert_eq!(world.state().await.len(), 2);
    assert!(a.status().await.unwrap().is_synced());
}

#[tokio::test]
async fn a_failed_transaction_whose_late_copy_arrives_learns_what_became_of_each_write() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"title": "first"})).await;
    let yielding = notes(&a).with_policy(ConflictPolicy::ServerWins);
    let mut both = a.transaction().await.unwrap();
    both.put(&yielding, "other", &json!({})).await.unwrap();
    both.patch(&yielding, "n", &json!({"title": "mine"}))
        .await
        .unwrap();
    both.commit().await.unwrap();
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::Invalid)));
    a.sync(&line).await.unwrap();
    assert_eq!(a.status().await.unwrap().failed, 2);

    notes(&b)
        .patch("n", &json!({"title": "theirs"}))
        .await
        .unwrap();
    world.sync([&b]).await;
    world.server.push(line.pushes().remove(0)).await.unwrap();
    world.sync([&a]).await;
    let states = entries(&a, EntryFilter::all())
        .await
        .into_iter()
        .map(|entry| entry.state);
    assert_eq!(
        Vec::from_iter(states.skip(1)),
        [EntryState::Confirmed, EntryState::Superseded]
    );
}
