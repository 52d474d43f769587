//! Turns an HTTP error into an [`Error`].
//!
//! A device gives up on a write when the server calls it invalid or too large, or keeps
//! failing on it. Proxies and firewalls use the same statuses for reasons of their own.
//! So a status has its meaning in the protocol only if the body shows that the sync
//! server wrote the answer. Any other answer becomes an error that is retried.

use std::time::Duration;

use http::StatusCode;
use http::header::{DATE, HeaderMap, RETRY_AFTER};
use serde::Deserialize;
use synclane_core::{Error, ErrorCode, ErrorKind};

use super::time;
use crate::wire::{self, ErrorBody};

const MAX_MESSAGE_CHARS: usize = 500;
/// A wrong `Retry-After` must not stop a device for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

/// The error for an answer whose status is not a success. `is_base` says that the
/// server is known to have only the base protocol.
pub(super) fn from_answer(
    status: StatusCode,
    headers: &HeaderMap,
    body: &[u8],
    is_base: bool,
) -> Error {
    let own_kind = stated_kind(status, body).or_else(|| {
        let is_own = has_only_a_code(status, body) || is_base && is_base_error(status, body);
        kind_of_status(status).filter(|_| is_own)
    });
    let error = match own_kind {
        Some(kind) => {
            let fallback = || format!("the server answered {status}");
            Error::new(kind, message(body).unwrap_or_else(fallback))
        }
        None => foreign(status, body),
    };
    match retry_after(headers) {
        Some(wait) if error.is_retryable() => error.with_retry_after(wait),
        _ => error,
    }
}

/// The `errorKind` of a gateway's error body, if it fits the status.
fn stated_kind(status: StatusCode, body: &[u8]) -> Option<ErrorKind> {
    let kind = serde_json::from_slice::<ErrorBody>(body).ok()?.error_kind;
    (wire::status_of(kind) == Some(status)).then_some(kind)
}

/// Whether `body` is the protocol's error without the optional `errorKind`. Other products
/// have an `errorCode` too, so it must fit the status, and no other member may be there.
fn has_only_a_code(status: StatusCode, body: &[u8]) -> bool {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Body {
        #[serde(rename = "message")]
        _message: String,
        // Not an `ErrorCode`, which reads every unknown code as `SERVER_ERROR`.
        error_code: String,
    }

    let stated = serde_json::from_slice::<Body>(body).ok();
    let stated = stated.and_then(|body| body.error_code.parse::<ErrorCode>().ok());
    stated.is_some() && stated == kind_of_status(status).map(ErrorKind::code)
}

/// Whether `body` is an error as OR3 Chat's web framework writes it.
fn is_base_error(status: StatusCode, body: &[u8]) -> bool {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Body {
        status_code: u16,
        #[serde(rename = "statusMessage")]
        _status_message: String,
    }

    serde_json::from_slice::<Body>(body).is_ok_and(|body| body.status_code == status.as_u16())
}

/// What a status means when the sync server sent it without an `errorKind`.
fn kind_of_status(status: StatusCode) -> Option<ErrorKind> {
    Some(match status.as_u16() {
        400 | 422 => ErrorKind::Invalid,
        401 => ErrorKind::Unauthenticated,
        403 => ErrorKind::Forbidden,
        408 | 503 => ErrorKind::Unavailable,
        413 => ErrorKind::Oversized,
        429 => ErrorKind::RateLimited,
        500 => ErrorKind::Backend,
        _ => return None,
    })
}

/// The error for an answer that may be anybody's.
fn foreign(status: StatusCode, body: &[u8]) -> Error {
    let kind = match status.as_u16() {
        // A fresh token, a smaller batch or a pause helps, whoever asks for it.
        401 => ErrorKind::Unauthenticated,
        413 => ErrorKind::Oversized,
        429 => ErrorKind::RateLimited,
        // 511 is what a captive portal answers.
        501 | 505 | 511 => ErrorKind::Protocol,
        408 | 500.. => ErrorKind::Unavailable,
        _ => ErrorKind::Protocol,
    };
    let answered = format!("the server or a proxy answered {status}");
    let text = match message(body) {
        Some(message) => format!("{answered}: {message}"),
        None if status.is_redirection() => format!("{answered}, and redirects are not followed"),
        None => answered,
    };
    Error::new(kind, text).with_retryable(true)
}

/// The error in the data of a stream's `error` event.
pub(super) fn from_event(data: &[u8]) -> Error {
    let stated = serde_json::from_slice::<ErrorBody>(data).map(|body| body.error_kind);
    let kind = stated.ok().filter(|kind| wire::status_of(*kind).is_some());
    let message = message(data).unwrap_or_else(|| "the server ended the stream".into());
    Error::new(kind.unwrap_or(ErrorKind::Unavailable), message)
}

/// The message of an error body, shortened and without control characters, so that it is
/// safe in a terminal and a log.
fn message(body: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Body {
        message: Option<String>,
        status_message: Option<String>,
    }

    let body: Body = serde_json::from_slice(body).ok()?;
    let mut texts = body.message.into_iter().chain(body.status_message);
    let text = texts.find(|text| !text.is_empty())?;
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    Some(
        text.chars()
            .take(MAX_MESSAGE_CHARS)
            .map(printable)
            .collect(),
    )
}

/// The wait that a `Retry-After` header asks for, in seconds or as a date.
pub(super) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let wait = match text(RETRY_AFTER)?.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            // The server's clock is preferred, because a device's may be far off.
            let now = date(DATE).unwrap_or_else(time::wall_clock);
            date(RETRY_AFTER)?.duration_since(now).unwrap_or_default()
        }
    };
    Some(wait.min(MAX_RETRY_AFTER))
}
