//! What a caller is told when something goes wrong.

use std::time::Duration;

use axum::Json;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use synclane_core::{Error, ErrorKind};

use crate::wire::{self, ErrorBody};

pub(super) const INTERNAL: &str = "the server failed; its log has the cause";

/// An error as the caller may see it.
#[derive(Debug)]
pub(super) struct Failure {
    status: StatusCode,
    pub(super) body: ErrorBody,
    retry_after: Option<Duration>,
}

impl Failure {
    /// A failure whose message is safe to show to the caller, whatever its kind.
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            status: wire::status_of(kind).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
            body: ErrorBody {
                message: message.into(),
                error_code: kind.code(),
                error_kind: kind,
            },
            retry_after: None,
        }
    }

    pub(super) fn with_status(mut self, status: StatusCode) -> Self {
        self.status = status;
        self
    }

    pub(super) fn closing() -> Self {
        Self::new(ErrorKind::Unavailable, "the server is shutting down")
    }

    /// Like `from`, for an error that has been logged already.
    pub(super) fn without_logging(error: &Error) -> Self {
        let mut failure = match error.kind() {
            kind if is_for_caller(kind) => Self::new(kind, error.message()),
            ErrorKind::Unavailable | ErrorKind::Closed | ErrorKind::Protocol => {
                Self::new(ErrorKind::Unavailable, "the backend is unavailable")
            }
            _ => Self::new(ErrorKind::Backend, INTERNAL),
        };
        failure.retry_after = error.retry_after();
        failure
    }
}

/// Whether an error of this kind is about the request, and not about the server.
fn is_for_caller(kind: ErrorKind) -> bool {
    kind == ErrorKind::Unsupported
        || wire::status_of(kind).is_some_and(|status| status.is_client_error())
}

pub(super) fn log(error: &Error) {
    let cause = format!("{error:#}");
    match error.kind() {
        kind if is_for_caller(kind) => tracing::debug!(?kind, ?cause, "refused"),
        ErrorKind::Unavailable => tracing::warn!(?cause, "the backend is unavailable"),
        kind => tracing::error!(?kind, ?cause, "the backend failed"),
    }
}

/// Adapts an error of the provider. If the backend refuses the gateway's own credentials,
/// the caller must not get a 401, because a new token would not help.
pub(super) fn from_backend(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Unauthenticated => {
            Error::new(ErrorKind::Unavailable, "the backend refuses the gateway").with_source(error)
        }
        _ => error,
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        log(&error);
        Self::without_logging(&error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.body)).into_response();
        let headers = response.headers_mut();
        if self.retry_after.is_some() || self.status == StatusCode::TOO_MANY_REQUESTS {
            let seconds = self.retry_after.unwrap_or_default().as_secs_f64().ceil();
            headers.insert(RETRY_AFTER, (seconds as u64).max(1).into());
        }
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
