use futures_util::StreamExt;
use synclane_core::*;
use synclane_sqlite::SqliteProvider;

use crate::site::*;

#[tokio::test]
async fn a_backup_during_writes_is_one_moment_of_the_log() {
    let site = Site::new();
    let provider = site.open().await;
    let push = async |round| apply(&provider, (0..50).map(|n| note(round * 50 + n))).await;
    push(0).await;
    let writes = async {
        for round in 1..20 {
            push(round).await;
        }
    };
    tokio::join!(provider.backup(site.file("copy.db")), writes)
        .0
        .unwrap();

    let copy = SqliteProvider::open(site.file("copy.db")).await.unwrap();
    let (copied, all) = (
        read_all(&copy, from_start()).await,
        read_all(&provider, from_start()).await,
    );
    assert!(!copied.is_empty() && copied.len() % 50 == 0 && all.starts_with(&copied));
}

#[tokio::test]
async fn a_backup_overwrites_nothing() {
    let site = Site::new();
    let provider = site.open().await;
    std::fs::write(site.file("taken"), "mine").unwrap();
    std::fs::write(site.file("stale-wal"), "log").unwrap();
    for name in ["taken", "stale", "server.db"] {
        let error = provider.backup(site.file(name)).await.unwrap_err();
        assert!(error.message().contains("exists already"), "{error}");
    }
    assert_eq!(std::fs::read(site.file("taken")).unwrap(), b"mine");
}

#[tokio::test]
async fn a_restore_under_a_running_provider_leaves_nothing_stale() {
    let site = Site::new();
    let provider = site.open().await;
    apply(&provider, [note("a")]).await;
    provider.backup(site.file("copy.db")).await.unwrap();
    let lost = note("lost");
    apply(&provider, [lost.clone()]).await;
    let mut pages = provider.subscribe(from_start());
    pages.next().await.unwrap().unwrap();

    let copy = rusqlite::Connection::open(site.file("copy.db")).unwrap();
    rusqlite::backup::Backup::new(&copy, &mut site.sql())
        .unwrap()
        .step(-1)
        .unwrap();
    // Version 2 is given out again, so that the head alone shows no difference.
    let other = note("other");
    apply(&site.open().await, [other.clone()]).await;

    let error = soon(pages.next()).await.unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::HistoryDiverged);
    let results = provider.push(batch([other, lost])).await.unwrap().results;
    assert_eq!(
        [results[0].status, results[1].status],
        [OpStatus::Duplicate, OpStatus::Applied]
    );
}
