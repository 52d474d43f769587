//! Scans, filters, compaction, restores, and verifying.

use std::time::Duration;

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

/// Serves pages of 100 up to `cursor`, and then nothing more.
fn cut_after(line: &Line, cursor: u64) {
    line.on_pull(move |server, request| async move {
        match request.cursor.get() < cursor {
            true => server.pull(request.with_limit(100)).await,
            false => Err(error(ErrorKind::Unavailable)),
        }
    });
}

#[tokio::test]
async fn a_first_sync_resumes_skips_history_and_can_be_read_meanwhile() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    for _ in 0..2 {
        fill(&a, "notes", 1000).await;
        world.sync([&a]).await;
    }
    let line = world.line();
    cut_after(&line, 1300);
    b.sync(&line).await.unwrap_err();
    let scan = b.status().await.unwrap().scan.unwrap();
    assert_eq!(
        (scan.reason, scan.changes, scan.head.get()),
        (ScanReason::FirstSync, 300, 2000)
    );
    assert_eq!(keys(&b).await.len(), 300);
    b.close().await.unwrap();

    let b = world.device("b").await;
    assert_eq!(b.sync(&world.server).await.unwrap().pulled, 700);
    assert_eq!(state(&b).await, world.state().await);
}

#[tokio::test]
async fn a_scan_that_compaction_overtakes_starts_over() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    fill(&a, "notes", 300).await;
    world.sync([&a]).await;
    let line = world.line();
    cut_after(&line, 100);
    b.sync(&line).await.unwrap_err();
    notes(&a).delete("k000000").await.unwrap();
    world.sync([&a]).await;
    world.compact().await;
    world.sync([&b]).await;
    assert_eq!(state(&b).await, world.state().await);
}

#[tokio::test]
async fn a_rescan_shows_the_old_state_until_it_swaps() {
    let world = World::new();
    let (a, b) = world.two_with(json!({})).await;
    fill(&a, "notes", 300).await;
    notes(&a).delete("n").await.unwrap();
    world.sync([&a]).await;
    world.compact().await;
    let line = world.line();
    cut_after(&line, 200);
    b.sync(&line).await.unwrap_err();
    notes(&b).put("meanwhile", &json!({})).await.unwrap();
    assert_eq!(keys(&b).await, ["notes/meanwhile", "notes/n"]);
    assert_eq!(
        b.status().await.unwrap().scan.unwrap().reason,
        ScanReason::Compacted
    );

    world.sync([&b]).await;
    assert_eq!(state(&b).await, world.state().await);
    assert_eq!(keys(&b).await.len(), 301);
}

#[tokio::test]
async fn an_edit_of_a_record_whose_tombstone_is_gone_is_lost_and_reported() {
    let world = World::new();
    let (a, b) = world.two_with(json!({})).await;
    notes(&a).put("m", &json!({})).await.unwrap();
    world.sync([&a, &b]).await;
    notes(&b)
        .patch("n", &json!({"text": "patched"}))
        .await
        .unwrap();
    notes(&b).put("m", &json!({"text": "put"})).await.unwrap();
    notes(&a).delete("n").await.unwrap();
    notes(&a).delete("m").await.unwrap();
    world.sync([&a]).await;
    world.compact().await;
    world.sync([&b]).await;

    assert!(keys(&b).await.is_empty() && world.state().await.is_empty());
    let lost = serde_json::to_value(entries(&b, EntryFilter::lost()).await).unwrap();
    assert_eq!(
        [&lost[0]["payload"]["text"], &lost[1]["payload"]["text"]],
        ["patched", "put"]
    );
}

#[tokio::test]
async fn a_key_can_be_created_again_after_its_tombstone_is_gone() {
    let world = World::new();
    let (a, _) = world.two_with(json!({})).await;
    notes(&a).delete("n").await.unwrap();
    world.sync([&a]).await;
    world.compact().await;
    let fresh = world.device("fresh").await;
    notes(&fresh)
        .put("n", &json!({"again": true}))
        .await
        .unwrap();
    world.sync([&fresh, &a]).await;
    assert_eq!(note(&a).await, Some(json!({"again": true})));
}

#[tokio::test]
async fn compaction_waits_for_a_device_that_has_reported() {
    let world = World::new();
    let (a, _) = world.two_with(json!({})).await;
    fill(&a, "notes", 5).await;
    world.sync([&a]).await;
    let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
    assert_eq!(
        world
            .server
            .compact(&"w".into(), &policy)
            .await
            .unwrap()
            .horizon
            .get(),
        1
    );
}

#[tokio::test]
async fn a_filter_that_widens_brings_older_records_and_one_that_narrows_deletes_nothing() {
    let world = World::new();
    let a = world.device("a").await;
    fill(&a, "notes", 1).await;
    fill(&a, "tasks", 1).await;
    let b = world
        .builder("b")
        .with_filter(Filter::all().with_tables(["notes"]))
        .open()
        .await
        .unwrap();
    world.sync([&a, &b]).await;
    assert_eq!(keys(&b).await, ["notes/k000000"]);
    assert_eq!(
        b.collection("tasks")
            .put("t", &json!({}))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Invalid
    );

    b.connect(world.server.clone());
    b.set_filter(Filter::all()).await.unwrap();
    until(&b, Status::is_synced).await;
    assert_eq!(keys(&b).await, ["notes/k000000", "tasks/k000000"]);
    b.disconnect().await;

    notes(&b).put("queued", &json!({})).await.unwrap();
    b.set_filter(Filter::all().with_tables(["tasks"]))
        .await
        .unwrap();
    world.sync([&b]).await;
    assert_eq!(keys(&b).await, ["tasks/k000000"]);
    assert!(b.status().await.unwrap().is_synced());
    assert_eq!(world.state().await.len(), 3);
}

#[tokio::test]
async fn after_a_restore_devices_converge_and_get_their_lost_writes_back() {
    let world = World::new();
    let (a, b, c) = (
        world.device("a").await,
        world.device("b").await,
        world.device("c").await,
    );
    fill(&a, "kept", 100).await;
    world.sync([&a, &b, &c]).await;
    let backup = world.server.backup();
    fill(&a, "lost", 49).await;
    b.collection::<()>("kept").delete("k000000").await.unwrap();
    world.sync([&a, &b, &a]).await;
    assert_eq!(a.status().await.unwrap().cursor.get(), 150);

    world.server.restore(backup);
    fill(&c, "new", 69).await;
    c.collection("kept")
        .put("k000001", &json!({"newer": true}))
        .await
        .unwrap();
    world.sync([&c]).await;
    assert!(a.verify(&world.server).await.unwrap().restored);
    world.sync([&a, &b, &a, &c]).await;

    let expected = world.state().await;
    assert_eq!(
        (expected.len(), &expected["kept/k000001"]),
        (99 + 49 + 69, &json!({"newer": true}))
    );
    assert_eq!(world.log().await.len(), 220, "nothing was applied twice");
    assert_eq!(
        [state(&a).await, state(&b).await, state(&c).await],
        [(); 3].map(|()| expected.clone())
    );
}

#[tokio::test]
async fn a_write_that_a_restore_takes_before_its_echo_is_sent_again() {
    for others_write in [0, 5] {
        let world = World::new();
        let (a, b) = world.two_with(json!({})).await;
        let backup = world.server.backup();
        let line = world.line();
        line.on_pull(async |server, request| {
            let page = server.pull(request).await?;
            if page.changes.is_empty() {
                Ok(page)
            } else {
                Err(error(ErrorKind::Unavailable))
            }
        });
        let write = notes(&a).put("mine", &json!({})).await.unwrap();
        a.sync(&line).await.unwrap_err();
        assert_eq!(entry(&a, &write).await.state, EntryState::Sent);

        world.server.restore(backup);
        fill(&b, "notes", others_write).await;
        world.sync([&b, &a]).await;
        assert!(world.state().await.contains_key("notes/mine"));
        assert_eq!(entry(&a, &write).await.state, EntryState::Confirmed);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_always_says_to_start_again_gets_ever_fewer_requests() {
    let world = World::new().paused();
    let (a, _) = world.two_with(json!({})).await;
    let line = world.line();
    line.on_pull(async |_, _| Err(error(ErrorKind::HistoryDiverged)));
    a.connect(line.clone());
    tokio::time::sleep(Duration::from_secs(600)).await;
    assert!(
        (40..400).contains(&line.pulls().len()),
        "{}",
        line.pulls().len()
    );
    assert_eq!(
        (note(&a).await, a.status().await.unwrap().connection),
        (Some(json!({})), Connection::Failing)
    );

    line.mend();
    until(&a, Status::is_synced).await;
    assert_eq!(world.log().await.len(), 1);
}

#[tokio::test]
async fn verify_names_what_differs_and_repair_mends_it() {
    let world = World::new();
    let (a, b) = world.two_with(json!({})).await;
    fill(&a, "notes", 3).await;
    world.sync([&a]).await;
    let behind = b.verify(&world.server).await.unwrap();
    assert_eq!(
        (behind.is_sound(), behind.matching, behind.behind),
        (true, 1, 3)
    );
    world.sync([&b]).await;
    notes(&b)
        .patch("n", &json!({"pending": true}))
        .await
        .unwrap();

    let tamper = "UPDATE sync$records SET payload = '{\"i\":99}' WHERE key = 'k000000';
                  UPDATE sync$records SET key = 'extra' WHERE key = 'k000001';";
    rusqlite::Connection::open(b.path())
        .unwrap()
        .execute_batch(tamper)
        .unwrap();
    let found = b.verify(&world.server).await.unwrap();
    assert_eq!(
        serde_json::to_value(&found.differences).unwrap(),
        json!([
            {"table": "notes", "key": "extra", "local": {"i": 1}},
            {"table": "notes", "key": "k000000", "local": {"i": 99}, "remote": {"i": 0}},
            {"table": "notes", "key": "k000001", "remote": {"i": 1}},
        ])
    );

    b.repair(&world.server).await.unwrap();
    assert!(b.verify(&world.server).await.unwrap().is_sound());
    assert_eq!(state(&b).await, world.state().await);
    assert_eq!(note(&b).await, Some(json!({"pending": true})));
}

#[tokio::test]
async fn after_a_restore_an_older_edit_does_not_beat_a_newer_one() {
    for policy in [ConflictPolicy::Lww, ConflictPolicy::ServerWins] {
        let world = World::new();
        let (a, b) = world.two_with(json!({"title": "first", "stars": 0})).await;
        notes(&b).patch("n", &json!({"stars": 1})).await.unwrap();
        world.sync([&b, &a]).await;
        let backup = world.server.backup();
        let third = world.device("third").await;
        fill(&third, "other", 20).await;
        notes(&a).patch("n", &json!({"read": true})).await.unwrap();
        world.sync([&third, &a]).await;
        for edit in [json!({"title": "older"}), json!({"stars": 2})] {
            notes(&a)
                .with_policy(policy)
                .patch("n", &edit)
                .await
                .unwrap();
            world.sync([&a, &b]).await;
        }
        notes(&b)
            .patch("n", &json!({"title": "newer"}))
            .await
            .unwrap();
        world.sync([&b]).await;

        world.server.restore(backup);
        world.sync([&b, &a, &b]).await;
        let expected = json!({"title": "newer", "stars": 2, "read": true});
        assert_eq!(note(&b).await, Some(expected), "{policy:?}");
    }
}

#[tokio::test]
async fn after_a_restore_no_edit_of_a_run_replaces_a_write_that_it_never_saw() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"title": "first"})).await;
    let backup = world.server.backup();
    let careful = notes(&a).with_policy(ConflictPolicy::ServerWins);
    for title in ["second", "third"] {
        careful
            .patch("n", &json!({ "title": title }))
            .await
            .unwrap();
        world.sync([&a]).await;
    }
    world.server.restore(backup);
    notes(&b)
        .patch("n", &json!({"title": "theirs"}))
        .await
        .unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(note(&a).await, Some(json!({"title": "theirs"})));
    assert_eq!(entries(&a, EntryFilter::lost()).await.len(), 2);
}
