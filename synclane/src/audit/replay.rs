//! Feeds a recording into a backend.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Serialize;
use synclane_core::{
    Change, Error, ErrorKind, PullRequest, Result, Schema, Scope, SyncProvider, Version,
    WorkspaceId,
};
use tracing::Instrument;

use super::files::{Batch, Lines, daily_files, failed};
use super::mirror::{Mirror, units};
use super::{blocking, next_page, rules};

/// Feeds the files of a [`Recorder`](super::Recorder) into a backend, each change under
/// its own stamp and operation id.
///
/// An empty backend comes to the recorded state, and one restored from a backup gets
/// what it lacks. What the backend has already, or has something newer than, changes
/// nothing, so a replay can be repeated. Open the backend with no schema: the recording
/// has the cascades already.
///
/// A recording does not hold the access rules. If its records are in realms, first give the
/// backend the rules, through its [`RuleStore`](synclane_core::RuleStore).
#[derive(Clone, Debug)]
#[must_use]
pub struct Replay {
    paths: Vec<PathBuf>,
    workspace: Option<WorkspaceId>,
}

/// What a [`Replay`] did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Replayed {
    /// The changes that the backend lacked.
    pub applied: u64,
    /// The changes that it had already.
    pub known: u64,
    /// The changes that lost to something newer.
    pub superseded: u64,
    /// The changes that were left out because the backend has compacted past their
    /// versions. It may have forgotten them, and what deleted or replaced them.
    pub compacted: u64,
    /// The files whose last line was cut short, as by a crash, and was left out.
    pub torn: Vec<PathBuf>,
    /// The stretches of the logs that the files do not have.
    pub gaps: Vec<Gap>,
}

/// Versions that are missing from a recording: those of a file that was not given, or
/// those that were compacted before they were recorded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Gap {
    /// Whose they are.
    #[serde(rename = "workspaceId")]
    pub workspace: WorkspaceId,
    /// The first of them.
    pub first: Version,
    /// The last of them.
    pub last: Version,
}

impl Replay {
    /// Replays these files in this order. A folder stands for its daily files.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            paths: paths.into_iter().map(Into::into).collect(),
            workspace: None,
        }
    }

    /// Leaves out all other workspaces.
    pub fn with_workspace(mut self, workspace: impl Into<WorkspaceId>) -> Self {
        self.workspace = Some(workspace.into());
        self
    }

    /// Replays to the end. It stops at a damaged line, and at a change that is refused.
    pub async fn run(&self, target: &dyn SyncProvider) -> Result<Replayed> {
        self.run_with_progress(target, |_, _| {}).await
    }

    /// Like [`run`](Self::run), and tells `progress` how many bytes are read, of how many.
    pub async fn run_with_progress(
        &self,
        target: &dyn SyncProvider,
        progress: impl FnMut(u64, u64) + Send,
    ) -> Result<Replayed> {
        let span = tracing::info_span!("replay");
        let (access_rules, mut written) = (rules::of(target, "target").await?, BTreeSet::new());
        let replaying = self.replay(target, &access_rules, &mut written, progress);
        let mut outcome = replaying.instrument(span).await;
        // Also after a failure, or what was replayed until then would be hidden from every user.
        for workspace in &written {
            let reindexed = rules::reindex(&access_rules, target, workspace).await;
            outcome = outcome.and_then(|replayed| reindexed.map(|()| replayed));
        }
        outcome
    }

    async fn replay(
        &self,
        target: &dyn SyncProvider,
        access_rules: &Schema,
        written: &mut BTreeSet<WorkspaceId>,
        mut progress: impl FnMut(u64, u64) + Send,
    ) -> Result<Replayed> {
        let paths = self.paths.clone();
        let (files, total) = blocking(move || expand(paths)).await?;
        let info = target.info().await?;
        let mut mirrors = BTreeMap::new();
        let (mut replayed, mut done) = (Replayed::default(), 0);
        for path in files {
            let opened = path.clone();
            let mut lines = blocking(move || Lines::open(&opened)).await?;
            loop {
                let batches;
                (batches, lines) = blocking(move || Ok((read_some(&mut lines)?, lines))).await?;
                if batches.is_empty() {
                    break;
                }
                for batch in batches {
                    if (self.workspace.as_ref()).is_some_and(|only| *only != batch.workspace) {
                        continue;
                    }
                    check_stays_private(&batch, access_rules)?;
                    let (mirror, cursor, target_horizon) = match mirrors
                        .entry(batch.workspace.clone())
                    {
                        Entry::Occupied(known) => known.into_mut(),
                        Entry::Vacant(new) => {
                            written.insert(new.key().clone());
                            let mirror = Mirror::open(target, &info, new.key()).await?;
                            let first = PullRequest::new(Scope::new(new.key()), Version::ZERO);
                            let page = next_page(target, &mut first.with_limit(1)).await?;
                            new.insert((mirror, Version::ZERO, page.horizon.unwrap_or_default()))
                        }
                    };
                    replayed
                        .gaps
                        .extend(gap_at(&batch, *cursor, mirror.horizon));
                    mirror.matches_source &= batch.after == *cursor;
                    mirror.horizon = batch.horizon;
                    *cursor = batch.cursor;
                    let old = batch
                        .changes
                        .partition_point(|change| change.version <= *target_horizon);
                    replayed.compacted += old as u64;
                    for unit in units(&batch.changes[old..]) {
                        mirror.send(unit).await?;
                    }
                }
                for (mirror, ..) in mirrors.values_mut() {
                    mirror.flush().await?;
                }
                progress(done + lines.offset, total);
            }
            done += lines.offset;
            replayed.torn.extend(lines.is_torn.then_some(path));
        }
        for (mirror, ..) in mirrors.values() {
            replayed.applied += mirror.counts.applied;
            replayed.known += mirror.counts.known;
            replayed.superseded += mirror.counts.superseded;
        }
        Ok(replayed)
    }
}

/// Refuses to put records that were in realms where every member would read them.
fn check_stays_private(batch: &Batch, access_rules: &Schema) -> Result<()> {
    if access_rules.has_realms() || batch.changes.iter().all(|change| change.realm.is_none()) {
        return Ok(());
    }
    let message = format!(
        "the recording of {:?} has records in realms, and the target has no realms; store the \
         access rules first with `synclane rules --set`",
        batch.workspace
    );
    Err(Error::new(ErrorKind::Invalid, message))
}

/// The versions that are missing before `batch`. The previous batch ended at `cursor`,
/// when the log was compacted up to `horizon`.
fn gap_at(batch: &Batch, cursor: Version, horizon: Version) -> Option<Gap> {
    // Deletes are missed if compaction gets to them before the recorder does.
    let was_overtaken = !batch.after.is_zero() && batch.horizon > horizon.max(batch.after);
    let (known, last) = match was_overtaken {
        true => (cursor.min(batch.after), batch.horizon),
        false => (cursor, batch.after),
    };
    (last > known).then(|| Gap {
        workspace: batch.workspace.clone(),
        first: known.next(),
        last,
    })
}

/// Reads a few megabytes of batches, so that small ones can share a push.
fn read_some(lines: &mut Lines) -> Result<Vec<Batch>> {
    let (mut batches, enough) = (Vec::new(), lines.offset + (4 << 20));
    while lines.offset < enough {
        match lines.next::<Vec<Change>>()? {
            Some(batch) => batches.push(batch),
            None => break,
        }
    }
    Ok(batches)
}

/// Replaces each folder in `paths` with its daily files, and adds up the sizes of all files.
fn expand(paths: Vec<PathBuf>) -> Result<(Vec<PathBuf>, u64)> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path);
            continue;
        }
        let daily = daily_files(&path)?;
        if daily.is_empty() {
            let message = format!("{} has no .jsonl files", path.display());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        files.extend(daily);
    }
    let size = |path: &PathBuf| Ok(path.metadata().map_err(failed(path))?.len());
    let total = files.iter().map(size).sum::<Result<u64>>()?;
    Ok((files, total))
}
