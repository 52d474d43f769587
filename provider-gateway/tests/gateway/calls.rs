//! Queued calls to an application's own API.

use std::sync::Arc;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use synclane_core::*;
use synclane_gateway::HttpCallSender;

use crate::support::*;

type Seen = Arc<Mutex<Vec<(Parts, String)>>>;

/// An API that refuses the token `old`, and otherwise answers with the status that the query names.
async fn api() -> (String, Seen) {
    let seen = Seen::default();
    let log = seen.clone();
    let handle = async move |head: Parts, body: String| {
        let status = match head.headers.get("authorization") {
            Some(token) if token == "Bearer old" => StatusCode::UNAUTHORIZED,
            _ => head.uri.query().unwrap_or("201").parse().unwrap(),
        };
        log.lock().push((head, body));
        (
            status,
            [("location", "/elsewhere"), ("retry-after", "3")],
            r#"{"id":7}"#,
        )
    };
    (
        host(axum::Router::new().fallback(handle)).await + "/v1",
        seen,
    )
}

fn call(path: &str) -> CallRequest {
    CallRequest::new("POST", path, "key-1".into())
}

#[tokio::test]
async fn a_call_keeps_its_key_and_body_when_the_token_is_refreshed() {
    let (url, seen) = api().await;
    let source = |request: TokenRequest| async move {
        Ok(Some(Token::new(if request.refused {
            "new"
        } else {
            "old"
        })))
    };
    let sender = HttpCallSender::builder(url)
        .with_token_source(Arc::new(source))
        .build()
        .unwrap();
    let mut request = call("/expenses/7:submit");
    request.body = Some(r#"{"sum":1.0}"#.parse().unwrap());
    request.headers.push(("If-Match".into(), "\"3\"".into()));
    let response = sender.send(request).await.unwrap();
    assert_eq!(
        (response.status, response.body.as_str()),
        (201, r#"{"id":7}"#)
    );

    let seen = seen.lock();
    assert_eq!(seen.len(), 2);
    for ((head, body), token) in seen.iter().zip(["Bearer old", "Bearer new"]) {
        let headers: &HeaderMap = &head.headers;
        assert_eq!(
            (head.uri.path(), body.as_str()),
            ("/v1/expenses/7:submit", r#"{"sum":1.0}"#)
        );
        assert_eq!(headers["authorization"], token);
        assert_eq!(headers["idempotency-key"], "key-1");
        assert_eq!(headers["if-match"], "\"3\"");
        assert_eq!(headers["content-type"], "application/json");
    }
}

#[tokio::test]
async fn every_status_is_an_answer_and_no_redirect_is_followed() {
    let (url, seen) = api().await;
    let sender = HttpCallSender::new(url).unwrap();
    for status in [307, 401, 409, 429, 503] {
        let response = sender.send(call(&format!("a?{status}"))).await.unwrap();
        assert_eq!(
            (response.status, response.retry_after),
            (status, Some(Duration::from_secs(3)))
        );
    }
    assert_eq!(seen.lock().len(), 5);
}

#[tokio::test]
async fn a_call_that_leaves_the_base_url_or_is_anothers_is_not_sent() {
    let (url, seen) = api().await;
    let with = |source: Arc<dyn TokenSource>| {
        HttpCallSender::builder(&url)
            .with_token_source(source)
            .build()
            .unwrap()
    };
    let sender = with(Arc::new(Token::new(token("ada"))));
    for path in [&format!("{url}/a"), "../admin", "a/%2e%2e/%2E./admin"] {
        assert_eq!(
            kind(sender.send(call(path)).await),
            ErrorKind::Invalid,
            "{path}"
        );
    }
    let mut bobs = call("a");
    bobs.user = Some("bob".into());
    assert_eq!(kind(sender.send(bobs.clone()).await), ErrorKind::WrongUser);
    let signed_out = with(Arc::new(|_| async { Ok(None) }));
    assert_eq!(
        kind(signed_out.send(bobs).await),
        ErrorKind::Unauthenticated
    );
    assert!(seen.lock().is_empty());
}

#[tokio::test]
async fn a_reply_that_is_lost_or_cut_is_unavailable() {
    for reply in ["", "HTTP/1.1 201 Created\r\ncontent-length: 8\r\n\r\n{\"id"] {
        let sender = HttpCallSender::new(canned(reply.into()).await).unwrap();
        assert_eq!(kind(sender.send(call("a")).await), ErrorKind::Unavailable);
    }
}
