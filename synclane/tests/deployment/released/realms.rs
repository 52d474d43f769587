//! A workspace that the released command stored gets realms.

use serde_json::json;

use super::builds;
use crate::support::*;

const WITH_REALMS: &str = r#"
[tables.folders]
realm = "own"
grants = [{ user = "owner", role = "owner" }]

[tables.notes]
references = { folder = "folders" }
realm = { parent = "folder" }
"#;

#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_sqlite_workspace_gets_realms_and_its_device_keeps_its_outbox() {
    let site = Site::new();
    turn_realms_on(&site, BACKEND).await;
    site.assert_whole("server.db");
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs the released command"]
async fn a_released_postgres_workspace_gets_realms_and_its_device_keeps_its_outbox() {
    let cluster = crate::postgres::cluster::Cluster::new();
    turn_realms_on(&Site::new(), &cluster.url()).await;
}

async fn turn_realms_on(site: &Site, backend: &str) {
    let ([released, current], link) = (builds(site), Link::new().await);
    let options = format!("--backend {backend}");
    released.sign_in(backend).await;
    let mut server = released.serve(&link, &options).await;
    let old = released.init("a.db", &link).await;
    for user in ["ada", "bob"] {
        old.run(&format!(r#"put folders {user} {{"owner":"{user}"}}"#))
            .await;
        old.run(&format!(r#"put notes {user} {{"folder":"{user}"}}"#))
            .await;
    }
    old.sync().await;
    old.run(r#"patch notes ada {"edited":true}"#).await;
    old.run(r#"put notes new {"folder":"ada"}"#).await;

    link.kill(&mut server).await;
    site.write("schema.toml", WITH_REALMS);
    let _server = current.serve(&link, &options).await;
    let said = Process::fail(&mut old.command("sync")).await;
    assert!(said.contains("upgrade"), "{said}");
    let status = &old.json("status --json").await[0];
    assert_eq!(
        (&status["pending"], &status["failed"]),
        (&json!(2), &json!(0))
    );

    let (upgraded, fresh) = (current.open("a.db"), current.init("b.db", &link).await);
    let expected = [
        json!({"folder": "ada", "edited": true}),
        json!({"folder": "ada"}),
    ];
    for device in [&upgraded, &fresh] {
        device.sync().await;
        assert_eq!(device.json("export notes").await, expected);
        device.run("verify").await;
    }
    let status = &upgraded.json("status --json").await[0];
    assert_eq!(
        (&status["pending"], &status["missing"]),
        (&json!(0), &json!(0))
    );
    // What left the device was not deleted.
    assert!(
        current
            .log(backend)
            .await
            .iter()
            .all(|change| change["op"] == "put")
    );
}
