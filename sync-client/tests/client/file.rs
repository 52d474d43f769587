//! The replica's file: what is refused, a full disk, and the formats of earlier versions.

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

#[tokio::test]
async fn a_file_that_is_not_this_replica_is_refused_untouched() {
    let world = World::new();
    let sql = |name, sql| {
        rusqlite::Connection::open(world.path(name))
            .unwrap()
            .execute_batch(sql)
            .unwrap()
    };
    world.device("newer").await.close().await.unwrap();
    sql("newer", "PRAGMA user_version = 99");
    sql("foreign", "CREATE TABLE t (a)");
    std::fs::write(
        world.path("text"),
        "a shopping list, and no database at all",
    )
    .unwrap();
    Replica::open(world.path("other"), "other")
        .await
        .unwrap()
        .close()
        .await
        .unwrap();

    for (name, kind, cause) in [
        ("newer", ErrorKind::Unsupported, "format 99"),
        ("foreign", ErrorKind::Invalid, "not a replica"),
        ("text", ErrorKind::WrongKey, "not a replica"),
        ("other", ErrorKind::Invalid, "\"other\""),
    ] {
        let before = std::fs::read(world.path(name)).unwrap();
        let error = Replica::open(world.path(name), "w").await.unwrap_err();
        assert!(
            error.kind() == kind && error.message().contains(cause),
            "{error:?}"
        );
        assert!(
            std::fs::read(world.path(name)).unwrap() == before,
            "{name} was changed"
        );
    }
    let missing = Replica::builder(world.path("missing"))
        .open()
        .await
        .unwrap_err();
    assert!(missing.kind() == ErrorKind::NotFound && !world.path("missing").exists());
}

#[tokio::test]
async fn a_full_disk_is_a_clear_error_and_sync_resumes_when_there_is_room() {
    let world = World::new();
    let a = world.device("a").await;
    fill(&a, "remote", 6000).await;
    world.sync([&a]).await;

    let b = world
        .builder("b")
        .with_max_size(512 << 10)
        .open()
        .await
        .unwrap();
    let is_full = |error: Error| {
        error.kind() == ErrorKind::Storage && error.message().contains("disk is full")
    };
    assert!(is_full(b.sync(&world.server).await.unwrap_err()));
    let mut written = 0;
    let refusal = loop {
        match notes(&b)
            .put(&written.to_string(), &json!({"text": "x".repeat(5000)}))
            .await
        {
            Ok(_) => written += 1,
            Err(error) => break error,
        }
    };
    assert!(is_full(refusal) && written > 0);
    assert_eq!(
        (
            notes(&b).list().await.unwrap().len(),
            b.status().await.unwrap().pending
        ),
        (written, written as u64)
    );
    b.close().await.unwrap();

    let b = world.device("b").await;
    world.sync([&b]).await;
    assert_eq!(state(&b).await, world.state().await);
    assert_eq!(keys(&b).await.len(), 6000 + written);
}

#[tokio::test]
async fn a_closed_replica_says_so_and_leaves_one_file() {
    let world = World::new();
    let a = world.device("a").await;
    notes(&a).put("n", &json!({})).await.unwrap();
    a.set_setting("remote", "somewhere").await.unwrap();
    assert!(note(&a).await.is_some());
    let mut events = a.events();
    a.close().await.unwrap();
    assert!(soon(events.next()).await.is_none());
    assert_eq!(
        notes(&a).get("n").await.unwrap_err().kind(),
        ErrorKind::Closed
    );
    assert_eq!(
        notes(&a).delete("n").await.unwrap_err().kind(),
        ErrorKind::Closed
    );

    std::fs::copy(world.path("a"), world.path("copy")).unwrap();
    let copy = world.device("copy").await;
    assert_eq!(
        (note(&copy).await, copy.setting("remote").await.unwrap()),
        (Some(json!({})), Some("somewhere".into()))
    );
}

#[tokio::test]
async fn an_open_replica_stops_writing_once_a_newer_version_has_migrated_its_file() {
    let world = World::new();
    let a = world.device("a").await;
    let newer = rusqlite::Connection::open(world.path("a")).unwrap();
    newer.execute_batch("PRAGMA user_version = 99").unwrap();
    for _ in 0..2 {
        let error = notes(&a).put("n", &json!({})).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
    }
}

#[tokio::test]
async fn a_long_pull_copies_the_write_ahead_log_long_before_a_commit_would() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    let large = json!({"text": "x".repeat(400_000)});
    for key in 0..4 {
        notes(&a).put(&key.to_string(), &large).await.unwrap();
    }
    world.sync([&a]).await;
    let line = world.line();
    line.on_pull(async |server, request| {
        tokio::time::sleep(std::time::Duration::from_millis(120)).await;
        server.pull(request.with_limit(1)).await
    });
    b.sync(&line).await.unwrap();

    soon(async {
        while std::fs::metadata(world.path("b")).unwrap().len() < 1_600_000 {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    })
    .await;
    assert_eq!(state(&b).await, world.state().await);
    b.close().await.unwrap();
    assert!(!world.path("b-wal").exists());
}

#[tokio::test]
async fn the_write_ahead_log_is_copied_and_starts_over() {
    let world = World::new();
    let a = world.device("a").await;
    let large = json!({"text": "x".repeat(400_000)});
    for key in 0..200 {
        notes(&a).put(&key.to_string(), &large).await.unwrap();
    }
    let size = |name| std::fs::metadata(world.path(name)).unwrap().len();
    soon(async {
        while size("a") < 100_000_000 || size("a-wal") > 64 << 20 {
            notes(&a).put("n", &large).await.unwrap();
        }
    })
    .await;
    assert_eq!(
        keys(&a)
            .await
            .iter()
            .filter(|key| *key != "notes/n")
            .count(),
        200
    );
}
