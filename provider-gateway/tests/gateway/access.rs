//! Who may do what.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::http::request::Parts;
use serde_json::json;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

#[tokio::test]
async fn every_route_answers_every_kind_of_caller_as_it_should() {
    let server = Server::guarded().await;
    let forger = Jwt::secret("another secret of thirty-two bytes").unwrap();
    // Being somebody elsewhere counts for nothing here.
    let (elsewhere, stranger) = ("other".into(), "stranger".into());
    let members = &server.backend.memory;
    members
        .set_member(&elsewhere, &stranger, Role::Owner)
        .await
        .unwrap();
    let callers = [
        ("nobody", None),
        (
            "expired",
            Some(sign(&json!({ "sub": "owner", "exp": in_seconds(-1) }))),
        ),
        (
            "forged",
            Some(forger.mint("owner", HOUR).unwrap().secret().into()),
        ),
        ("stranger", Some(token("stranger"))),
        ("viewer", Some(token("viewer"))),
        ("editor", Some(token("editor"))),
        ("owner", Some(token("owner"))),
    ];
    let routes = [
        ("POST /api/sync/push", [401, 401, 401, 403, 403, 200, 200]),
        ("POST /api/sync/pull", [401, 401, 401, 403, 200, 200, 200]),
        ("GET /api/sync/stream", [401, 401, 401, 403, 200, 200, 200]),
        (
            "POST /api/sync/update-cursor",
            [401, 401, 401, 403, 200, 200, 200],
        ),
        (
            "POST /api/sync/gc-change-log",
            [401, 401, 401, 403, 403, 403, 200],
        ),
        (
            "POST /api/sync/gc-tombstones",
            [401, 401, 401, 403, 403, 403, 200],
        ),
        ("GET /api/sync/info", [401, 401, 401, 200, 200, 200, 200]),
        ("GET /healthz", [200; 7]),
        ("GET /metrics", [200; 7]),
        ("GET /openapi.json", [200; 7]),
    ];
    let (_, document) = ask(server.get("/openapi.json")).await;
    assert_eq!(document["paths"].as_object().unwrap().len(), routes.len());

    for (route, statuses) in routes {
        let (method, path) = route.split_once(' ').unwrap();
        assert!(document["paths"][path][method.to_lowercase()].is_object());
        for ((name, token), status) in callers.iter().zip(statuses) {
            let target = format!("{path}?workspaceId=w&cursor=0");
            let mut request = server.request(method.parse().unwrap(), &target);
            if method == "POST" {
                request = request.json(&json!({
                    "scope": scope(), "ops": [put(name)], "cursor": 0,
                    "deviceId": name, "version": 0, "retentionSeconds": 0,
                }));
            }
            if let Some(token) = token {
                request = request.bearer_auth(token);
            }
            let response = send(request).await;
            assert_eq!(response.status(), status, "{name} on {route}");
            if status != 200 {
                let body: serde_json::Value = response.json().await.unwrap();
                assert_eq!(body["errorCode"], "UNAUTHORIZED", "{name} on {route}");
            }
        }
    }
    assert_eq!(
        keys(&members.pull(from(0)).await.unwrap()),
        ["editor", "owner"]
    );
}

#[tokio::test]
async fn a_token_needs_its_expiry_subject_issuer_audience_and_algorithm() {
    let jwt = jwt().with_issuer("acme").with_audience("notes");
    let server = Server::start(Auth::jwt(jwt.clone()), |builder| builder).await;
    let info = |token: &str| server.get("/api/sync/info").bearer_auth(token);
    let good = json!({ "sub": "ada", "exp": in_seconds(600), "iss": "acme", "aud": ["notes"] });
    assert_eq!(ask(info(&sign(&good))).await.1["userId"], "ada");
    assert_eq!(
        ask(info(jwt.mint("bob", HOUR).unwrap().secret())).await.1["userId"],
        "bob"
    );

    for claim in ["sub", "exp", "iss", "aud"] {
        let mut claims = good.clone();
        claims.as_object_mut().unwrap().remove(claim);
        assert!(
            refused(info(&sign(&claims)), 401, "UNAUTHORIZED")
                .await
                .contains(claim)
        );
    }
    let wrong =
        json!({ "sub": "", "exp": "never", "iss": "x", "aud": "x", "nbf": in_seconds(500) });
    for (claim, value) in wrong.as_object().unwrap() {
        let mut claims = good.clone();
        claims[claim] = value.clone();
        refused(info(&sign(&claims)), 401, "UNAUTHORIZED").await;
    }
    let key = jsonwebtoken::EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    let header = jsonwebtoken::Header::new(jsonwebtoken::Algorithm::HS384);
    let other_algorithm = jsonwebtoken::encode(&header, &good, &key).unwrap();
    // The header is {"alg":"none"}.
    let unsigned = format!(
        "eyJhbGciOiJub25lIn0.{}.",
        sign(&good).split('.').nth(1).unwrap()
    );
    for token in [&other_algorithm, &unsigned, "", "a.b.c"] {
        refused(info(token), 401, "UNAUTHORIZED").await;
    }
    assert_eq!(kind(Jwt::secret("short")), ErrorKind::Invalid);
}

#[tokio::test]
async fn writes_are_logged_under_the_signed_in_user_and_refused_for_another() {
    let server = Server::guarded().await;
    let editor = server.client_of("editor");
    assert_eq!(editor.info().await.unwrap().user, Some("editor".into()));

    let theirs = batch([put("theirs")]).with_user(Some("owner".into()));
    assert_eq!(kind(editor.push(theirs).await), ErrorKind::WrongUser);
    let report = CursorReport::new(scope(), "d1", 0).with_user(Some("owner".into()));
    assert_eq!(
        kind(editor.report_cursor(report).await),
        ErrorKind::WrongUser
    );

    editor.push(batch([put("mine")])).await.unwrap();
    let page = editor.pull(from(0)).await.unwrap();
    assert_eq!(keys(&page), ["mine"]);
    assert_eq!(page.changes[0].user, Some("editor".into()));
}

#[tokio::test]
async fn without_authentication_a_claimed_user_is_dropped() {
    let server = Server::open().await;
    let client = server.client();
    client
        .push(batch([put("a")]).with_user(Some("ada".into())))
        .await
        .unwrap();
    assert_eq!(client.pull(from(0)).await.unwrap().changes[0].user, None);
    assert_eq!(client.info().await.unwrap().user, None);
}

#[tokio::test]
async fn nobody_moves_the_cursor_of_another_users_device() {
    let server = Server::guarded().await;
    let report = || CursorReport::new(scope(), "phone", 0);
    server
        .client_of("viewer")
        .report_cursor(report())
        .await
        .unwrap();
    let outcome = server.client_of("owner").report_cursor(report()).await;
    assert_eq!(kind(outcome), ErrorKind::Forbidden);
}

#[tokio::test]
async fn a_token_that_expired_unnoticed_is_refreshed_and_the_write_lands() {
    let server = Server::guarded().await;
    let source = |request: TokenRequest| async move {
        // The device's clock is slow, so it takes the old token for good.
        let old = Token::new(sign(&json!({ "sub": "editor", "exp": in_seconds(-5) })));
        Ok(Some(match request.refused {
            true => Token::new(token("editor")),
            false => old.with_expiry(SystemClock.now().plus(HOUR)),
        }))
    };
    let client = GatewayProvider::builder(&server.url).with_token_source(Arc::new(source));
    let response = client.build().unwrap().push(batch([put("a")])).await;
    assert_eq!(response.unwrap().results[0].status, OpStatus::Applied);
}

#[tokio::test]
async fn a_refused_token_is_tried_again_only_once() {
    let server = Server::guarded().await;
    let client =
        GatewayProvider::builder(&server.url).with_token_source(Arc::new(Token::new("bad")));
    assert_eq!(
        kind(client.build().unwrap().info().await),
        ErrorKind::Unauthenticated
    );
    let series = r#"requests_total{route="/api/sync/info",status="401"}"#;
    assert_eq!(server.metric(series).await, 2.0);
}

#[tokio::test]
async fn info_tells_at_once_that_another_user_has_signed_in() {
    let server = Server::guarded().await;
    let asked = AtomicUsize::new(0);
    let source = move |_| {
        let user = ["editor", "owner"][asked.fetch_add(1, SeqCst).min(1)];
        async move { Ok(Some(Token::new(token(user)))) }
    };
    let client = GatewayProvider::builder(&server.url).with_token_source(Arc::new(source));
    let client = client.build().unwrap();
    assert_eq!(client.info().await.unwrap().user, Some("editor".into()));
    assert_eq!(client.info().await.unwrap().user, Some("owner".into()));
}

struct ByHeader;

#[async_trait]
impl Authenticator for ByHeader {
    async fn authenticate(&self, request: &Parts) -> Result<Identity> {
        match request.headers.get("x-user") {
            Some(user) => Ok(Identity::new(user.to_str().unwrap())),
            None => Err(Error::new(ErrorKind::Unauthenticated, "who are you?")),
        }
    }
}

#[tokio::test]
async fn an_application_plugs_in_its_authentication_roles_and_check() {
    let roles =
        |_, user: UserId| async move { Ok((user.as_str() == "ada").then_some(Role::Editor)) };
    let check = |caller: Option<&Identity>, _: &Scope, op: &Operation| match op.key.as_str() {
        "down" => Err(Error::new(
            ErrorKind::Unavailable,
            "the rules are out of reach",
        )),
        "panic" => panic!("a bug in the application"),
        key if key.starts_with(caller.unwrap().user.as_str()) => Ok(()),
        _ => Err(Error::new(ErrorKind::Forbidden, "not yours").with_source("rule 7")),
    };
    let set = |builder: GatewayBuilder| builder.with_roles(roles).with_operation_check(check);
    let server = Server::start(Auth::custom(ByHeader), set).await;
    let client = |user| {
        GatewayProvider::builder(&server.url)
            .with_header("x-user", user)
            .build()
            .unwrap()
    };
    assert_eq!(
        kind(server.client().info().await),
        ErrorKind::Unauthenticated
    );
    assert_eq!(
        kind(client("owner").pull(from(0)).await),
        ErrorKind::Forbidden
    );

    let ada = client("ada");
    let ops = [
        put("ada1").with_group("g"),
        put("bob1").with_group("g"),
        put("ada2"),
    ];
    let results = ada.push(batch(ops)).await.unwrap().results;
    assert_eq!(results[0].held_by.as_ref(), Some(&results[1].op_id));
    assert_eq!(results[1].error.as_deref(), Some("not yours"));
    assert_eq!(results[1].code, Some(ErrorCode::Unauthorized));

    assert_eq!(
        kind(ada.push(batch([put("ada3"), put("down")])).await),
        ErrorKind::Unavailable
    );
    assert_eq!(
        kind(ada.push(batch([put("panic")])).await),
        ErrorKind::Backend
    );
    assert_eq!(keys(&ada.pull(from(0)).await.unwrap()), ["ada2"]);
}

#[tokio::test]
async fn authentication_without_any_source_of_roles_is_refused() {
    let keeps_no_members = Arc::new(Server::open().await.client());
    let built = Gateway::builder(keeps_no_members, Auth::jwt(jwt())).build();
    assert_eq!(kind(built), ErrorKind::Invalid);
}
