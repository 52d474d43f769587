use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{Result, Timestamp, Version, WorkspaceId};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Removes history that no device needs any more (P15).
#[async_trait]
pub trait Compaction: Send + Sync {
    /// The workspaces that have a log.
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>>;

    /// Removes superseded changes and tombstones up to the version that
    /// [`RetentionPolicy::next_horizon`] allows.
    ///
    /// It works in steps short enough not to hold up writers, and each step moves
    /// the horizon in the same transaction. The horizon never moves back, and a
    /// live record's latest change is never removed.
    async fn compact(&self, workspace: &WorkspaceId, policy: &RetentionPolicy)
    -> Result<Compacted>;
}

/// How much history to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RetentionPolicy {
    /// Changes younger than this stay. 30 days by default.
    pub retention: Duration,
    /// A device that reported its cursor within this time holds the horizon at
    /// that cursor, but keeps no change that is itself older than this. 90 days by default.
    pub device_expiry: Duration,
    /// How long the ids of operations and commits outlive their compacted changes,
    /// counted from the commit. For this long a repeated operation is known as one
    /// (P3) and a checkpoint can be checked (P16). A year by default.
    pub receipt_retention: Duration,
}

impl Default for RetentionPolicy {
    fn default() -> Self {
        Self {
            retention: DAY * 30,
            device_expiry: DAY * 90,
            receipt_retention: DAY * 365,
        }
    }
}

impl RetentionPolicy {
    /// Sets how long changes stay.
    #[must_use]
    pub fn with_retention(mut self, retention: Duration) -> Self {
        self.retention = retention;
        self
    }

    /// Sets how long a silent device is waited for.
    #[must_use]
    pub fn with_device_expiry(mut self, device_expiry: Duration) -> Self {
        self.device_expiry = device_expiry;
        self
    }

    /// Sets how long the ids of operations and commits stay.
    #[must_use]
    pub fn with_receipt_retention(mut self, receipt_retention: Duration) -> Self {
        self.receipt_retention = receipt_retention;
        self
    }

    /// Commits made at or before this time are old enough to compact.
    pub fn change_cutoff(&self, now: Timestamp) -> Timestamp {
        now.minus(self.retention)
    }

    /// Devices last seen at or before this time are no longer waited for.
    pub fn device_cutoff(&self, now: Timestamp) -> Timestamp {
        now.minus(self.device_expiry)
    }

    /// Receipts and commits made at or before this time may go, if they are
    /// wholly below the horizon.
    pub fn receipt_cutoff(&self, now: Timestamp) -> Timestamp {
        now.minus(self.receipt_retention.max(self.retention))
    }

    /// How far compaction may go. `aged` is the last version up to which every
    /// commit is past the [`change_cutoff`](Self::change_cutoff); `devices` are the
    /// reported cursors, each with the time of its report.
    pub fn horizon(
        &self,
        now: Timestamp,
        aged: Version,
        devices: impl IntoIterator<Item = (Version, Timestamp)>,
    ) -> Version {
        let cutoff = self.device_cutoff(now);
        let awaited = devices.into_iter().filter(|(_, seen)| *seen > cutoff);
        awaited.map(|(cursor, _)| cursor).fold(aged, Version::min)
    }

    /// Where the horizon moves from `current`. Unlike [`horizon`](Self::horizon), this lets
    /// no device hold compaction back for ever by reporting an old cursor again and again.
    ///
    /// `aged` and `devices` are as for `horizon`. `overdue` is the last version up to which
    /// every commit is past the [`device_cutoff`](Self::device_cutoff): a device that has not
    /// read those changes is as far behind as one that has expired. A device whose cursor is
    /// below the horizon has to scan in any case, so it is not waited for either.
    pub fn next_horizon(
        &self,
        now: Timestamp,
        current: Version,
        aged: Version,
        overdue: Version,
        devices: impl IntoIterator<Item = (Version, Timestamp)>,
    ) -> Version {
        let least = current.max(aged.min(overdue));
        let following = devices.into_iter().filter(|(cursor, _)| *cursor >= least);
        least.max(self.horizon(now, aged, following))
    }
}

/// What one compaction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Compacted {
    /// The horizon afterwards.
    pub horizon: Version,
    /// The superseded changes that went.
    pub removed_changes: u64,
    /// The tombstones that went.
    pub removed_tombstones: u64,
    /// The server did not say what it removed, as is usual for one that has only the
    /// base protocol. The other members are then zero, and mean nothing.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub counts_unknown: bool,
}
