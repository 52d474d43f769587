//! Moves a workspace to another backend.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use serde::Serialize;
use synclane_core::{
    Capability, Change, Error, ErrorKind, PullRequest, Result, RetentionPolicy, Scope,
    SyncProvider, Version, WorkspaceId,
};
use tracing::Instrument;

use super::field_hashes::hash;
use super::mirror::{FILLER, Mirror, units};
use super::{next_page, rules};

/// Copies a workspace from one backend to another: its log, with every version, stamp,
/// operation id, project, group, user and tombstone, its members, and the access rules.
///
/// A device that is then pointed at the target recognises it as a copy, because its log
/// has changes that the device knows. The device reads the workspace again, and its queued
/// writes are judged as the source would have judged them. It does not send confirmed
/// writes again: records that the copy lacks are kept on the device as missing records.
///
/// The target's workspace must be empty, or hold an earlier copy and nothing else, which
/// is then continued. So a busy workspace can be copied once while it is in use, and once
/// more after writes have stopped. Open the target with no schema: the log has the
/// cascades already.
///
/// Access rules hold for a whole backend. So a target that has other rules is refused, and so is
/// one that has none and holds other workspaces. With rules, both providers must be the backends
/// themselves, and not gateways.
///
/// Commit times, device cursors, the lists of replaced writes and the ids of compacted
/// operations are not carried over. Of a repeated member name, only the last is copied.
#[derive(Clone, Debug)]
#[must_use]
pub struct WorkspaceCopy {
    workspace: WorkspaceId,
}

/// What a [`WorkspaceCopy`] did, or has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Copied {
    /// The changes that this run copied.
    pub changes: u64,
    /// The members that were copied.
    pub members: u64,
    /// The version that the copy has reached.
    pub cursor: Version,
    /// The source's latest version.
    pub head: Version,
    /// The version up to which the source's log was compacted.
    pub horizon: Version,
}

impl WorkspaceCopy {
    /// A copy of `workspace`, under the same name.
    pub fn new(workspace: impl Into<WorkspaceId>) -> Self {
        Self {
            workspace: workspace.into(),
        }
    }

    /// Copies until the target has all that the source has.
    pub async fn run(
        &self,
        source: &dyn SyncProvider,
        target: &dyn SyncProvider,
    ) -> Result<Copied> {
        self.run_with_progress(source, target, |_| {}).await
    }

    /// Like [`run`](Self::run), and tells `progress` after each page.
    pub async fn run_with_progress(
        &self,
        source: &dyn SyncProvider,
        target: &dyn SyncProvider,
        progress: impl FnMut(&Copied) + Send,
    ) -> Result<Copied> {
        let span = tracing::info_span!("copy", workspace = ?self.workspace);
        self.copy(source, target, progress).instrument(span).await
    }

    async fn copy(
        &self,
        source: &dyn SyncProvider,
        target: &dyn SyncProvider,
        mut progress: impl FnMut(&Copied) + Send,
    ) -> Result<Copied> {
        let info = target.info().await?;
        let access_rules = rules::of(source, "source").await?;
        let logs_only_winners = source.info().await?.has(Capability::Patch);
        let mut mirror = Mirror::open(target, &info, &self.workspace).await?;
        let mut request = self.first_request();
        let mut page = next_page(source, &mut request).await?;
        let horizon = page.horizon.unwrap_or_default();
        if !page.has_more && page.next_cursor.is_zero() {
            let message = format!("the source has no workspace {:?}", self.workspace);
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        if !mirror.start.is_zero() {
            self.check_earlier_copy(source, target, &mut mirror).await?;
            request = self.first_request();
            request.cursor = mirror.start;
            page = next_page(source, &mut request).await?;
        }
        rules::carry(&access_rules, target, &self.workspace).await?;

        let mut numbering = Numbering {
            reached: mirror.start,
            horizon: Some(horizon).filter(|horizon| !horizon.is_zero() && *horizon >= mirror.start),
            table: "synclane_gap".into(),
            workspace: &self.workspace,
            target,
        };
        let mut copied = Copied {
            horizon,
            cursor: mirror.start,
            ..Copied::default()
        };
        loop {
            mirror.horizon = page.horizon.unwrap_or_default();
            if mirror.horizon > horizon.max(copied.cursor) {
                let message = "the source was compacted past the copy, which may have missed \
                               deletes; turn compaction off, and copy to an empty target";
                return Err(Error::new(ErrorKind::Invalid, message));
            }
            for unit in units(&page.changes) {
                numbering.send(&mut mirror, unit).await?;
            }
            numbering.reach(&mut mirror, page.next_cursor).await?;
            mirror.flush().await?;
            if logs_only_winners && mirror.counts.superseded > 0 {
                let message = "the target has records that are newer than the source's; \
                               copy to an empty backend that nothing else writes to";
                return Err(Error::new(ErrorKind::Invalid, message));
            }
            // Servers of the base protocol also log writes that lost, which took no version.
            mirror
                .fill(&numbering.table, mirror.head, page.next_cursor)
                .await?;
            mirror.flush().await?;

            copied.changes = mirror.counts.applied + mirror.counts.known;
            copied.cursor = page.next_cursor;
            copied.head = page.head.unwrap_or(page.next_cursor);
            progress(&copied);
            if !page.has_more {
                break;
            }
            page = next_page(source, &mut request).await?;
        }
        if mirror.head != copied.cursor {
            let (ours, theirs) = (mirror.head, copied.cursor);
            let message = format!(
                "the target is at version {ours} and the source at {theirs}: something else \
                 wrote to the target, or its schema deleted records that the source has"
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        // The source may have got rules while it was read.
        let access_rules = rules::of(source, "source").await?;
        rules::carry(&access_rules, target, &self.workspace).await?;
        rules::reindex(&access_rules, target, &self.workspace).await?;
        copied.members = self.copy_members(source, target).await?;
        Ok(copied)
    }

    fn first_request(&self) -> PullRequest {
        PullRequest::new(Scope::new(&self.workspace), Version::ZERO).with_limit(5000)
    }

    /// Refuses a target whose log is not the start of the source's.
    async fn check_earlier_copy(
        &self,
        source: &dyn SyncProvider,
        target: &dyn SyncProvider,
        mirror: &mut Mirror<'_>,
    ) -> Result<()> {
        let end = mirror.start;
        let identity = |change: &Change| hash((&change.table, &change.key, &change.stamp.op_id));
        let mut unmatched = HashMap::new();
        let (_, target_horizon) = self
            .read(target, end, |change| {
                if change.stamp.device.as_str() != FILLER {
                    unmatched.insert(identity(change), (change.version, change.stamp.clock));
                    mirror.remember(change);
                    mirror.is_repeat(change);
                }
            })
            .await?;
        let (mut matched, mut is_lacking) = (0_u64, false);
        let (reached, horizon) = self
            .read(source, end, |change| {
                let is_repeat = mirror.is_repeat(change);
                let found = unmatched.remove(&identity(change));
                matched += u64::from(found.is_some());
                match found {
                    Some((_, clock)) if clock > change.stamp.clock => {
                        mirror.remember_raised_clock(change, clock)
                    }
                    Some(_) => mirror.remember(change),
                    None if is_repeat || change.stamp.device.as_str() == FILLER => {}
                    None => is_lacking |= change.version > target_horizon,
                }
            })
            .await?;
        // The source may have compacted since, but not what the target has yet to see.
        let is_compacted =
            |(version, _): &(Version, u64)| matched > 0 && *version <= horizon && horizon <= end;
        if reached >= end && !is_lacking && unmatched.values().all(is_compacted) {
            return Ok(());
        }
        let message = format!(
            "the target already has a workspace {:?}, and it is no copy that can be \
             continued; copy to an empty backend",
            self.workspace
        );
        Err(Error::new(ErrorKind::Invalid, message))
    }

    /// Reads a log up to `end`, and gives the cursor that it came to and its horizon.
    async fn read(
        &self,
        provider: &dyn SyncProvider,
        end: Version,
        mut visit: impl FnMut(&Change),
    ) -> Result<(Version, Version)> {
        let mut request = self.first_request();
        loop {
            let page = next_page(provider, &mut request).await?;
            let changes = page.changes.iter().filter(|change| change.version <= end);
            changes.for_each(&mut visit);
            if !page.has_more || page.next_cursor >= end {
                return Ok((page.next_cursor, page.horizon.unwrap_or_default()));
            }
        }
    }

    async fn copy_members(
        &self,
        source: &dyn SyncProvider,
        target: &dyn SyncProvider,
    ) -> Result<u64> {
        let (Some(source), Some(target)) = (source.membership(), target.membership()) else {
            return Ok(0);
        };
        let members = source.members(&self.workspace).await?;
        // A source that was emptied of members after a move must not lock everyone out.
        if members.is_empty() {
            return Ok(0);
        }
        let staying: HashSet<_> = members.iter().map(|member| &member.user).collect();
        for member in target.members(&self.workspace).await? {
            if !staying.contains(&member.user) {
                target.remove_member(&self.workspace, &member.user).await?;
            }
        }
        for member in &members {
            target
                .set_member(&self.workspace, &member.user, member.role)
                .await?;
        }
        Ok(members.len() as u64)
    }
}

/// Gives each change the version that it has in the source, since the writes that
/// devices have queued name the versions that they saw.
struct Numbering<'a> {
    reached: Version,
    /// The source's horizon, until the target has the same.
    horizon: Option<Version>,
    /// A table that the target accepts, for the filler deletes.
    table: String,
    workspace: &'a WorkspaceId,
    target: &'a dyn SyncProvider,
}

impl Numbering<'_> {
    async fn send(&mut self, mirror: &mut Mirror<'_>, unit: &[Change]) -> Result<()> {
        // Compaction can leave gaps inside a group too.
        for run in unit.chunk_by(|a, b| a.version.next() == b.version) {
            self.table.clone_from(&run[0].table);
            self.reach(mirror, run[0].version.previous()).await?;
            mirror.send(run).await?;
            self.reached = run[run.len() - 1].version;
        }
        Ok(())
    }

    /// Fills the gap up to `version`. At the source's horizon the target is compacted
    /// too, which removes the fillers.
    async fn reach(&mut self, mirror: &mut Mirror<'_>, version: Version) -> Result<()> {
        if let Some(horizon) = self.horizon.take_if(|horizon| *horizon <= version) {
            mirror.fill(&self.table, self.reached, horizon).await?;
            mirror.flush().await?;
            // Where a group lies across the horizon, its tombstones must stay.
            if let Some(compaction) = self.target.compaction().filter(|_| mirror.head == horizon) {
                let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
                if let Err(error) = compaction.compact(self.workspace, &policy).await {
                    tracing::warn!("the fillers stay until the target is compacted: {error:#}");
                }
            }
            self.reached = self.reached.max(horizon);
        }
        mirror.fill(&self.table, self.reached, version).await?;
        self.reached = self.reached.max(version);
        Ok(())
    }
}
