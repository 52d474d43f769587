//! How sync stands.

use std::fmt;

use serde::{Deserialize, Serialize};
use synclane_core::{Error, ErrorKind, Timestamp, Version};

/// How sync stands, for whichever process reads it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Status {
    /// What the engine is doing.
    pub connection: Connection,
    /// What last went wrong, until it goes right again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<Problem>,
    /// The entries that are not settled yet: waiting, in flight, or sent.
    pub pending: u64,
    /// Those of them that have been sent and have no answer yet.
    pub in_flight: u64,
    /// The entries that failed and wait for a decision.
    pub failed: u64,
    /// The entries that are in conflict, or held back by one, and wait for a decision.
    pub conflicts: u64,
    /// The records that the server has lost and this device keeps. See
    /// [`Replica::missing`](crate::Replica::missing).
    pub missing: u64,
    /// The realms that the user has gained or subscribed to, and whose records are yet to arrive.
    pub loading_realms: u64,
    /// Whether writes are refused because the outbox is at its limit.
    pub outbox_full: bool,
    /// The version up to which the server's log is in the replica.
    pub cursor: Version,
    /// The server's latest version when it was last heard from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub head: Option<Version>,
    /// The scan that is under way or due. A new replica has one until its first sync is complete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scan: Option<ScanProgress>,
    /// When a run last ended well.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub synced_at: Option<Timestamp>,
}

impl Status {
    /// How many versions the replica is known to be behind.
    pub fn lag(&self) -> u64 {
        self.head
            .map_or(0, |head| head.get().saturating_sub(self.cursor.get()))
    }

    /// Whether the replica has all that it knows the server to have, and nothing under way.
    /// That can be so while it is offline or has failed entries; an indicator wants [`summary`](Self::summary).
    pub fn is_synced(&self) -> bool {
        self.pending == 0 && self.scan.is_none() && self.loading_realms == 0 && self.lag() == 0
    }

    /// Whether entries wait for the application to retry, discard or resolve them.
    pub fn needs_decision(&self) -> bool {
        self.failed + self.conflicts > 0
    }
}

/// What the engine is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Connection {
    /// No engine is running.
    #[default]
    Disconnected,
    /// It is catching up, or doing a one-shot sync.
    Syncing,
    /// It sends writes at once and receives changes as they happen.
    Live,
    /// It cannot reach the provider, and keeps trying.
    Offline,
    /// It is not let in, or may not write, and keeps trying. No entry fails for that.
    Unauthorized,
    /// Something else is wrong, and it keeps trying.
    Failing,
    /// Another process has the job of syncing, but it has stopped running: it is
    /// suspended, or held in a debugger. Nothing syncs until it resumes or ends.
    Stalled,
}

impl Connection {
    pub(crate) fn after(error: &Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable => Self::Offline,
            ErrorKind::Unauthenticated | ErrorKind::Forbidden | ErrorKind::WrongUser => {
                Self::Unauthorized
            }
            _ => Self::Failing,
        }
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Disconnected => "disconnected",
            Self::Syncing => "syncing",
            Self::Live => "live",
            Self::Offline => "offline",
            Self::Unauthorized => "unauthorized",
            Self::Failing => "failing",
            Self::Stalled => "stalled",
        })
    }
}

/// An [`Error`] as it is kept and shown to other processes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// Its kind.
    pub kind: ErrorKind,
    /// Its message, with its causes.
    pub message: String,
}

impl Problem {
    pub(crate) fn stalled_leader() -> Self {
        let message =
            "the process that syncs this replica has stopped responding; resume it or end it";
        Self {
            kind: ErrorKind::Unavailable,
            message: message.into(),
        }
    }

    pub(crate) fn of(error: &Error) -> Self {
        Self {
            kind: error.kind(),
            message: format!("{error:#}"),
        }
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::new(problem.kind, problem.message)
    }
}

/// What the leader says of its connection.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ConnectionReport {
    pub(crate) connection: Connection,
    pub(crate) problem: Option<Problem>,
}

/// How far a scan has come. A scan reads the server's current records from the start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ScanProgress {
    /// Why there is one.
    pub reason: ScanReason,
    /// The changes read so far.
    pub changes: u64,
    /// The version that it has reached.
    pub cursor: Version,
    /// The version that it must reach, as far as known.
    pub head: Version,
}

/// Why a replica scans.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ScanReason {
    /// It is new. Records show as they arrive, so until the end a transaction may show in part.
    FirstSync,
    /// The server has compacted its log past the replica's cursor.
    Compacted,
    /// The server was restored from a backup, or replaced.
    Restored,
    /// It is to hold more than it did.
    FilterChanged,
    /// The application asked for a repair.
    Repair,
    /// The server has other rules for who may read what.
    RulesChanged,
}

/// A stretch of the engine's work: a one-shot sync, the catching up after a
/// reconnect, or a few busy seconds of a live connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Run {
    /// When it began.
    pub started_at: Timestamp,
    /// When it ended.
    pub ended_at: Timestamp,
    /// The entries that the server took or let lose, and the calls that were answered.
    pub pushed: u64,
    /// The changes that arrived, echoes of this device's own included.
    pub pulled: u64,
    /// What cut it short.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<Problem>,
}
