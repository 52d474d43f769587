//! Calls to the application's own API, and the local ids in them.

use std::fmt;

use serde::{Deserialize, Serialize};
use synclane_core::{ConflictPolicy, OpId, Payload, Result};

use super::entry::EntryId;
use super::options::WriteOptions;

pub(crate) const LOCAL_ID_PREFIX: &str = "local-";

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
        Self(format!("{LOCAL_ID_PREFIX}{}", OpId::random()))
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
    pub(crate) stored: StoredCall,
    pub(crate) options: WriteOptions,
}

/// What the outbox keeps of a call besides its path.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StoredCall {
    pub(crate) method: String,
    pub(crate) headers: Vec<(String, String)>,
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
            options: WriteOptions::default(),
            stored: StoredCall {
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
