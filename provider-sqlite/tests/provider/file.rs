use std::collections::BTreeMap;
use std::ffi::OsString;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use rusqlite::config::DbConfig;
use synclane_core::*;
use synclane_sqlite::SqliteProvider;

use crate::site::*;

/// Every file of the folder but SQLite's shared memory, which holds no data.
fn contents(site: &Site) -> BTreeMap<OsString, Vec<u8>> {
    let entries = std::fs::read_dir(site.file(""))
        .unwrap()
        .map(Result::unwrap);
    entries
        .filter(|entry| entry.file_name() != "server.db-shm")
        .map(|entry| (entry.file_name(), std::fs::read(entry.path()).unwrap()))
        .collect()
}

async fn assert_refused_untouched(site: &Site, kind: ErrorKind, cause: &str) {
    let before = contents(site);
    let error = site
        .builder()
        .with_schema(chat("t"))
        .open()
        .await
        .unwrap_err();
    assert_eq!(error.kind(), kind, "{error:#}");
    assert!(error.message().contains(cause), "{error}");
    assert!(error.message().contains("server.db"), "{error}");
    assert!(before == contents(site), "the files changed");
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let site = Site::new();
    site.open().await.dispose().await;
    site.sql()
        .execute_batch("PRAGMA user_version = 99")
        .unwrap();
    assert_refused_untouched(&site, ErrorKind::Unsupported, "format 99").await;
}

#[tokio::test]
async fn another_applications_database_is_refused_untouched() {
    for setup in [
        "CREATE TABLE t (a)",
        "PRAGMA application_id = 7",
        "PRAGMA user_version = 1",
        "PRAGMA journal_mode = WAL; PRAGMA application_id = 7; CREATE TABLE t (a)",
    ] {
        for leave_log in [false, true] {
            let site = Site::new();
            let db = site.sql();
            db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, leave_log)
                .unwrap();
            db.execute_batch(setup).unwrap();
            drop(db);
            assert_refused_untouched(&site, ErrorKind::Invalid, "not a Synclane backend").await;
        }
    }
}

#[tokio::test]
async fn a_file_that_is_no_database_is_refused_untouched() {
    for text in ["x".to_owned(), "milk\n".to_owned(), "milk\n".repeat(5000)] {
        let site = Site::new();
        std::fs::write(site.path(), text).unwrap();
        assert_refused_untouched(&site, ErrorKind::Invalid, "no SQLite database").await;
    }
}

#[tokio::test]
async fn a_file_upgraded_by_another_process_is_no_longer_used() {
    let site = Site::new();
    let provider = site.open().await;
    site.sql()
        .execute_batch("PRAGMA user_version = 99")
        .unwrap();
    let push = provider.push(batch([note("a")])).await.unwrap_err();
    let pull = provider.pull(from_start()).await.unwrap_err();
    assert_eq!([push.kind(), pull.kind()], [ErrorKind::Unsupported; 2]);
    assert_eq!(site.count("log"), 0);
}

#[tokio::test]
async fn paths_that_cannot_work_are_named() {
    let site = Site::new();
    let error = site.builder().with_create(false).open().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(!site.path().exists());
    let error = SqliteProvider::open(site.file("no/folder.db"))
        .await
        .unwrap_err();
    assert!(error.message().contains("folder exists"), "{error}");
    for path in ["", ":memory:"] {
        let error = SqliteProvider::open(path).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
    }
}

#[tokio::test]
async fn many_may_create_one_file_at_once() {
    for _ in 0..5 {
        let site = Site::new();
        let opening = (0..6).map(|_| site.builder().with_schema(chat("t")).open());
        for (provider, n) in try_join_all(opening).await.unwrap().iter().zip(1..) {
            assert_eq!(apply(provider, [put("threads", n, "{}", 1)]).await, n);
        }
    }
}

#[tokio::test]
async fn a_full_disk_is_a_clear_error_and_leaves_the_file_whole() {
    let site = Site::new();
    let provider = site
        .builder()
        .with_max_bytes(256 << 10)
        .open()
        .await
        .unwrap();
    apply(&provider, [note("before")]).await;

    let json = format!(r#"{{"text":"{}"}}"#, "x".repeat(10_000));
    let large: Vec<_> = (0..50).map(|n| put("notes", n, &json, 1)).collect();
    let error = provider.push(batch(large.clone())).await.unwrap_err();
    assert!(error.message().contains("disk is full"), "{error}");
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    site.assert_whole();

    assert_eq!(apply(&provider, [note("after")]).await, 2);
    assert_eq!(apply(&site.open().await, large).await, 52);
}

#[tokio::test]
async fn disposing_leaves_one_file_and_ends_every_call() {
    let site = Site::new();
    let provider = site.open().await;
    apply(&provider, [note("a")]).await;
    let mut pages = provider.subscribe(from_start());
    pages.next().await.unwrap().unwrap();

    provider.clone().dispose().await;
    provider.dispose().await;
    assert_eq!(std::fs::read_dir(site.file("")).unwrap().count(), 1);
    let errors = [
        soon(pages.next()).await.unwrap().unwrap_err(),
        provider.push(batch([note("b")])).await.unwrap_err(),
        provider.health().await.unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.kind()), [ErrorKind::Closed; 3]);
    assert_eq!(live_keys(&site.open().await).await, ["a"]);
}

#[tokio::test]
async fn a_damaged_row_is_an_error_and_harms_no_other_call() {
    let site = Site::new();
    let provider = site.open().await;
    apply(&provider, [note("a")]).await;
    site.sql()
        .execute_batch("UPDATE log SET payload = '{'")
        .unwrap();
    let error = provider.pull(from_start()).await.unwrap_err();
    assert!(error.message().contains("damaged"), "{error}");
    assert_eq!(apply(&provider, [note("b")]).await, 2);
}
