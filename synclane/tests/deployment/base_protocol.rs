//! Replicas on a server that has only push, pull and update-cursor. It knows no
//! patches and merges nothing: its log holds the losing writes too.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::{Value, json};
use synclane::gateway::GatewayProvider;

use crate::support::*;

type Log = Arc<Mutex<Vec<Value>>>;

async fn push(State(log): State<Log>, Json(request): Json<Value>) -> Json<Value> {
    let (mut log, mut results) = (log.lock(), Vec::new());
    for op in request["ops"].as_array().unwrap() {
        let (version, id) = (log.len() + 1, &op["stamp"]["opId"]);
        let mut change = op.clone();
        (change["serverVersion"], change["op"]) = (version.into(), op["operation"].clone());
        log.push(change);
        results.push(json!({ "opId": id, "success": true, "serverVersion": version }));
    }
    Json(json!({ "results": results, "serverVersion": log.len() }))
}

async fn pull(State(log): State<Log>, Json(request): Json<Value>) -> Json<Value> {
    let [cursor, limit] = ["cursor", "limit"].map(|name| request[name].as_u64().unwrap() as usize);
    let log = log.lock();
    let end = log.len().min(cursor + limit);
    Json(json!({ "changes": log[cursor..end], "nextCursor": end, "hasMore": end < log.len() }))
}

#[tokio::test]
async fn replicas_converge_on_a_server_that_has_only_the_base_protocol() {
    let (site, log) = (Site::new(), Log::default());
    let app = Router::new()
        .route("/api/sync/push", post(push))
        .route("/api/sync/pull", post(pull))
        .route("/api/sync/update-cursor", post(async || ()));
    let url = host(app.with_state(log.clone())).await;
    let server = GatewayProvider::builder(&url).with_poll_interval(Duration::from_millis(50));
    let server = server.build().unwrap();
    let (a, b) = (site.open("a.db").await, site.open("b.db").await);
    let mut expected = sample("note", 0..250, 10);
    write_all(&a, &expected).await;
    a.sync(&server).await.unwrap();
    b.sync(&server).await.unwrap();

    // Two edits outrank one, although that one comes later and is logged last.
    let (edited, deleted) = ("note-000000", "note-000001");
    for text in ["first", "second"] {
        let edit = json!({ "text": text });
        notes(&a).patch(edited, &edit).await.unwrap();
        a.sync(&server).await.unwrap();
    }
    notes(&b).put(edited, &json!({ "by": "b" })).await.unwrap();
    notes(&b).delete(deleted).await.unwrap();
    expected.get_mut(edited).unwrap()["text"] = "second".into();
    expected.remove(deleted);
    a.connect(server.clone());
    b.sync(&server).await.unwrap();
    let head = log.lock().len() as u64;
    status_when(&a, |status| status.cursor.get() == head).await;

    site.init("c.db", &url).await;
    site.run("sync --db c.db").await;
    for replica in [a, b, site.open("c.db").await] {
        assert_same(&shown(&replica).await, &expected);
        let status = replica.status().await.unwrap();
        assert!(status.is_synced() && !status.needs_decision(), "{status:?}");
    }
    assert!(log.lock().iter().all(|change| change["op"] != "patch"));
}

#[tokio::test]
async fn gc_says_that_it_does_not_know_what_such_a_server_removed() {
    let done = post(async || Json(json!({ "ok": true })));
    let app = Router::new()
        .route("/api/sync/gc-change-log", done.clone())
        .route("/api/sync/gc-tombstones", done);
    let (site, url) = (Site::new(), host(app).await);
    let gc = format!("gc --backend {url} --workspace {WORKSPACE}");
    let said = site.run(&gc).await;
    assert!(said.contains("unknown") && !said.contains('0'), "{said}");
    let report: Value = serde_json::from_str(&site.run(&format!("{gc} --json")).await).unwrap();
    assert_eq!(report.get("removedChanges"), Some(&Value::Null));
}
