//! Tokens checked against published keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::http::StatusCode;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use parking_lot::Mutex;
use serde_json::{Value, json};
use synclane_gateway::*;

use crate::support::*;

/// An identity provider. With no keys it is down.
#[derive(Default)]
struct Publisher {
    keys: Mutex<Vec<Value>>,
    fetches: AtomicUsize,
}

async fn start(keys: Vec<Value>, lifetime: Duration) -> (Arc<Publisher>, Server) {
    let publisher = Arc::new(Publisher::default());
    *publisher.keys.lock() = keys;
    let state = publisher.clone();
    let serve = async move || {
        state.fetches.fetch_add(1, SeqCst);
        match &state.keys.lock()[..] {
            [] => Err(StatusCode::BAD_GATEWAY),
            keys => Ok(json!({ "keys": keys }).to_string()),
        }
    };
    let url = host(axum::Router::new().fallback(serve)).await;
    let jwt = Jwt::jwks(url).unwrap().with_key_lifetime(lifetime);
    (
        publisher,
        Server::start(Auth::jwt(jwt), |builder| builder).await,
    )
}

/// The Ed25519 key whose seed is 32 times `id`, in PKCS #8.
fn private(id: u8) -> EncodingKey {
    let head = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    EncodingKey::from_ed_der(&[&head[..], &[id; 32]].concat())
}

fn published(key: &EncodingKey, algorithm: Algorithm, id: u8) -> Value {
    let mut jwk = Jwk::from_encoding_key(key, algorithm).unwrap();
    jwk.common.key_id = Some(id.to_string());
    json!(jwk)
}

fn public(id: u8) -> Value {
    published(&private(id), Algorithm::EdDSA, id)
}

async fn status_with(server: &Server, key: &EncodingKey, algorithm: Algorithm, id: u8) -> u16 {
    let mut header = Header::new(algorithm);
    header.kid = Some(id.to_string());
    let claims = json!({ "sub": "ada", "exp": in_seconds(600) });
    let token = jsonwebtoken::encode(&header, &claims, key).unwrap();
    ask(server.get("/api/sync/info").bearer_auth(token)).await.0
}

async fn status(server: &Server, id: u8) -> u16 {
    status_with(server, &private(id), Algorithm::EdDSA, id).await
}

#[tokio::test]
async fn keys_are_cached_and_a_rotation_is_picked_up_at_once() {
    let (publisher, server) = start(vec![json!({ "kty": "unheard of" }), public(1)], HOUR).await;
    assert_eq!(
        [status(&server, 1).await, status(&server, 1).await],
        [200; 2]
    );
    assert_eq!(publisher.fetches.load(SeqCst), 1);

    *publisher.keys.lock() = vec![public(2)];
    assert_eq!(status(&server, 2).await, 200);
    assert_eq!(status(&server, 1).await, 401);
}

#[tokio::test]
async fn a_withdrawn_key_stops_counting_but_an_outage_locks_nobody_out() {
    let (publisher, server) = start(vec![public(1), public(2)], BRIEF).await;
    assert_eq!(status(&server, 1).await, 200);
    *publisher.keys.lock() = vec![public(2)];
    until(async || status(&server, 1).await == 401).await;

    publisher.keys.lock().clear();
    let fetches = publisher.fetches.load(SeqCst);
    until(async || {
        assert_eq!(status(&server, 2).await, 200);
        publisher.fetches.load(SeqCst) > fetches
    })
    .await;
    assert_eq!(status(&server, 3).await, 503, "the token may well be good");
}

#[tokio::test]
async fn many_tokens_of_unknown_keys_share_their_fetches() {
    let (publisher, server) = start(vec![public(1)], HOUR).await;
    let statuses = futures_util::future::join_all((2..42).map(|id| status(&server, id))).await;
    assert_eq!(statuses, [401; 40]);
    assert!(publisher.fetches.load(SeqCst) < 10);
}

#[tokio::test]
async fn a_token_cannot_choose_its_algorithm_or_borrow_a_key_id() {
    let shared = EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    let stub = json!({ "kty": "OKP", "crv": "Ed25519", "x": "AAAA", "kid": "3" });
    let keys = vec![public(1), published(&shared, Algorithm::HS256, 2), stub];
    let (_, server) = start(keys, HOUR).await;
    assert_eq!(
        status_with(&server, &private(9), Algorithm::EdDSA, 1).await,
        401
    );
    assert_eq!(
        status_with(&server, &shared, Algorithm::HS256, 1).await,
        401
    );
    assert_eq!(
        status_with(&server, &shared, Algorithm::HS256, 2).await,
        401
    );
    assert_eq!(status(&server, 3).await, 401);
}

#[tokio::test]
async fn rsa_and_elliptic_curve_tokens_of_another_library_are_accepted() {
    let sample: Value = serde_json::from_str(include_str!("key_sets.json")).unwrap();
    let (_, server) = start(sample["keys"].as_array().unwrap().clone(), HOUR).await;
    for token in sample["tokens"].as_array().unwrap() {
        let info = server.get("/api/sync/info");
        let (_, answer) = ask(info.bearer_auth(token.as_str().unwrap())).await;
        assert_eq!(answer["userId"], "ada", "{token}: {answer}");
    }
}
