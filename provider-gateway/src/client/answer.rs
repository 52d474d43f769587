//! Checks successful answers. A status of 200 proves nothing: a captive portal sends it too.

use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, OpId, Page, PushResponse, Result, Version};

/// No answer of the protocol comes near this size; it only bounds memory.
pub(super) const MAX_BYTES: usize = 1 << 30;

pub(super) fn protocol(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Protocol, message)
}

/// Parses a body that should be `what`.
pub(super) fn parse<T: DeserializeOwned>(body: &[u8], what: &str) -> Result<T> {
    let foreign = || protocol(format!("the answer is not {what}"));
    // Checking the text once is faster than string by string.
    let text = std::str::from_utf8(body).map_err(|cause| foreign().with_source(cause))?;
    serde_json::from_str(text).map_err(|cause| match cause {
        // A body without a stated length ends with the connection, so a break shows only here.
        _ if cause.is_eof() && !text.is_empty() => {
            Error::new(ErrorKind::Unavailable, "the answer was cut short")
        }
        _ if text.trim_start().starts_with('<') => {
            foreign().with_source("it is a web page, perhaps of a captive portal")
        }
        _ => foreign().with_source(cause),
    })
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
