//! Both directions of the protocol that has only push, pull and update-cursor.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::{Value, json};
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

/// The log of a server that shares no code with the gateway and forgives nothing.
type Log = Arc<Mutex<Vec<Value>>>;
type Answer = Result<Json<Value>, (StatusCode, Json<Value>)>;

fn has_null(value: &Value) -> bool {
    match value {
        Value::Object(members) => members
            .iter()
            .any(|(name, v)| name != "payload" && has_null(v)),
        Value::Array(items) => items.iter().any(has_null),
        other => other.is_null(),
    }
}

fn only(value: &Value, allowed: &[&str]) -> bool {
    let mut names = value.as_object().unwrap().keys();
    !has_null(value) && names.all(|name| allowed.contains(&name.as_str()))
}

fn require(holds: bool) -> Result<(), (StatusCode, Json<Value>)> {
    let body = json!({ "statusCode": 400, "statusMessage": "Invalid request" });
    holds
        .then_some(())
        .ok_or((StatusCode::BAD_REQUEST, Json(body)))
}

async fn push(State(log): State<Log>, Json(body): Json<Value>) -> Answer {
    let ops = body["ops"].as_array().unwrap();
    require(
        only(&body, &["scope", "ops"]) && ops.len() <= 100 && body.to_string().len() <= 2 << 20,
    )?;
    require(ops.iter().all(|op| {
        op["id"].is_string()
            && op["createdAt"].is_number()
            && op["attempts"].is_u64()
            && op["status"] == "pending"
            && op.get("seenVersion").is_none()
            && (op["operation"] == "put" || op["operation"] == "delete")
    }))?;
    let mut log = log.lock();
    let mut results = Vec::new();
    for op in ops {
        let version = log.len() + 1;
        log.push(json!({
            "serverVersion": version, "tableName": op["tableName"], "pk": op["pk"],
            "op": op["operation"], "payload": op["payload"], "stamp": op["stamp"],
        }));
        results.insert(
            0,
            json!({ "opId": op["stamp"]["opId"], "success": true, "serverVersion": version }),
        );
    }
    Ok(Json(
        json!({ "results": results, "serverVersion": log.len() }),
    ))
}

async fn pull(State(log): State<Log>, Json(body): Json<Value>) -> Answer {
    let (cursor, limit) = (
        body["cursor"].as_u64().unwrap(),
        body["limit"].as_u64().unwrap(),
    );
    require(only(&body, &["scope", "cursor", "limit", "tables"]) && (1..=1000).contains(&limit))?;
    require(
        body["tables"]
            .as_array()
            .is_none_or(|tables| tables.len() <= 50),
    )?;
    let log = log.lock();
    let changes: Vec<_> = log
        .iter()
        .skip(cursor as usize)
        .take(limit as usize)
        .collect();
    let end = cursor as usize + changes.len();
    Ok(Json(json!({
        "changes": changes, "nextCursor": end, "hasMore": end < log.len(),
        "requiresSnapshot": body["scope"]["workspaceId"] == "compacted",
    })))
}

async fn update_cursor(Json(body): Json<Value>) -> Result<(), (StatusCode, Json<Value>)> {
    require(only(&body, &["scope", "deviceId", "version"]))
}

async fn strict_server() -> (GatewayProvider, Log) {
    let log = Log::default();
    let app = Router::new()
        .route("/api/sync/push", post(push))
        .route("/api/sync/pull", post(pull))
        .route("/api/sync/update-cursor", post(update_cursor))
        .route("/api/sync/gc-change-log", post(async || ()))
        .route(
            "/api/sync/gc-tombstones",
            post(async || Json(json!({ "ok": true }))),
        )
        .with_state(log.clone());
    let builder = signed_in(&host(app).await, "ada").with_poll_interval(BRIEF);
    (builder.with_compression(true).build().unwrap(), log)
}

#[tokio::test]
async fn our_client_syncs_with_a_strict_base_server() {
    let (client, _) = strict_server().await;
    let delete = Operation::delete("other", "b", put("b").stamp).with_seen_version(0);
    let response = client.push(batch([put_of("a", 5000), delete]).with_user(Some("ada".into())));
    let results = response.await.unwrap().results;
    assert_eq!(
        [results[0].version, results[1].version],
        [1, 2].map(|n| Some(Version::new(n)))
    );

    let modern = from(0)
        .with_limit(5000)
        .with_latest_only(true)
        .with_checkpoint(Some("x".into()));
    assert_eq!(keys(&client.pull(modern).await.unwrap()), ["a", "b"]);
    let many = (0..60)
        .map(|index| format!("t{index}"))
        .chain(["other".into()]);
    assert_eq!(
        keys(&client.pull(from(0).with_tables(many)).await.unwrap()),
        ["b"]
    );
    assert_eq!(client.head(&scope()).await.unwrap().get(), 2);
    let report = CursorReport::new(scope(), "d1", 2).with_user(Some("ada".into()));
    client.report_cursor(report).await.unwrap();
    client.health().await.unwrap();

    let mut pages = client.subscribe(from(2));
    assert!(next(&mut pages).await.unwrap().changes.is_empty());
    client.push(batch([put("c")])).await.unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["c"]);
}

#[tokio::test]
async fn a_base_server_has_no_capabilities_and_takes_all_that_its_stated_limits_admit() {
    let (client, _) = strict_server().await;
    let ProviderInfo {
        limits,
        capabilities,
        user,
        ..
    } = client.info().await.unwrap();
    assert_eq!(
        (capabilities, user),
        (Capabilities::default(), Some("ada".into()))
    );

    let room = limits.batch_bytes / limits.batch_ops - put_of("a", 0).size();
    let ops = |count| batch((0..count).map(|_| put_of("a", room)));
    client.push(ops(limits.batch_ops)).await.unwrap();
    assert_eq!(
        kind(client.push(ops(limits.batch_ops + 1)).await),
        ErrorKind::Oversized
    );
}

#[tokio::test]
async fn another_users_writes_are_not_sent_to_a_base_server() {
    let (client, log) = strict_server().await;
    let outcome = client
        .push(batch([put("a")]).with_user(Some("bob".into())))
        .await;
    assert_eq!(kind(outcome), ErrorKind::WrongUser);
    assert!(log.lock().is_empty());
}

#[tokio::test]
async fn a_demand_for_a_snapshot_is_a_clear_error() {
    let (client, _) = strict_server().await;
    let error = client
        .pull(PullRequest::new(Scope::new("compacted"), 0))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.message().contains("snapshot") && !error.is_retryable());
}

#[tokio::test]
async fn a_stray_404_does_not_turn_a_gateway_into_a_base_server() {
    let is_gone = Arc::new(AtomicBool::new(false));
    let seen = is_gone.clone();
    let info = async move || match seen.load(SeqCst) {
        true => Err(StatusCode::NOT_FOUND),
        false => Ok(Json(json!({ "id": "x", "capabilities": ["patch"] }))),
    };
    let url = host(Router::new().route("/api/sync/info", get(info))).await;
    let client = GatewayProvider::new(url).unwrap();
    assert!(client.info().await.unwrap().has(Capability::Patch));
    is_gone.store(true, SeqCst);
    assert_eq!(kind(client.info().await), ErrorKind::Protocol);

    let server = Server::open().await;
    let astray = GatewayProvider::new(format!("{}/typo", server.url)).unwrap();
    assert_eq!(kind(astray.info().await), ErrorKind::NotFound);

    let elsewhere = GatewayProvider::new(host(Router::new()).await).unwrap();
    for client in [astray, elsewhere] {
        let pull = client.pull(PullRequest::new(Scope::new("w"), 0)).await;
        let error = pull.unwrap_err();
        assert!(error.to_string().contains("check its path"), "{error}");
    }
}

#[tokio::test]
async fn a_base_client_syncs_with_our_server() {
    let server = Server::start(Auth::jwt(jwt().with_cookie("s")), |builder| builder).await;
    let call = async |route, mut body: Value| {
        body["scope"] = json!({ "workspaceId": "w" });
        let request = server
            .post(route, body)
            .header("cookie", format!("s={}", token("owner")));
        let (status, answer) = ask(request.header("origin", &server.url)).await;
        assert!(status == 200 && !has_null(&answer), "{answer}");
        answer
    };
    let op = |operation, clock| {
        json!({
            "id": "local-1", "tableName": "threads", "pk": "t1", "operation": operation,
            "payload": { "title": null }, "createdAt": 1.5e12, "attempts": 2, "status": "in_flight",
            "stamp": { "deviceId": "web", "opId": OpId::random(), "hlc": "h", "clock": clock },
        })
    };
    let ops = [op("put", 2), op("put", 1), op("delete", 3)];
    let pushed = call("push", json!({ "ops": ops })).await;
    assert_eq!(pushed["serverVersion"], 2);
    for (op, result) in ops.iter().zip(pushed["results"].as_array().unwrap()) {
        assert_eq!(
            (&result["opId"], &result["success"]),
            (&op["stamp"]["opId"], &json!(true))
        );
        assert_ne!(result["serverVersion"], 0);
    }

    let page = call(
        "pull",
        json!({ "cursor": 0, "limit": 1, "tables": ["threads"] }),
    )
    .await;
    assert_eq!(
        (&page["nextCursor"], &page["hasMore"]),
        (&json!(1), &json!(true))
    );
    for member in ["tableName", "pk", "payload", "stamp"] {
        assert_eq!(page["changes"][0][member], ops[0][member]);
    }
    let page = call("pull", json!({ "cursor": 1, "limit": 100, "tables": [] })).await;
    assert_eq!(page["changes"][0]["op"], "delete");
    call("update-cursor", json!({ "deviceId": "web", "version": 2 })).await;
    call("gc-tombstones", json!({ "retentionSeconds": 2_592_000 })).await;
}

#[tokio::test]
async fn a_gateway_that_was_first_met_during_an_outage_is_found_out_by_the_first_pull() {
    let server = Server::open().await;
    let is_gone = Arc::new(AtomicBool::new(true));
    let seen = is_gone.clone();
    let proxy = move |request: axum::extract::Request, next: axum::middleware::Next| {
        let passes = !seen.load(SeqCst);
        async move {
            match passes {
                true => Ok(next.run(request).await),
                false => Err(StatusCode::NOT_FOUND),
            }
        }
    };
    let url = host(
        server
            .gateway
            .router()
            .layer(axum::middleware::from_fn(proxy)),
    )
    .await;
    let client = GatewayProvider::new(url).unwrap();
    assert!(!client.info().await.unwrap().has(Capability::Patch));
    is_gone.store(false, SeqCst);
    assert_eq!(kind(client.pull(from(0)).await), ErrorKind::Unavailable);
    client.pull(from(0)).await.unwrap();
}

#[tokio::test]
async fn a_base_servers_own_errors_are_told_from_a_proxys() {
    let own = |status: u16| json!({ "statusCode": status, "statusMessage": "No" });
    let other = |status: u16| json!({ "statusCode": status, "error": "No", "message": "No" });
    for (status, body, expected) in [
        (400, own(400), (ErrorKind::Invalid, false)),
        (403, own(403), (ErrorKind::Forbidden, false)),
        (413, own(413), (ErrorKind::Oversized, false)),
        (500, own(500), (ErrorKind::Backend, true)),
        (400, own(500), (ErrorKind::Protocol, true)),
        (400, other(400), (ErrorKind::Protocol, true)),
        (413, other(413), (ErrorKind::Oversized, true)),
        (500, other(500), (ErrorKind::Unavailable, true)),
    ] {
        let answer = (StatusCode::from_u16(status).unwrap(), Json(body.clone()));
        let url = host(Router::new().route("/api/sync/push", post(async || answer))).await;
        let client = GatewayProvider::new(url).unwrap();
        let error = client.push(batch([put("a")])).await.unwrap_err();
        assert_eq!(
            (error.kind(), error.is_retryable()),
            expected,
            "{status} {body}"
        );
    }
}

#[tokio::test]
async fn only_a_base_server_leaves_the_counts_of_a_compaction_unknown() {
    let (workspace, policy) = ("w".into(), RetentionPolicy::default());
    let (base, _) = strict_server().await;
    assert!(
        base.compact(&workspace, &policy)
            .await
            .unwrap()
            .counts_unknown
    );
    let gateway = Server::open().await.client();
    let done = gateway.compact(&workspace, &policy).await.unwrap();
    assert_eq!(
        json!(done),
        json!({ "horizon": 0, "removedChanges": 0, "removedTombstones": 0 })
    );
}

#[tokio::test]
async fn a_gateway_whose_info_is_blocked_still_gets_the_checkpoint() {
    let (old, new) = (Server::open().await, Server::open().await);
    old.backend.write("a").await;
    new.backend.write("b").await;
    let mut request = from(0);
    request.advance(&old.backend.pull(from(0)).await.unwrap());

    let app = Router::new().route("/api/sync/info", get(StatusCode::NOT_FOUND));
    let url = host(app.fallback_service(new.gateway.router::<()>())).await;
    let client = GatewayProvider::new(url).unwrap();
    assert_eq!(kind(client.pull(request).await), ErrorKind::HistoryDiverged);
}
