//! The routes for those who run the gateway.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use synclane_core::{ErrorKind, Health, SyncProvider};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::auth::bearer;
use super::body;
use super::failure::Failure;
use super::gateway::Shared;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Asks the backend how it is, once at a time however many ask: anybody may.
#[derive(Debug, Default)]
pub(super) struct Probe(Mutex<Option<(Instant, Option<Health>)>>);

impl Probe {
    /// The backend's health, or none if it has none.
    async fn ask(&self, provider: &dyn SyncProvider) -> Option<Health> {
        let asked = Instant::now();
        let mut last = self.0.lock().await;
        if let Some((answered, health)) = &*last
            && *answered > asked
        {
            return health.clone();
        }
        let health = match tokio::time::timeout(TIMEOUT, provider.health()).await {
            Ok(health) => health.map_err(|error| format!("{error:#}")),
            Err(_) => Err("it did not answer in time".into()),
        };
        let health = health.inspect_err(|cause| tracing::warn!(?cause, "the backend is unhealthy"));
        last.insert((Instant::now(), health.ok())).1.clone()
    }
}

pub(super) async fn healthz(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    if shared.closed.is_cancelled() {
        return Err(Failure::closing());
    }
    match shared.probe.ask(&*shared.provider).await {
        Some(_) => body::reply(&headers, serde_json::json!({ "ok": true }), 0, None).await,
        None => Err(Failure::new(
            ErrorKind::Unavailable,
            "the backend is unavailable",
        )),
    }
}

pub(super) async fn metrics(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    if let Some(token) = &shared.settings.metrics_token
        && !is_same(token.secret(), bearer(&headers).unwrap_or_default())
    {
        return Err(Failure::new(
            ErrorKind::Unauthenticated,
            "this route needs the metrics token",
        ));
    }
    let health = shared.probe.ask(&*shared.provider).await;
    let kind = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    Ok((kind, shared.metrics.render(health.as_ref())).into_response())
}

/// Compares in a time that does not tell where the texts differ.
fn is_same(secret: &str, guess: &str) -> bool {
    let pairs = secret.bytes().zip(guess.bytes());
    let difference = pairs.fold(0, |sum, (a, b)| std::hint::black_box(sum | (a ^ b)));
    difference == 0 && secret.len() == guess.len()
}
