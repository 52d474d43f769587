//! The gateway's backend is put back from a backup.

use std::fs;

use serde_json::json;
use synclane::sqlite::SqliteProvider;
use synclane::{Status, SyncProvider};

use crate::support::*;

/// Backs up at version 100 while the gateway runs, syncs to 150, restores, and writes to 170.
pub(crate) async fn go_through_a_restore(
    site: &Site,
    backend: &str,
    back_up: impl AsyncFnOnce(),
    restore: impl FnOnce(),
) {
    let mut server = site.serve_on(backend).await;
    let link = Link::to(&server.url).await;
    let (live, asleep) = (site.open("live.db").await, site.open("asleep.db").await);
    let gateway = client(&link.url);
    let at = |version| move |status: &Status| status.is_synced() && status.cursor.get() == version;
    live.connect(gateway.clone());
    let mut expected = sample("old", 0..100, 10);
    write_all(&live, &expected).await;
    status_when(&live, at(100)).await;
    back_up().await;

    asleep.sync(&gateway).await.unwrap();
    for (replica, name) in [(&live, "live"), (&asleep, "asleep")] {
        let records = sample(name, 0..20, 10);
        write_all(replica, &records).await;
        expected.extend(records);
    }
    notes(&asleep).delete("old-000000").await.unwrap();
    expected.remove("old-000000");
    let edit = json!({ "text": "edited" });
    notes(&live).patch("old-000001", &edit).await.unwrap();
    expected.get_mut("old-000001").unwrap()["text"] = "edited".into();
    // The device that wrote these never comes back, so they are gone for good.
    publish(&gateway, &sample("lost", 0..8, 10)).await;
    asleep.sync(&gateway).await.unwrap();
    status_when(&live, at(150)).await;
    asleep.sync(&gateway).await.unwrap();

    link.kill(&mut server).await;
    restore();
    let server = site.serve_on(backend).await;
    // Past the devices' cursors, so that only their checkpoints can tell.
    let (direct, new) = (client(&server.url), sample("new", 0..70, 10));
    publish(&direct, &new).await;
    expected.extend(new);
    assert_eq!(direct.head(&scope()).await.unwrap().get(), 170);

    link.lead_to(&server.url);
    status_when(&live, at(191)).await;
    asleep.sync(&client(&link.url)).await.unwrap();
    status_when(&live, at(212)).await;
    let log = log(&direct).await;
    assert_eq!(log.len(), 212);
    assert_same(&fold(&log), &expected);
    for replica in [&live, &asleep] {
        assert_same(&shown(replica).await, &expected);
        assert!(!replica.status().await.unwrap().needs_decision());
    }
}

#[tokio::test]
async fn devices_notice_a_restore_converge_and_get_their_own_writes_back() {
    let site = Site::new();
    let back_up = async || {
        let beside = SqliteProvider::open(site.path("server.db")).await.unwrap();
        beside.backup(site.path("backup.db")).await.unwrap();
        beside.dispose().await;
    };
    let restore = || {
        for suffix in ["wal", "shm"] {
            let _ = fs::remove_file(site.path(&format!("server.db-{suffix}")));
        }
        fs::copy(site.path("backup.db"), site.path("server.db")).unwrap();
    };
    go_through_a_restore(&site, BACKEND, back_up, restore).await;
}
