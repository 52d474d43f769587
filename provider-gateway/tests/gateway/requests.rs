//! What the routes make of good and bad requests.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

#[tokio::test]
async fn a_malformed_operation_is_rejected_alone_and_holds_back_its_group() {
    let server = Server::open().await;
    let flaws = [
        ("/operation", json!("upsert")),
        ("/stamp/clock", json!(-1)),
        ("/stamp/clock", json!(1.5)),
        ("/stamp/deviceId", Value::Null),
        ("/pk", json!(7)),
        ("/tableName", json!("no such name")),
        ("/payload", json!([1])),
        ("/payload", Value::Null),
    ];
    for (index, (pointer, flaw)) in flaws.into_iter().enumerate() {
        let key = |name| format!("{name}{index}");
        let ops = [
            put(&key("before")),
            put("mate").with_group("g"),
            put("bad").with_group("g"),
            put(&key("after")).with_group("h"),
        ];
        let mut body = json!(batch(ops.clone()));
        *body["ops"][2].pointer_mut(pointer).unwrap() = flaw;
        let (status, answer) = ask(server.post("push", body)).await;
        assert_eq!(status, 200, "{answer}");

        let results = serde_json::from_value::<PushResponse>(answer)
            .unwrap()
            .results;
        assert!(
            results
                .iter()
                .map(|r| &r.op_id)
                .eq(ops.iter().map(|op| &op.stamp.op_id))
        );
        let statuses: Vec<_> = results
            .iter()
            .map(|result| result.status.as_str())
            .collect();
        assert_eq!(
            statuses,
            ["applied", "rejected", "rejected", "applied"],
            "{pointer}"
        );
        assert_eq!(results[1].held_by.as_ref(), Some(&results[2].op_id));
        assert_eq!(results[2].code, Some(ErrorCode::ValidationError));
        let page = server.backend.pull(from(index as u64 * 2)).await.unwrap();
        assert_eq!(keys(&page), [key("before"), key("after")]);
    }
}

#[tokio::test]
async fn payloads_stay_exact_beside_things_that_are_no_operations() {
    let server = Server::open().await;
    let payload = r#"{"n": 123456789012345678901234567890,"one":1.0,"\u0000":"\ud800"}"#;
    let mut good = put("a");
    good.payload = Some(payload.parse().unwrap());
    let good = serde_json::to_string(&good).unwrap();
    let deep = "[".repeat(50_000) + &"]".repeat(50_000);
    let body = format!(r#"{{"scope":{{"workspaceId":"w"}},"ops":[null,7,{{}},{deep},{good}]}}"#);
    let (_, answer) = ask(server.post("push", body)).await;
    let results = answer["results"].as_array().unwrap();
    let successes: Vec<_> = results
        .iter()
        .map(|result| result["success"] == true)
        .collect();
    assert_eq!(successes, [false, false, false, false, true]);
    let page = server.client().pull(from(0)).await.unwrap();
    assert_eq!(page.changes[0].payload.as_ref().unwrap().as_str(), payload);
}

#[tokio::test]
async fn every_error_has_the_same_shape_and_names_its_cause() {
    let server = Server::open().await;
    for (request, cause) in [
        (server.post("push", r#"{"scope":"#), "malformed JSON"),
        (server.post("push", ""), "malformed JSON"),
        (
            server.post("pull", "").body(b"\xff".to_vec()),
            "malformed JSON",
        ),
        (server.post("push", json!({ "ops": [] })), "scope"),
        (
            server.post("push", json!({ "scope": scope(), "ops": {} })),
            "sequence",
        ),
        (
            server.post("pull", json!({ "scope": scope(), "cursor": -1 })),
            "-1",
        ),
        (
            server.post("pull", json!(PullRequest::new(Scope::new(""), 0))),
            "workspaceId",
        ),
        (
            server.post("pull", "{}").header("content-encoding", "gzip"),
            "gzip",
        ),
        (
            server.post("update-cursor", json!({ "scope": scope() })),
            "deviceId",
        ),
        (
            server.post("gc-tombstones", json!({ "scope": scope() })),
            "retentionSeconds",
        ),
        (server.get("/api/sync/stream?cursor=0"), "workspaceId"),
        (
            server.get("/api/sync/stream?workspaceId=w&cursor=soon"),
            "cursor",
        ),
    ] {
        let message = refused(request, 400, "VALIDATION_ERROR").await;
        assert!(message.contains(cause), "{message}");
    }
    refused(server.get("/api/sync/nothing"), 404, "NOT_FOUND").await;
    refused(server.get("/"), 404, "NOT_FOUND").await;
    refused(server.get("/api/sync/push"), 405, "VALIDATION_ERROR").await;
    refused(
        server.request(Method::DELETE, "/healthz"),
        405,
        "VALIDATION_ERROR",
    )
    .await;
    assert_eq!(
        send(server.get("/api/sync/push")).await.headers()["allow"],
        "POST"
    );
    refused(
        server.post("pull", "{}").header("content-encoding", "br"),
        415,
        "VALIDATION_ERROR",
    )
    .await;
    refused(server.post("pull", json!(from(9))), 409, "CONFLICT").await;
}

#[tokio::test]
async fn the_client_recovers_the_kind_and_internal_causes_stay_inside() {
    use ErrorKind::*;
    let server = Server::open().await;
    let client = server.client();
    for (thrown, seen, is_shown) in [
        (Invalid, Invalid, true),
        (Oversized, Oversized, true),
        (Forbidden, Forbidden, true),
        (WrongUser, WrongUser, true),
        (NotFound, NotFound, true),
        (Unsupported, Unsupported, true),
        (RateLimited, RateLimited, true),
        (HistoryDiverged, HistoryDiverged, true),
        (Backend, Backend, false),
        (Storage, Backend, false),
        (Unavailable, Unavailable, false),
        (Closed, Unavailable, false),
        (Unauthenticated, Unavailable, false),
    ] {
        server
            .backend
            .fail_with(Error::new(thrown, "the message").with_source("a password"));
        let error = client.push(batch([put("a")])).await.unwrap_err();
        assert_eq!(error.kind(), seen);
        assert_eq!(error.message() == "the message", is_shown, "{thrown:?}");
        assert!(!format!("{error:#}").contains("password"));
    }
}

#[tokio::test]
async fn the_gc_routes_never_keep_less_than_the_server_does() {
    let none = RetentionPolicy::default().with_retention(Duration::ZERO);
    let reckless = none.with_device_expiry(Duration::ZERO);
    let horizon = async |own: RetentionPolicy, asked: RetentionPolicy| {
        let server = Server::start(Auth::none(), |builder| builder.with_retention(own)).await;
        let client = server.client();
        client
            .push(batch([put("a"), put("b"), put("c")]))
            .await
            .unwrap();
        client
            .report_cursor(CursorReport::new(scope(), "d1", 2))
            .await
            .unwrap();
        client
            .compact(&"w".into(), &asked)
            .await
            .unwrap()
            .horizon
            .get()
    };
    assert_eq!(horizon(RetentionPolicy::default(), reckless).await, 0);
    assert_eq!(horizon(none, reckless).await, 2);
    assert_eq!(horizon(reckless, reckless).await, 3);
    assert_eq!(
        horizon(reckless, none.with_retention(Duration::MAX)).await,
        0
    );
}

#[tokio::test]
async fn an_application_mounts_the_router_beside_its_own_routes() {
    let server = Server::open().await;
    let app = axum::Router::new()
        .route("/healthz", axum::routing::get(async || "mine"))
        .fallback(async || "also mine")
        .merge(server.gateway.sync_router())
        .nest("/v1/sync", server.gateway.router());
    let url = host(app).await;
    for (path, text) in [("/healthz", "mine"), ("/other", "also mine")] {
        let response = send(http().get(format!("{url}{path}"))).await;
        assert_eq!(response.text().await.unwrap(), text);
    }

    let nested = GatewayProvider::new(format!("{url}/v1/sync/")).unwrap();
    let mut pages = nested.subscribe(from(0));
    next(&mut pages).await.unwrap();
    GatewayProvider::new(&url)
        .unwrap()
        .push(batch([put("a")]))
        .await
        .unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["a"]);
    let series = r#"requests_total{route="/api/sync/stream",status="200"}"#;
    assert_eq!(server.metric(series).await, 1.0);
    let (_, document) = ask(http().get(format!("{url}/v1/sync/openapi.json"))).await;
    assert_eq!(document["servers"][0]["url"], "/v1/sync");
}

#[tokio::test]
async fn the_openapi_document_describes_the_json_that_is_sent() {
    let (_, document) = ask(Server::open().await.get("/openapi.json")).await;
    let text = document.to_string();
    for reference in text.split(r##""$ref":"#"##).skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
    let result = OpResult::applied(OpId::random(), 1.into());
    let op = put("a").with_seen_version(1);
    let replaced = ReplacedWrite::new(&op.stamp, vec!["text".into()]);
    let mut change = Change::new(1.into(), op.record_key(), None, op.stamp.clone());
    change.replaced.push(replaced.clone());
    let mut compacted = Compacted::default();
    compacted.counts_unknown = true;
    for (name, value) in [
        ("Operation", json!(op)),
        ("OpResult", json!(result)),
        ("Change", json!(change)),
        ("ReplacedWrite", json!(replaced)),
        ("Compacted", json!(compacted)),
        (
            "PullRequest",
            json!({ "cursor": 0, "realms": {}, "userId": "ada" }),
        ),
        ("RealmPage", json!(RealmPage::default())),
    ] {
        let described = &document["components"]["schemas"][name]["properties"];
        for member in value.as_object().unwrap().keys() {
            assert!(described.get(member).is_some(), "{name}.{member}");
        }
    }
}

#[test]
fn bad_settings_of_a_client_are_refused_without_showing_secrets() {
    for url in [
        "",
        "localhost:8787",
        "ftp://a",
        "http://ada:hunter2@a",
        "http://a/?key=hunter2",
    ] {
        let error = GatewayProvider::new(url).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(!format!("{error:#}").contains("hunter2"));
    }
    let builder = || GatewayProvider::builder("https://localhost");
    assert_eq!(
        kind(builder().with_header("a", "b\n").build()),
        ErrorKind::Invalid
    );
    assert_eq!(
        kind(builder().with_root_certificates("nothing").build()),
        ErrorKind::Invalid
    );
    let builder = builder().with_header("cookie", "hunter2");
    assert!(!format!("{builder:?} {:?}", builder.clone().build()).contains("hunter2"));
}

#[tokio::test]
async fn a_body_that_is_no_object_is_refused() {
    let server = Server::open().await;
    for body in ["null", r#"[{"workspaceId":"w"},[]]"#] {
        let message = refused(server.post("push", body), 400, "VALIDATION_ERROR").await;
        assert!(message.contains("must be a JSON object"), "{message}");
    }
}

#[tokio::test]
async fn seen_version_reaches_the_backend_and_replaced_writes_reach_pulls_and_streams() {
    let server = Server::guarded().await;
    let (editor, owner) = (server.client_of("editor"), server.client_of("owner"));
    let first = put_of("a", 1);
    editor.push(batch([first.clone()])).await.unwrap();
    let mut pages = editor.subscribe(from(1));
    next(&mut pages).await.unwrap();

    // The clock is higher and the device id is the same. Only `seenVersion` and the
    // authenticated user show that another author overwrites the record unseen.
    let mut second = put_of("a", 2).with_seen_version(0);
    second.stamp.clock = 2;
    owner.push(batch([second])).await.unwrap();
    let expected = [ReplacedWrite::new(&first.stamp, vec!["text".into()])];
    for page in [next(&mut pages).await, editor.pull(from(1)).await] {
        assert_eq!(page.unwrap().changes[0].replaced, expected);
    }
}
