//! The result of comparing a replica with its provider.

use serde::Serialize;
use synclane_core::Payload;

/// How the confirmed records of a replica compare with its provider's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Verification {
    /// How many records are the same on both sides.
    pub matching: u64,
    /// How many differ only because one side has changed since the other was read.
    /// A sync brings those.
    pub behind: u64,
    /// How many differ although they should not.
    pub differing: u64,
    /// The first thousand of those, by table and key.
    pub differences: Vec<Difference>,
    /// Whether the server has been restored from a backup since the last sync.
    pub restored: bool,
}

impl Verification {
    /// Whether nothing differs that should not.
    pub fn is_sound(&self) -> bool {
        self.differing == 0
    }
}

/// A record on which a replica and its provider disagree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// The record's table.
    pub table: String,
    /// The record's key.
    pub key: String,
    /// What the replica takes to be confirmed; none for no record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<Payload>,
    /// What the provider has; none for no record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote: Option<Payload>,
}
