//! Judging what came back. Nothing is believed because it came with a 200.

use std::time::{Duration, SystemTime};

use reqwest::StatusCode;
use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, OpId, Page, PushResponse, Result, Version};

use crate::wire::{self, ErrorBody};

/// No answer of the protocol comes near this size; it only bounds memory.
pub(super) const MAX_BYTES: usize = 1 << 30;
const MAX_MESSAGE_CHARS: usize = 500;
/// A wrong `Retry-After` must not stop a device for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn protocol(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Protocol, message)
}

/// Parses a body that should be `what`.
pub(super) fn parse<T: DeserializeOwned>(body: &[u8], what: &str) -> Result<T> {
    let foreign = || protocol(format!("the answer is not {what}"));
    // Checking the text once is faster than string by string.
    let text = std::str::from_utf8(body).map_err(|cause| foreign().with_source(cause))?;
    serde_json::from_str(text).map_err(|cause| match cause {
        // Where the end of the connection ends the body, this is how a cut shows.
        _ if cause.is_eof() && !text.is_empty() => {
            Error::new(ErrorKind::Unavailable, "the answer was cut short")
        }
        _ if text.trim_start().starts_with('<') => {
            foreign().with_source("it is a web page, perhaps of a captive portal")
        }
        _ => foreign().with_source(cause),
    })
}

/// The error for an answer whose status is no success.
pub(super) fn refusal(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Error {
    let stated = serde_json::from_slice::<ErrorBody>(body).map(|body| body.error_kind);
    let kind = match (stated, status.as_u16()) {
        (Ok(kind), _) if wire::status_of(kind) == Some(status) => kind,
        (_, 400 | 422) => ErrorKind::Invalid,
        (_, 401) => ErrorKind::Unauthenticated,
        // A page is a firewall's or a portal's word, and may be about one payload only.
        (_, 403) if !body.trim_ascii_start().starts_with(b"<") => ErrorKind::Forbidden,
        (_, 413) => ErrorKind::Oversized,
        (_, 429) => ErrorKind::RateLimited,
        (_, 500) => ErrorKind::Backend,
        // 511 is a captive portal that says so.
        (_, 501 | 505 | 511) => ErrorKind::Protocol,
        (_, 408 | 502..) => ErrorKind::Unavailable,
        _ => ErrorKind::Protocol,
    };
    let message = message(body).unwrap_or_else(|| match status.is_redirection() {
        true => format!("the server answered {status}, and redirects are not followed"),
        false => format!("the server answered {status}"),
    });
    let error = Error::new(kind, message);
    match retry_after(headers) {
        Some(wait) if error.is_retryable() => error.with_retry_after(wait),
        _ => error,
    }
}

/// The error that an `error` event tells of.
pub(super) fn stream_error(data: &[u8]) -> Error {
    let stated = serde_json::from_slice::<ErrorBody>(data).map(|body| body.error_kind);
    let kind = stated.ok().filter(|kind| wire::status_of(*kind).is_some());
    let message = message(data).unwrap_or_else(|| "the server ended the stream".into());
    Error::new(kind.unwrap_or(ErrorKind::Unavailable), message)
}

/// The message of an error body, made fit for a terminal and a log.
fn message(body: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Said {
        message: Option<String>,
        status_message: Option<String>,
    }

    let said: Said = serde_json::from_slice(body).ok()?;
    let mut texts = said.message.into_iter().chain(said.status_message);
    let text = texts.find(|text| !text.is_empty())?;
    let tame = |c: char| if c.is_control() { ' ' } else { c };
    Some(text.chars().take(MAX_MESSAGE_CHARS).map(tame).collect())
}

pub(super) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let wait = match text(RETRY_AFTER)?.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            // By the server's clock where it shows it, since a device's may be far off.
            let now = date(DATE).unwrap_or_else(SystemTime::now);
            date(RETRY_AFTER)?.duration_since(now).unwrap_or_default()
        }
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

/// Checks that `response` has one result for each of `sent`, in order.
pub(super) fn check_results(sent: &[OpId], response: &PushResponse) -> Result<()> {
    let answered = response.results.iter().map(|result| &result.op_id);
    match answered.eq(sent) {
        true => Ok(()),
        false => Err(protocol("the results do not match the operations sent")),
    }
}

/// Checks that `page` can be what follows `cursor`.
pub(super) fn check_page(cursor: Version, page: &Page) -> Result<()> {
    let mut last = cursor;
    for change in &page.changes {
        if change.version <= last {
            let version = change.version;
            return Err(protocol(format!(
                "a page has version {version} after {last}"
            )));
        }
        last = change.version;
    }
    let next = page.next_cursor;
    if next < last {
        return Err(protocol(format!("a page ends at {next}, before {last}")));
    }
    if page.has_more && next == cursor {
        return Err(protocol("a page has more but its cursor did not move"));
    }
    Ok(())
}
