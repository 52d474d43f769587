//! Conflicts that wait for the application.

use serde::Serialize;
use synclane_core::{Payload, Result};

use super::entry::EntryId;

/// Local writes to one record that were contested under the `manual` policy.
///
/// Until it is [resolved](crate::Replica::resolve), the replica shows `theirs`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Conflict {
    /// The record's table.
    pub table: String,
    /// The record's key.
    pub key: String,
    /// The contested entries, oldest first.
    pub entries: Vec<EntryId>,
    /// The record as it was before them; none if it was created here.
    pub base: Option<Payload>,
    /// The record as they left it; none if they deleted it.
    pub mine: Option<Payload>,
    /// The record as the server has it; none if it is deleted there.
    pub theirs: Option<Payload>,
    /// Each field that either side changed, by name.
    pub fields: Vec<FieldConflict>,
}

/// One field of a [`Conflict`]. A value is none where the field is absent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FieldConflict {
    /// The field's name.
    pub name: String,
    /// Its value before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base: Option<Payload>,
    /// Its value here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mine: Option<Payload>,
    /// Its value on the server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub theirs: Option<Payload>,
    /// Whether both sides changed it, to different values.
    pub contested: bool,
}

/// How to settle a [`Conflict`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// Send the local writes again, over the server's record.
    Mine,
    /// Drop the local writes. The rest of their transactions goes on without them.
    Theirs,
    /// Make this the record.
    Merged(Payload),
}

impl Resolution {
    /// Make `value` the record.
    pub fn merged<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Payload::encode(value).map(Self::Merged)
    }
}
