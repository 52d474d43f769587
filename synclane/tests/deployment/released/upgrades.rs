//! Today's command takes over the files and databases that the released one wrote.

use serde_json::{Value, json};

use super::{assert_keeps, builds};
use crate::support::*;

#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_replica_keeps_its_records_and_its_open_outbox() {
    for gateway in 0..2 {
        upgrade_a_replica(gateway).await;
    }
}

async fn upgrade_a_replica(gateway: usize) {
    let (site, link) = (Site::new(), Link::new().await);
    let builds = builds(&site);
    let ([released, current], gateway) = (&builds, &builds[gateway]);
    gateway.sign_in(BACKEND).await;
    let _server = gateway.serve(&link, &format!("--backend {BACKEND}")).await;
    let old = released.init("a.db", &link).await;
    let other = released.init("b.db", &link).await;
    for key in ["contested", "lost", "edited", "deleted"] {
        let line = format!(r#"put notes {key} {{"title":"base"}}"#);
        old.run(&line).await;
    }
    old.sync().await;
    other.sync().await;
    for (key, policy) in [("contested", "manual"), ("lost", "server_wins")] {
        let theirs = format!(r#"patch notes {key} {{"title":"theirs"}}"#);
        other.run(&theirs).await;
        let mine = format!(r#"patch notes {key} {{"title":"mine"}} --on-conflict {policy}"#);
        old.run(&mine).await;
    }
    old.run("put unknown refused {}").await;
    other.sync().await;
    old.sync_undecided().await;
    // These stay pending. The release folds each pair of writes to a record into one entry.
    for line in [
        r#"put notes created {"exact":1.10}"#,
        r#"patch notes created {"large":9007199254740993}"#,
        r#"patch notes edited {"title":"edited"}"#,
        r#"patch notes edited {"done":true}"#,
        "delete notes deleted",
    ] {
        old.run(line).await;
    }
    let listings = ["status --json", "outbox --history --json", "export notes"];
    let mut before = Vec::new();
    for line in listings {
        before.push(old.json(line).await);
    }

    let new = current.open("a.db");
    for (line, before) in listings.into_iter().zip(&before) {
        assert_keeps(&new.json(line).await, before);
    }
    site.assert_whole("a.db");
    let open = new.json("outbox --json").await;
    let states = Vec::from_iter(open.iter().map(|entry| entry["state"].as_str().unwrap()));
    assert_eq!(
        states,
        ["conflict", "failed", "pending", "pending", "pending"]
    );
    new.run(&format!("outbox discard {}", open[1]["id"])).await;
    new.run("resolve notes contested --keep mine").await;
    new.run(r#"patch notes edited {"upgraded":true}"#).await;
    new.sync().await;
    new.run("verify").await;
    other.sync().await;
    let expected = [
        r#"{"title":"mine"}"#,
        r#"{"exact":1.10,"large":9007199254740993}"#,
        r#"{"title":"edited","done":true,"upgraded":true}"#,
        r#"{"title":"theirs"}"#,
    ];
    for device in [&new, &other] {
        let exported = device.run("export notes").await;
        assert_eq!(Vec::from_iter(exported.lines()), expected);
    }
    // The device keeps its id, and the only loss is the one from before the upgrade.
    let status = &new.json("status --json").await[0];
    assert_eq!(status["device"], before[0][0]["device"]);
    assert_eq!(new.json("outbox --lost --json").await.len(), 1);
}

#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_sqlite_backend_carries_on_under_todays_gateway() {
    let site = Site::new();
    upgrade_a_backend(&site, BACKEND).await;
    site.assert_whole("server.db");
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_postgres_backend_carries_on_under_todays_gateway() {
    let cluster = crate::postgres::cluster::Cluster::new();
    upgrade_a_backend(&Site::new(), &cluster.url()).await;
}

async fn upgrade_a_backend(site: &Site, backend: &str) {
    let ([released, current], link) = (builds(site), Link::new().await);
    let options = format!("--backend {backend}");
    released.sign_in(backend).await;
    let mut server = released.serve(&link, &options).await;
    let a = released.init("a.db", &link).await;
    let b = released.init("b.db", &link).await;
    for line in [
        "put folders f {}",
        r#"put notes child {"folder":"f"}"#,
        r#"put notes merged {"title":"base"}"#,
        r#"put notes contested {"title":"base"}"#,
        "put notes compacted {}",
    ] {
        a.run(line).await;
    }
    a.sync().await;
    a.run("delete notes compacted").await;
    a.sync().await;
    b.sync().await;
    let compacted = format!("gc {options} --retention 0 --device-expiry 0 --json");
    assert_eq!(released.json(&compacted).await[0]["removedTombstones"], 1);
    a.run(r#"patch notes merged {"title":"a"}"#).await;
    a.run(r#"patch notes contested {"title":"a"}"#).await;
    site.back_up("a.db", "unanswered.db");
    a.sync().await;
    b.run(r#"patch notes merged {"done":true} --on-conflict manual"#)
        .await;
    b.run(r#"patch notes contested {"title":"b"} --on-conflict manual"#)
        .await;
    let members = format!("member list {options} --workspace {WORKSPACE}");
    let members_before = released.run(&members).await;
    let log_before = released.log(backend).await;

    link.kill(&mut server).await;
    let _server = current.serve(&link, &options).await;
    assert_keeps(&current.log(backend).await, &log_before);
    assert_eq!(current.run(&members).await, members_before);

    // Checkpoints still hold, so no device reads the workspace again.
    assert_eq!(a.run("sync").await, "pushed 0, pulled 0\n");
    // Writes that are sent a second time are still recognised.
    released.open("unanswered.db").sync().await;
    assert_eq!(current.log(backend).await.len(), log_before.len());
    // The server still knows who set each field, and which records refer to which.
    b.run("delete folders f").await;
    b.sync_undecided().await;
    let open = b.json("outbox --json").await;
    assert_eq!((open.len(), &open[0]["state"]), (1, &json!("conflict")));
    let fresh = current.init("c.db", &link).await;
    fresh.sync().await;
    let expected = [json!({"title": "a"}), json!({"title": "a", "done": true})];
    assert_eq!(fresh.json("export notes").await, expected);
}

#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_recording_is_continued_and_either_build_replays_it() {
    let (site, link) = (Site::new(), Link::new().await);
    let builds = builds(&site);
    builds[0].sign_in(BACKEND).await;
    let a = builds[0].init("a.db", &link).await;
    let b = builds[0].init("b.db", &link).await;
    for (round, gateway) in builds.iter().enumerate() {
        let options = format!("--backend {BACKEND} --record recording");
        let mut server = gateway.serve(&link, &options).await;
        a.run(&format!("put folders f{round} {{}}")).await;
        a.run(&format!(r#"put notes n{round} {{"folder":"f{round}"}}"#))
            .await;
        a.sync().await;
        b.sync().await;
        for device in [&a, &b] {
            let line = format!(r#"patch notes n{round} {{"by":"{}"}}"#, device.db);
            device.run(&line).await;
        }
        a.sync().await;
        b.run(&format!("delete folders f{round}")).await;
        b.sync().await;
        link.kill(&mut server).await;
    }

    let essentials = |log: Vec<Value>| {
        let names = ["serverVersion", "tableName", "pk", "op", "payload", "stamp"];
        Vec::from_iter(log.iter().map(|change| names.map(|n| change[n].clone())))
    };
    let original = essentials(builds[1].log(BACKEND).await);
    assert_eq!(original.len(), 12);
    for (number, build) in builds.iter().enumerate() {
        let backend = format!("sqlite:replayed-{number}.db");
        let line = format!("replay --backend {backend} recording --json");
        let replayed = &build.json(&line).await[0];
        assert_eq!(
            (&replayed["known"], &replayed["gaps"]),
            (&json!(0), &json!([]))
        );
        assert_eq!(essentials(build.log(&backend).await), original);
    }
}

#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_backend_is_copied_with_records_that_a_new_write_could_not_make() {
    let (site, link) = (Site::new(), Link::new().await);
    let [released, current] = builds(&site);
    let mut serve =
        released.command("serve --no-auth --backend sqlite:server.db --record recording");
    let mut server = Server::start(&mut serve).await;
    link.lead_to(&server.url);
    let old = released.init("a.db", &link).await;
    old.run(r#"put notes repeated {"title":"first","title":"last"}"#)
        .await;
    old.sync().await;
    let highest = put("frozen", &json!({}), synclane::Stamp::MAX_CLOCK);
    push_all(&client(&server.url), vec![highest]).await;
    old.sync().await;
    old.run(r#"patch notes repeated {"queued":true}"#).await;
    link.kill(&mut server).await;

    let copy = format!("copy --from {BACKEND} --to sqlite:moved.db --workspace {WORKSPACE}");
    current.run(&copy).await;
    current
        .run("replay --backend sqlite:replayed.db recording")
        .await;
    assert_eq!(current.log("sqlite:replayed.db").await.len(), 2);
    let server = site.serve_on("sqlite:moved.db").await;
    link.lead_to(&server.url);
    let (upgraded, fresh) = (current.open("a.db"), current.init("b.db", &link).await);
    upgraded.sync().await;
    fresh.sync().await;
    let expected = [json!({}), json!({"title": "last", "queued": true})];
    assert_eq!(fresh.json("export notes").await, expected);
}
