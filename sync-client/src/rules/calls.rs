//! Builds the request for a queued call, and reads the API's answer.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use synclane_core::{CallRequest, CallResponse, Error, ErrorKind, Fields, Payload, Result, UserId};

use super::entry::OutboxEntry;
use crate::model::call::{LOCAL_ID_PREFIX as PREFIX, StoredCall};

const LOCAL_ID_LEN: usize = PREFIX.len() + uuid::fmt::Hyphenated::LENGTH;

/// All but the characters that a URL never gives a meaning.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub(crate) fn stored(entry: &OutboxEntry) -> Result<StoredCall> {
    let damaged = || Error::new(ErrorKind::Storage, "a queued call is damaged");
    entry.write.payload().ok_or_else(damaged)?.decode()
}

/// The request, still with its local ids.
pub(crate) fn request(entry: &OutboxEntry, user: Option<UserId>) -> Result<CallRequest> {
    let (call, write) = (stored(entry)?, &entry.write);
    let mut request = CallRequest::new(call.method, &write.key.key, write.revision.op_id.clone());
    (request.headers, request.body, request.user) = (call.headers, call.body, user);
    request
        .headers
        .retain(|(name, _)| !(entry.details.forced && is_if_match(name)));
    Ok(request)
}

pub(crate) fn is_if_match(header: &str) -> bool {
    header.eq_ignore_ascii_case("if-match")
}

/// The local ids in `text`.
pub(crate) fn local_ids(text: &str) -> impl Iterator<Item = &str> {
    let candidates = text
        .match_indices(PREFIX)
        .filter_map(|(at, _)| text.get(at..at + LOCAL_ID_LEN));
    candidates.filter(|id| uuid::Uuid::try_parse(&id[PREFIX.len()..]).is_ok())
}

/// Puts the server's ids into the path and the body. A string that is nothing but
/// a local id becomes the id as the server gave it, so a number stays a number.
pub(crate) fn fill_in(
    request: &mut CallRequest,
    remote: impl Fn(&str) -> Result<Option<Payload>>,
) -> Result<()> {
    for local in local_ids(&request.path.clone()) {
        if let Some(id) = remote(local)? {
            let text = id.decode::<String>().unwrap_or_else(|_| id.to_string());
            request.path = request
                .path
                .replace(local, &utf8_percent_encode(&text, RESERVED).to_string());
        }
    }
    let Some(body) = &request.body else {
        return Ok(());
    };
    let mut text = body.to_string();
    for local in local_ids(body.as_str()) {
        if let Some(id) = remote(local)? {
            text = replace_in_json(&text, local, id.as_str());
        }
    }
    request.body = Some(Payload::parse(&text)?);
    Ok(())
}

fn replace_in_json(json: &str, local: &str, id: &str) -> String {
    let within_string = id
        .strip_prefix('"')
        .and_then(|id| id.strip_suffix('"'))
        .unwrap_or(id);
    let (mut filled, mut rest) = (String::new(), json);
    while let Some((before, after)) = rest.split_once(local) {
        let opening = before
            .strip_suffix('"')
            .filter(|before| !before.ends_with('\\'));
        let closing = after
            .strip_prefix('"')
            .filter(|after| !after.trim_start().starts_with(':'));
        rest = match opening.zip(closing) {
            Some((before, after)) => {
                filled.extend([before, id]);
                after
            }
            None => {
                filled.extend([before, within_string]);
                after
            }
        };
    }
    filled + rest
}

/// The JSON text of the string or number at `pointer` in `json`.
pub(crate) fn id_at<'a>(json: &'a str, pointer: &str) -> Option<&'a str> {
    let mut value = serde_json::from_str::<&serde_json::value::RawValue>(json)
        .ok()?
        .get();
    if !pointer.is_empty() {
        for step in pointer.strip_prefix('/')?.split('/') {
            value = match serde_json::from_str::<Vec<&serde_json::value::RawValue>>(value) {
                Ok(elements) => elements.get(step.parse::<usize>().ok()?)?.get(),
                Err(_) => {
                    let name = step.replace("~1", "/").replace("~0", "~");
                    serde_json::from_str::<Fields<'a>>(value).ok()?.get(&name)?
                }
            };
        }
    }
    value
        .starts_with(|c: char| c == '"' || c == '-' || c.is_ascii_digit())
        .then_some(value)
}

/// What an answer means for its call.
pub(crate) enum Verdict {
    Done,
    Conflict,
    Error(Error),
}

pub(crate) fn classify(response: &CallResponse) -> Verdict {
    let start = response.body.trim_start().get(..5).unwrap_or_default();
    let is_web_page = ["<!doc", "<html"]
        .iter()
        .any(|tag| start.eq_ignore_ascii_case(tag));
    let kind = match response.status {
        // A captive portal answers everything with a page.
        200..=299 if is_web_page => ErrorKind::Protocol,
        200..=299 => return Verdict::Done,
        409 | 412 => return Verdict::Conflict,
        401 => ErrorKind::Unauthenticated,
        403 => ErrorKind::Forbidden,
        404 | 410 => ErrorKind::NotFound,
        413 => ErrorKind::Oversized,
        429 => ErrorKind::RateLimited,
        408 | 425 | 502..=504 | 511 => ErrorKind::Unavailable,
        400..=499 => ErrorKind::Invalid,
        _ => ErrorKind::Backend,
    };
    let excerpt = &response.body[..response.body.floor_char_boundary(200)];
    let error = Error::new(
        kind,
        format!("the API answered {}: {excerpt:?}", response.status),
    );
    Verdict::Error(
        match response.retry_after.filter(|_| error.is_retryable()) {
            Some(wait) => error.with_retry_after(wait),
            None => error,
        },
    )
}

#[cfg(test)]
mod tests {
    use synclane_core::OpId;

    use super::*;
    use crate::model::call::LocalId;

    #[test]
    fn a_servers_id_stays_text_wherever_it_goes() {
        let local = LocalId::random();
        let mut request = CallRequest::new("PUT", format!("/a/{local}?b={local}"), OpId::random());
        let body = format!(r#"{{"id":"{local}","see":"at {local}","{local}":1}}"#);
        request.body = Some(body.parse().unwrap());

        let mut numbered = request.clone();
        fill_in(&mut numbered, |_| Ok(Some("9007199254740993".parse()?))).unwrap();
        assert_eq!(numbered.path, "/a/9007199254740993?b=9007199254740993");
        assert_eq!(
            numbered.body.unwrap().as_str(),
            r#"{"id":9007199254740993,"see":"at 9007199254740993","9007199254740993":1}"#
        );

        fill_in(&mut request, |_| Ok(Some(r#""x/\"y\"""#.parse()?))).unwrap();
        assert_eq!(request.path, "/a/x%2F%22y%22?b=x%2F%22y%22");
        assert_eq!(
            request.body.unwrap().as_str(),
            r#"{"id":"x/\"y\"","see":"at x/\"y\"","x/\"y\"":1}"#
        );
    }

    #[test]
    fn pointers_find_strings_and_numbers_only() {
        let json = r#"{"data": [{"a/b": 1.0, "id": "x", "none": null}]}"#;
        assert_eq!(id_at(json, "/data/0/a~1b"), Some("1.0"));
        assert_eq!(id_at(json, "/data/0/id"), Some("\"x\""));
        for pointer in ["/data/0/none", "/data/1", "/data", "id"] {
            assert_eq!(id_at(json, pointer), None, "{pointer}");
        }
    }
}
