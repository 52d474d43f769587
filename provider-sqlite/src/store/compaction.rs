//! The steps of a compaction (P15).

use rusqlite::Connection;
use synclane_core::{Compacted, RetentionPolicy, Timestamp, Version, WorkspaceId};

use super::index::{Hasher, KEYS};
use super::log::text;
use super::workspace::{Workspace, version_at};
use super::{access, devices, receipts, tail};
use crate::error::DbResult;

/// The most that one step removes.
pub(crate) const STEP_ROWS: usize = 500;
const STEP_BYTES: i64 = 4 << 20;

/// One compaction of one workspace.
#[derive(Clone, Debug)]
pub(crate) struct CompactionRun {
    name: WorkspaceId,
    policy: RetentionPolicy,
    now: Timestamp,
    /// The horizon to reach.
    goal: Version,
    /// Changes up to this version are too old to be kept for any device.
    overdue: Version,
    /// Receipts and commits below this version are old enough to go.
    expired: Version,
}

/// Superseded changes and tombstones to remove in one transaction.
#[derive(Debug)]
pub(crate) struct Step {
    /// Ascending, so that a tombstone never goes before what it deleted.
    versions: Vec<Version>,
    is_last: bool,
}

impl Step {
    /// Where the next step starts, if there is one.
    pub(crate) fn resume_after(&self) -> Option<Version> {
        self.versions.last().copied().filter(|_| !self.is_last)
    }
}

impl CompactionRun {
    pub(crate) fn plan(
        db: &Connection,
        name: &WorkspaceId,
        policy: RetentionPolicy,
        now: Timestamp,
    ) -> DbResult<Self> {
        let workspace = Workspace::load(db, name)?;
        let aged = workspace.last_version_by(db, policy.change_cutoff(now))?;
        let overdue = workspace.last_version_by(db, policy.device_cutoff(now))?;
        let cursors = devices::cursors(db, name)?;
        Ok(Self {
            name: name.clone(),
            policy,
            now,
            goal: policy.next_horizon(now, workspace.horizon, aged, overdue, cursors),
            overdue,
            expired: workspace.last_version_by(db, policy.receipt_cutoff(now))?,
        })
    }

    /// Finds what can go after `after`. The first step starts at zero and not at the
    /// horizon, since what was the latest change then may be superseded by now.
    pub(crate) fn step(&self, db: &Connection, after: Version) -> DbResult<Step> {
        let workspace = Workspace::load(db, &self.name)?;
        let mut statement = db.prepare_cached(
            "SELECT log.position, coalesce(octet_length(payload), 0)
             FROM log LEFT JOIN records USING (position)
             WHERE log.position > ? AND log.position <= ?
               AND (records.position IS NULL OR payload IS NULL)
             ORDER BY log.position",
        )?;
        let mut rows =
            statement.query([workspace.position(after), workspace.position(self.goal)])?;
        let (mut versions, mut bytes) = (Vec::new(), 0);
        let is_last = loop {
            let Some(row) = rows.next()? else { break true };
            if versions.len() >= STEP_ROWS || bytes >= STEP_BYTES {
                break false;
            }
            versions.push(version_at(row.get(0)?));
            bytes += row.get::<_, i64>(1)?;
        };
        Ok(Step { versions, is_last })
    }

    /// Removes what `step` found and moves the horizon past it. The search ran on an
    /// older snapshot, so the devices and each row are checked again.
    pub(crate) fn remove(&self, db: &Connection, step: &Step) -> DbResult<Compacted> {
        let workspace = Workspace::load(db, &self.name)?;
        let reached = step
            .resume_after()
            .unwrap_or(self.goal)
            .min(workspace.head());
        let cursors = devices::cursors(db, &self.name)?;
        let mut done = Compacted::default();
        done.horizon =
            (self.policy).next_horizon(self.now, workspace.horizon, reached, self.overdue, cursors);
        if done.horizon > workspace.horizon {
            db.prepare_cached("UPDATE workspaces SET horizon = ? WHERE id = ?")?
                .execute([done.horizon.to_i64(), workspace.id])?;
        }

        let hasher = Hasher::load(db)?;
        let versions = &step.versions[..step.versions.partition_point(|v| *v <= done.horizon)];
        // A tail is rebuilt from the log, which must therefore be whole there.
        if versions
            .last()
            .is_some_and(|last| *last > workspace.indexed)
        {
            tail::index(db, &workspace, hasher)?;
        }
        let mut inspect = db.prepare_cached(
            "SELECT table_name, key, records.position IS NOT NULL, payload IS NULL
             FROM log LEFT JOIN records USING (position) WHERE log.position = ?",
        )?;
        let mut delete_change = db.prepare_cached("DELETE FROM log WHERE position = ?")?;
        let mut delete_record = db.prepare_cached("DELETE FROM records WHERE position = ?")?;
        let mut tombstones = Vec::new();
        for &version in versions {
            let position = workspace.position(version);
            let (hash, is_latest, is_tombstone) = match inspect.query([position])?.next()? {
                Some(row) => (
                    hasher.key(text(row, 0)?, text(row, 1)?),
                    row.get(2)?,
                    row.get(3)?,
                ),
                None => continue,
            };
            match (is_latest, is_tombstone) {
                (true, false) => continue,
                (true, true) => {
                    delete_record.execute([position])?;
                    tombstones.push((hash, version));
                    done.removed_tombstones += 1;
                }
                (false, _) => done.removed_changes += 1,
            }
            receipts::detach(db, position)?;
            delete_change.execute([position])?;
        }
        KEYS.delete(db, workspace.id, tombstones)?;
        Ok(done)
    }

    /// Removes some of the expired receipts, commits and lost roles, and says whether that was all.
    pub(crate) fn expire(&self, db: &Connection) -> DbResult<bool> {
        let workspace = Workspace::load(db, &self.name)?;
        // The commit at the horizon stays, so that cursors below it still get a checkpoint.
        let expired = self.expired.min(workspace.horizon);
        let limit = STEP_ROWS as u32;
        let receipts = receipts::expire(db, &workspace, expired, limit)?;
        let commits = db
            .prepare_cached(
                "DELETE FROM commits WHERE position IN (
                     SELECT position FROM commits WHERE position >= ? AND position < ?
                     ORDER BY position LIMIT ?
                 )",
            )?
            .execute([workspace.start(), workspace.position(expired), limit.into()])?;
        let roles = access::expire(db, &workspace, limit)?;
        Ok(receipts.max(commits).max(roles) < STEP_ROWS)
    }
}
