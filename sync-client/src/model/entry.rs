//! An entry of the outbox, as the application sees it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use synclane_core::{
    Delta, Error, ErrorCode, ErrorKind, GroupId, OpId, Payload, Result, Timestamp, Version,
};

/// Numbers a replica's outbox entries in the order in which they were written.
///
/// An entry that [puts a missing record back](crate::MissingRecords::put_back) has a negative
/// number, because it goes before the edits that were made to that record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct EntryId(pub(crate) i64);

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for EntryId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse().map(Self).map_err(|_| {
            Error::new(
                ErrorKind::Invalid,
                format!("{text:?} is no entry id; those are numbers"),
            )
        })
    }
}

/// Where an entry stands. The first five are *open*; the rest are history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EntryState {
    /// It waits to be sent.
    Pending,
    /// It has been sent, and there is no answer yet.
    InFlight,
    /// The server has answered, and the replica's cursor has yet to pass it.
    Sent,
    /// It was refused or kept failing. It is rolled back until it is retried or discarded.
    Failed,
    /// It was contested under the `manual` policy. It is rolled back until it is resolved.
    Conflict,
    /// The server has it, except for any [`lost_fields`](Entry::lost_fields).
    Confirmed,
    /// It lost to another write.
    Superseded,
    /// The application gave it up.
    Discarded,
    /// It created a record that was deleted again before either was sent.
    Cancelled,
}

impl EntryState {
    /// In the order of their stored codes.
    pub(crate) const ALL: [Self; 9] = [
        Self::Pending,
        Self::InFlight,
        Self::Sent,
        Self::Failed,
        Self::Conflict,
        Self::Confirmed,
        Self::Superseded,
        Self::Discarded,
        Self::Cancelled,
    ];

    /// The name that JSON uses.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::InFlight => "in_flight",
            Self::Sent => "sent",
            Self::Failed => "failed",
            Self::Conflict => "conflict",
            Self::Confirmed => "confirmed",
            Self::Superseded => "superseded",
            Self::Discarded => "discarded",
            Self::Cancelled => "cancelled",
        }
    }

    /// Whether the engine is still working on it.
    pub const fn is_underway(self) -> bool {
        matches!(self, Self::Pending | Self::InFlight | Self::Sent)
    }

    /// Whether it waits for the application to decide.
    pub const fn needs_decision(self) -> bool {
        matches!(self, Self::Failed | Self::Conflict)
    }

    pub(crate) const fn is_open(self) -> bool {
        self.is_underway() || self.needs_decision()
    }

    /// Whether the server has yet to take it or let it lose.
    pub(crate) const fn is_unanswered(self) -> bool {
        self.is_open() && !matches!(self, Self::Sent)
    }

    /// The number under which it is stored.
    pub(crate) const fn code(self) -> u8 {
        self as u8
    }
}

impl fmt::Display for EntryState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// What an entry does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "operation", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Writes a whole record.
    #[non_exhaustive]
    Put {
        /// The record's table.
        table: String,
        /// The record's key.
        key: String,
        /// The record.
        payload: Payload,
    },
    /// Sets and removes fields.
    #[non_exhaustive]
    Patch {
        /// The record's table.
        table: String,
        /// The record's key.
        key: String,
        /// The fields to set, as the application wrote them.
        payload: Payload,
        /// The fields to remove.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        unset: Vec<String>,
        /// For those that are counters and sets, the differences that are sent in their place.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        deltas: BTreeMap<String, Delta>,
    },
    /// Deletes a record.
    #[non_exhaustive]
    Delete {
        /// The record's table.
        table: String,
        /// The record's key.
        key: String,
    },
    /// Calls the application's API. Its headers are not shown: they may hold secrets.
    #[non_exhaustive]
    Call {
        /// The HTTP method.
        method: String,
        /// The path, with local ids as they were written.
        path: String,
        /// The body, with local ids as they were written.
        #[serde(skip_serializing_if = "Option::is_none")]
        body: Option<Payload>,
    },
}

/// A write or a call, with all that has become of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Entry {
    /// Its number.
    pub id: EntryId,
    /// Where it stands.
    pub state: EntryState,
    /// What it does, with the values that were written.
    #[serde(flatten)]
    pub action: Action,
    /// Its idempotency key.
    pub op_id: OpId,
    /// The transaction that it is part of.
    #[serde(rename = "groupId", skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupId>,
    /// Whether it waits for the server to take another entry.
    pub blocked: bool,
    /// How often the server has erred on it. Being offline does not count.
    pub attempts: u32,
    /// When it will be tried again, if it is backing off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_at: Option<Timestamp>,
    /// What last went wrong, or why it lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The same, for programs.
    #[serde(rename = "errorCode", skip_serializing_if = "Option::is_none")]
    pub code: Option<ErrorCode>,
    /// The fields of a patch that lost or are contested.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lost_fields: Vec<String>,
    /// Where it lost, the record that the server had instead, unless that was deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub theirs: Option<Payload>,
    /// The version that the server logged it as.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    /// For a call, the last answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response: Option<Response>,
    /// When it was written.
    pub created_at: Timestamp,
    /// When it became history.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub settled_at: Option<Timestamp>,
}

/// What the application's API answered to a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// The first 64 KiB of the body.
    pub body: String,
}

impl Entry {
    /// Whether any of what was written lost to another write.
    pub fn has_lost(&self) -> bool {
        self.state == EntryState::Superseded
            || (self.state == EntryState::Confirmed && !self.lost_fields.is_empty())
    }
}
