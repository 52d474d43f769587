//! Records that the server has lost, and what to do about a server that has lost them all.

use serde::{Deserialize, Serialize};
use synclane_core::{Payload, Timestamp};

/// How to go on when the server is not the one that the replica has synced with.
/// See [`Replica::accept_new_server`](crate::Replica::accept_new_server).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NewServer {
    /// Show what the server has. This device's other records are kept as
    /// [missing](crate::Replica::missing).
    TakeItsState,
    /// Send this device's records to the server. Where both have a key, this device's
    /// record replaces the server's. Records that only the server has stay.
    Refill,
}

/// A record as this device last had it, before the server lost it or went back to an
/// older version of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct MissingRecord {
    /// The record's table.
    pub table: String,
    /// The record's key.
    pub key: String,
    /// The record as this device had it.
    pub payload: Payload,
    /// What the server has now, if it has a record under the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub theirs: Option<Payload>,
    /// When the device found that it is missing.
    pub found_at: Timestamp,
}
