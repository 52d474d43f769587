//! Web pages: cookies, CORS, and requests that another site makes a browser send.

use std::sync::Arc;

use reqwest::Method;
use serde_json::json;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

const APP: &str = "https://app.example";

/// Sends a push with `credential` as pages of several origins would, and checks which get in.
async fn only_own_and_named_pages_get_in(server: &Server, credential: (&str, &str)) {
    let cases = [
        (None, None, 200),
        (Some(APP), Some("cross-site"), 200),
        (Some(server.url.as_str()), None, 200),
        (
            Some("https://in-front-of-a-proxy.example"),
            Some("same-origin"),
            200,
        ),
        (Some("https://other.example"), Some("cross-site"), 403),
        (Some("https://sub.app.example"), Some("same-site"), 403),
        (Some("https://other.example"), None, 403),
        (Some("null"), None, 403),
        (None, Some("cross-site"), 403),
    ];
    for (index, (origin, site, status)) in cases.into_iter().enumerate() {
        let body = json!(batch([put(&index.to_string())]));
        let mut request = server.post("push", body).header(credential.0, credential.1);
        for (name, value) in [("origin", origin), ("sec-fetch-site", site)] {
            if let Some(value) = value {
                request = request.header(name, value);
            }
        }
        assert_eq!(send(request).await.status(), status, "{origin:?} {site:?}");
    }
    assert_eq!(
        keys(&server.backend.pull(from(0)).await.unwrap()),
        ["0", "1", "2", "3"]
    );
}

#[tokio::test]
async fn a_cookie_signs_in_but_not_for_a_foreign_page() {
    let auth = Auth::jwt(jwt().with_cookie("session"));
    let server = Server::start(auth, |builder| builder.with_allowed_origin(APP)).await;
    let cookies = format!("session_x=1; theme=dark; session={}", token("editor"));
    only_own_and_named_pages_get_in(&server, ("cookie", &cookies)).await;

    let info = || server.get("/api/sync/info").header("cookie", &cookies);
    refused(info().bearer_auth("bad"), 401, "UNAUTHORIZED").await;
    let without_cookies = Server::guarded().await;
    let info = without_cookies
        .get("/api/sync/info")
        .header("cookie", &cookies);
    refused(info, 401, "UNAUTHORIZED").await;
}

#[tokio::test]
async fn without_authentication_foreign_pages_and_hosts_are_refused() {
    let server = Server::start(Auth::none(), |builder| builder.with_allowed_origin(APP)).await;
    only_own_and_named_pages_get_in(&server, ("authorization", "Bearer anything")).await;

    for (host, status) in [
        ("localhost:8787", 200),
        ("LOCALHOST", 200),
        ("app.localhost", 200),
        ("127.0.0.1", 200),
        ("[::1]:80", 200),
        ("rebound.example", 403),
        ("localhost.example", 403),
        ("127.0.0.1.example:80", 403),
        ("192.0.2.1", 403),
    ] {
        for path in ["/api/sync/info", "/metrics"] {
            let response = send(server.get(path).header("host", host)).await;
            assert_eq!(response.status(), status, "{host} {path}");
        }
    }
}

#[tokio::test]
async fn cors_admits_named_origins_and_shows_them_errors_too() {
    let set = |builder: GatewayBuilder| builder.with_allowed_origin("https://App.example:443/");
    let server = Server::start(Auth::jwt(jwt()), set).await;
    let preflight = |origin| {
        (server.request(Method::OPTIONS, "/api/sync/push"))
            .header("origin", origin)
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "authorization")
    };
    let allowed = send(preflight(APP)).await;
    assert!(allowed.status().is_success());
    assert_eq!(allowed.headers()["access-control-allow-origin"], APP);
    assert_eq!(
        allowed.headers()["access-control-allow-credentials"],
        "true"
    );
    assert_eq!(
        allowed.headers()["access-control-allow-headers"],
        "authorization"
    );
    let other = send(preflight("https://other.example")).await;
    assert!(!other.headers().contains_key("access-control-allow-origin"));

    let error = send(server.get("/api/sync/info").header("origin", APP)).await;
    assert_eq!(error.status(), 401);
    assert_eq!(error.headers()["access-control-allow-origin"], APP);
}

#[test]
fn only_an_origin_can_be_allowed() {
    let build = |origin| {
        let builder = Gateway::builder(Arc::new(MemoryProvider::new()), Auth::none());
        builder.with_allowed_origin(origin).build()
    };
    build("tauri://localhost").unwrap();
    for origin in [
        "*",
        "null",
        "app.example",
        "localhost:3000",
        "https://*.example",
        "https://a.example/x",
    ] {
        assert_eq!(kind(build(origin)), ErrorKind::Invalid, "{origin}");
    }
}
