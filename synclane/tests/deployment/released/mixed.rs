//! Released devices and today's devices share a workspace, on either build of the gateway.

use serde_json::json;

use super::{Build, Device, builds};
use crate::support::*;

#[tokio::test]
#[ignore = "needs the released command"]
async fn devices_of_both_builds_work_together_on_the_released_gateway() {
    let site = Site::new();
    let [released, current] = builds(&site);
    work_together(&released, [&released, &current]).await;
}

#[tokio::test]
#[ignore = "needs the released command"]
async fn devices_of_both_builds_work_together_on_todays_gateway() {
    let site = Site::new();
    let [released, current] = builds(&site);
    work_together(&current, [&released, &current]).await;
}

async fn work_together(gateway: &Build<'_>, [released, current]: [&Build<'_>; 2]) {
    let link = Link::new().await;
    gateway.sign_in(BACKEND).await;
    let _server = gateway.serve(&link, &format!("--backend {BACKEND}")).await;
    let old = released.init("old.db", &link).await;
    let new = current.init("new.db", &link).await;
    for (a, b, key) in [(&old, &new, "from-old"), (&new, &old, "from-new")] {
        many_records_arrive(a, b, key).await;
        edits_merge_and_conflict(a, b, key).await;
        a_delete_cascades(a, b, key).await;
        a_refused_write_is_kept(a).await;
        a_follower_gets_changes(a, b, key).await;
    }
    for device in [&old, &new] {
        device.sync().await;
        device.run("verify").await;
    }
    assert_eq!(old.run("export notes").await, new.run("export notes").await);
}

/// These are more than one push or one page holds.
async fn many_records_arrive(a: &Device<'_>, b: &Device<'_>, prefix: &str) {
    let records = sample(prefix, 0..1200, 20);
    a.build.run(&a.build.site.import_line(a.db, &records)).await;
    a.sync().await;
    b.sync().await;
    let arrived = b.json("export notes").await;
    assert!(records.values().all(|record| arrived.contains(record)));
}

async fn edits_merge_and_conflict(a: &Device<'_>, b: &Device<'_>, key: &str) {
    let edit = async |device: &Device<'_>, rest: &str| {
        device.run(&format!("patch notes {key} {rest}")).await;
    };
    let exchange = async || {
        for device in [a, b, a] {
            device.sync().await;
        }
    };
    a.run(&format!(r#"put notes {key} {{"title":"base"}}"#))
        .await;
    exchange().await;

    edit(a, r#"{"title":"a"}"#).await;
    edit(b, r#"{"done":true}"#).await;
    exchange().await;
    assert_eq!(a.note(key).await, json!({"title": "a", "done": true}));

    // The later edit replaces one that the server has confirmed.
    edit(a, r#"{"title":"earlier"}"#).await;
    edit(b, r#"{"title":"later"}"#).await;
    exchange().await;
    assert_eq!(a.note(key).await["title"], "later");

    edit(a, r#"{"title":"stays"}"#).await;
    edit(b, r#"{"title":"yields"} --on-conflict server_wins"#).await;
    exchange().await;
    assert_eq!(b.note(key).await["title"], "stays");
    assert!(b.run("outbox --lost").await.contains("yields"));

    edit(a, r#"{"title":"theirs"}"#).await;
    edit(b, r#"{"title":"mine"} --on-conflict manual"#).await;
    a.sync().await;
    b.sync_undecided().await;
    let conflict = &b.json("outbox --json").await[0]["conflict"];
    let titles = ["base", "mine", "theirs"].map(|side| conflict[side]["title"].as_str());
    assert_eq!(titles, ["stays", "mine", "theirs"].map(Some));
    b.run(&format!("resolve notes {key} --keep mine")).await;
    exchange().await;
    assert_eq!(a.note(key).await, json!({"title": "mine", "done": true}));
}

async fn a_delete_cascades(a: &Device<'_>, b: &Device<'_>, folder: &str) {
    let child = format!("in-{folder}");
    a.run(&format!("put folders {folder} {{}}")).await;
    a.run(&format!(r#"put notes {child} {{"folder":"{folder}"}}"#))
        .await;
    a.sync().await;
    b.sync().await;
    assert!(b.has_note(&child).await);
    b.run(&format!("delete folders {folder}")).await;
    for device in [b, a] {
        device.sync().await;
        assert!(!device.has_note(&child).await);
    }
}

async fn a_refused_write_is_kept(device: &Device<'_>) {
    device.run(r#"put unknown u1 {"kept":true}"#).await;
    device.sync_undecided().await;
    let entry = &device.json("outbox --json").await[0];
    assert_eq!(entry["state"], "failed");
    assert_eq!(entry["payload"], json!({"kept": true}));
    device.run(&format!("outbox discard {}", entry["id"])).await;
}

async fn a_follower_gets_changes(a: &Device<'_>, b: &Device<'_>, prefix: &str) {
    let mut follower = Process::start(&mut b.command("sync --follow"));
    let is_live = async || b.json("status --json").await[0]["connection"] == "live";
    until("the follower is live", is_live).await;
    let key = format!("{prefix}-live");
    a.run(&format!("put notes {key} {{}}")).await;
    a.sync().await;
    until("the change arrives", async || b.has_note(&key).await).await;
    follower.kill().await;
}

#[tokio::test]
#[ignore = "needs the released command"]
async fn devices_of_both_builds_send_their_writes_again_after_a_restore_of_either_gateway() {
    for gateway in 0..2 {
        let (site, link) = (Site::new(), Link::new().await);
        let builds = builds(&site);
        let gateway = &builds[gateway];
        gateway.sign_in(BACKEND).await;
        let mut server = gateway.serve(&link, &format!("--backend {BACKEND}")).await;
        let devices = [
            builds[0].init("old.db", &link).await,
            builds[1].init("new.db", &link).await,
        ];
        for round in ["before", "after"] {
            for device in &devices {
                let line = format!("put notes {round}-{} {{}}", device.db);
                device.run(&line).await;
                device.sync().await;
            }
            site.back_up("server.db", &format!("{round}.db"));
        }

        link.kill(&mut server).await;
        let _server = gateway.serve(&link, "--backend sqlite:before.db").await;
        for device in devices.iter().chain(&devices) {
            device.sync().await;
        }
        assert_eq!(gateway.log("sqlite:before.db").await.len(), 4);
        for device in &devices {
            assert_eq!(device.json("export notes").await.len(), 4);
        }
    }
}
