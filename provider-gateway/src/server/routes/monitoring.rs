//! `/healthz` and `/metrics`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;
use synclane_core::{Error, ErrorKind, Token};

use crate::server::auth::bearer;
use crate::server::body;
use crate::server::failure::Failure;
use crate::server::state::Shared;

pub(super) async fn healthz(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    if shared.closed.is_cancelled() {
        return Err(Failure::closing());
    }
    match shared.health.run(&*shared.provider).await {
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
        && !has_token(&headers, token)
    {
        return Err(Failure::new(
            ErrorKind::Unauthenticated,
            "this route needs the metrics token",
        ));
    }
    let health = shared.health.run(&*shared.provider).await;
    let kind = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    let text = shared.metrics.render(health.as_ref()).map_err(|cause| {
        Error::new(ErrorKind::Backend, "cannot encode the metrics").with_source(cause)
    })?;
    Ok((kind, text).into_response())
}

/// Compares in constant time, so that the response time does not reveal the token.
fn has_token(headers: &HeaderMap, token: &Token) -> bool {
    let given = bearer(headers).unwrap_or_default();
    given.as_bytes().ct_eq(token.secret().as_bytes()).into()
}
