//! Calls to the application's own API, and the local ids in them.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};
use synclane_core::{CallRequest, ConflictPolicy, Fields, OpId, Payload, Result, UserId};

use crate::EntryId;
use crate::outbox::Item;
use crate::outbox::capture::Options;
use crate::store::Db;

const PREFIX: &str = "local-";
const LOCAL_ID_LEN: usize = PREFIX.len() + uuid::fmt::Hyphenated::LENGTH;

/// Stands in for an id that the server has yet to assign.
///
/// Write it into the paths and bodies of later calls: they wait for the call that
/// [creates](Call::creating) it, and go out with the server's id in its place.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LocalId(String);

impl LocalId {
    /// A new id: `local-` and a UUID.
    pub fn random() -> Self {
        Self(format!("{PREFIX}{}", OpId::random()))
    }

    /// The text of this id.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for LocalId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A request to the application's REST API, for [`Replica::call`](crate::Replica::call)
/// to queue. Every attempt carries the same `Idempotency-Key`.
///
/// ```
/// use serde_json::json;
/// use synclane_client::{Call, LocalId, Replica};
///
/// # async fn example(replica: Replica) -> synclane_core::Result<()> {
/// let expense = LocalId::random();
/// let create = Call::new("POST", "/expenses").with_json(&json!({"cents": 1250}))?;
/// replica.call(create.creating(&expense, "/id")).await?;
/// replica.call(Call::new("POST", format!("/expenses/{expense}/submit"))).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Call {
    pub(crate) path: String,
    pub(crate) stored: Stored,
    pub(crate) options: Options,
}

/// What the outbox keeps of a call besides its path.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub(crate) method: String,
    headers: Vec<(String, String)>,
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "any_json"
    )]
    pub(crate) body: Option<Payload>,
    /// A local id, and the JSON pointer to its value in the answer.
    pub(crate) creates: Option<(LocalId, String)>,
}

/// Keeps a body of `null` apart from no body.
fn any_json<'de, D: serde::Deserializer<'de>>(json: D) -> Result<Option<Payload>, D::Error> {
    Payload::deserialize(json).map(Some)
}

impl Call {
    /// A request with no body. The path is relative to the sender's base URL; an
    /// absolute one is refused when the call is queued.
    pub fn new(method: &str, path: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            options: Options::default(),
            stored: Stored {
                method: method.to_ascii_uppercase(),
                headers: Vec::new(),
                body: None,
                creates: None,
            },
        }
    }

    /// Sets the JSON body.
    pub fn with_json<T: Serialize + ?Sized>(mut self, body: &T) -> Result<Self> {
        self.stored.body = Some(Payload::encode(body)?);
        Ok(self)
    }

    /// Adds a header. It is stored with the entry, so leave credentials to the sender.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.stored.headers.push((name.into(), value.into()));
        self
    }

    /// Says that the answer has the server's id for `local` at a JSON pointer such as `/id`.
    #[must_use]
    pub fn creating(mut self, local: &LocalId, pointer: impl Into<String>) -> Self {
        self.stored.creates = Some((local.clone(), pointer.into()));
        self
    }

    /// Says what follows a 409 or 412. `server_wins` drops the call; `client_wins`
    /// and `lww` send it again without `If-Match`; `manual`, the default, has it
    /// wait to be [retried](crate::Outbox::retry) that way or discarded.
    #[must_use]
    pub fn with_policy(mut self, policy: ConflictPolicy) -> Self {
        self.options.policy = Some(policy);
        self
    }

    /// Higher leaves the outbox first.
    #[must_use]
    pub fn with_priority(mut self, priority: i32) -> Self {
        self.options.priority = Some(priority);
        self
    }

    /// Holds the call back until the server has settled these entries.
    #[must_use]
    pub fn after(mut self, entries: impl IntoIterator<Item = EntryId>) -> Self {
        self.options.after.extend(entries);
        self
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call")
            .field("method", &self.stored.method)
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}

impl Stored {
    pub(crate) fn is_conditional(&self) -> bool {
        self.headers.iter().any(|(name, _)| is_if_match(name))
    }

    pub(crate) fn request(&self, item: &Item, user: Option<UserId>) -> CallRequest {
        let mut request = CallRequest::new(&self.method, &item.key.key, item.op_id.clone());
        request.headers.clone_from(&self.headers);
        request
            .headers
            .retain(|(name, _)| !(item.note.forced && is_if_match(name)));
        (request.body, request.user) = (self.body.clone(), user);
        request
    }
}

fn is_if_match(header: &str) -> bool {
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
    remote: impl Fn(&str) -> Db<Option<Payload>>,
) -> Db<()> {
    for local in local_ids(&request.path.clone()) {
        if let Some(id) = remote(local)? {
            let text = id.decode::<String>().unwrap_or_else(|_| id.to_string());
            request.path = request.path.replace(local, &percent_encode(&text));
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

fn percent_encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            true => encoded.push(byte.into()),
            false => drop(write!(encoded, "%{byte:02X}")),
        }
        encoded
    })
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

#[cfg(test)]
mod tests {
    use super::*;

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
