//! What happens in a replica, as it happens.

use std::time::Duration;

use synclane_core::{Error, Role, Version};

use super::entry::{Entry, EntryId};
use super::status::{Run, ScanProgress, ScanReason};

/// Something that this process did. The engine's events occur in the process that
/// leads; what all must know is in the [`Status`](crate::Status) and the [`Outbox`](crate::Outbox).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A write or a call entered the outbox, or folded into an entry there.
    #[non_exhaustive]
    Captured {
        /// Its entry.
        entry: EntryId,
    },
    /// A batch left.
    #[non_exhaustive]
    PushStarted {
        /// How many entries it has.
        entries: usize,
    },
    /// A batch was answered, or failed.
    #[non_exhaustive]
    PushFinished {
        /// How many entries it had.
        entries: usize,
        /// How many of them the server took or let lose.
        taken: u64,
    },
    /// Changes from the server are in the replica.
    #[non_exhaustive]
    PullApplied {
        /// How many.
        changes: usize,
        /// The cursor after them.
        cursor: Version,
    },
    /// A local value lost to another write, whole or in some fields.
    #[non_exhaustive]
    Lost {
        /// The entry, with the value.
        entry: Box<Entry>,
    },
    /// An entry is in conflict, and waits for a decision.
    #[non_exhaustive]
    Conflict {
        /// The entry.
        entry: Box<Entry>,
    },
    /// An entry failed, and waits for a decision.
    #[non_exhaustive]
    Failed {
        /// The entry, with the reason.
        entry: Box<Entry>,
    },
    /// Something will be tried again.
    #[non_exhaustive]
    Retry {
        /// The entry, or none for the connection.
        entry: Option<EntryId>,
        /// After how long.
        wait: Duration,
        /// Why.
        error: Error,
    },
    /// Background sync met an error. It carries on.
    #[non_exhaustive]
    Error {
        /// The error.
        error: Error,
    },
    /// A write was refused because the outbox is full.
    #[non_exhaustive]
    OutboxFull {
        /// How many entries it holds.
        limit: u64,
    },
    /// A scan read its first page.
    #[non_exhaustive]
    ScanStarted {
        /// Why there is one.
        reason: ScanReason,
    },
    /// A scan read a page.
    #[non_exhaustive]
    ScanProgressed {
        /// How far it has come.
        progress: ScanProgress,
    },
    /// A scan ended, and the replica shows its result.
    #[non_exhaustive]
    ScanFinished {
        /// How many changes it read.
        changes: u64,
    },
    /// The user gained a realm, lost it, or has another role in it. A realm that was gained
    /// has arrived by then. The first sync reports none.
    #[non_exhaustive]
    AccessChanged {
        /// The table of the realm's first record.
        table: String,
        /// The key of that record.
        key: String,
        /// The role now. None if the realm was lost or deleted.
        role: Option<Role>,
    },
    /// A run ended.
    #[non_exhaustive]
    Statistics {
        /// What it did.
        run: Run,
    },
    /// Events came faster than they were taken, and some were dropped.
    #[non_exhaustive]
    Missed {
        /// How many.
        events: u64,
    },
}

impl Event {
    /// The name of the variant in `snake_case`, for logs and metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Captured { .. } => "captured",
            Self::PushStarted { .. } => "push_started",
            Self::PushFinished { .. } => "push_finished",
            Self::PullApplied { .. } => "pull_applied",
            Self::Lost { .. } => "lost",
            Self::Conflict { .. } => "conflict",
            Self::Failed { .. } => "failed",
            Self::Retry { .. } => "retry",
            Self::Error { .. } => "error",
            Self::OutboxFull { .. } => "outbox_full",
            Self::ScanStarted { .. } => "scan_started",
            Self::ScanProgressed { .. } => "scan_progressed",
            Self::ScanFinished { .. } => "scan_finished",
            Self::AccessChanged { .. } => "access_changed",
            Self::Statistics { .. } => "statistics",
            Self::Missed { .. } => "missed",
        }
    }
}
