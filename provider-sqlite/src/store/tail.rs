//! The end of a log that is not in the indexes yet.
//!
//! Keys and operation ids are scattered, so indexing them at once would dirty two
//! pages for every operation. They are indexed in bulk instead, when the tail has
//! grown long, and until then are found through memory. That memory is only a
//! cache: the log has all that it takes to rebuild it.

use std::collections::{BTreeSet, HashMap};

use rusqlite::Connection;
use synclane_core::Version;
use synclane_core::storage::Commit;

use super::index::{Entry, Hasher, KEYS, OPS};
use super::log::text;
use super::workspace::{Workspace, version_at};
use crate::error::DbResult;

/// A tail may grow to a quarter of its log, within these bounds. The upper one
/// bounds how long indexing it holds up writers.
const SHORTEST: u64 = 256;
const LONGEST: u64 = 32_768;

/// How many tails, and how many of their entries, are kept in memory.
const CACHED_TAILS: usize = 4096;
const CACHED_ENTRIES: usize = 1_000_000;

#[derive(Default)]
pub(super) struct Tails {
    by_workspace: HashMap<i64, Tail>,
    entries: usize,
}

impl Tails {
    /// The tail of `workspace` as the file has it now. It is out of the cache until
    /// it is [kept](Self::keep), so a failure cannot leave half an update behind.
    pub(super) fn take(
        &mut self,
        db: &Connection,
        workspace: &Workspace,
        hasher: Hasher,
    ) -> DbResult<Tail> {
        let mut tail = self.remove(workspace.id);
        // A rollback or a restore gives out the same versions again, but never the
        // same commit id.
        let is_prefix = match tail.last_commit {
            Some(commit) if tail.indexed == workspace.indexed => {
                workspace.commit_at(db, commit.last)? == Some(commit)
            }
            _ => false,
        };
        if !is_prefix {
            tail = Tail::default();
        }
        let known = tail
            .last_commit
            .map_or(workspace.indexed, |commit| commit.last);
        if known < workspace.head() {
            let (keys, ops) = read(db, workspace, hasher, known)?;
            tail.keys.extend(keys);
            tail.ops.extend(ops);
        }
        Ok(tail)
    }

    /// Keeps `tail`, which must reach the head of `workspace`, or indexes it if it is long.
    pub(super) fn keep(
        &mut self,
        db: &Connection,
        workspace: &Workspace,
        hasher: Hasher,
        mut tail: Tail,
    ) -> DbResult<()> {
        let head = workspace.head().get();
        if head.saturating_sub(workspace.indexed.get()) >= (head / 4).clamp(SHORTEST, LONGEST) {
            return index(db, workspace, hasher);
        }
        while (self.by_workspace.len() >= CACHED_TAILS || self.entries >= CACHED_ENTRIES)
            && let Some(&any) = self.by_workspace.keys().next()
        {
            self.remove(any);
        }
        (tail.indexed, tail.last_commit) = (workspace.indexed, workspace.last_commit);
        self.entries += tail.keys.len() + tail.ops.len();
        self.by_workspace.insert(workspace.id, tail);
        Ok(())
    }

    fn remove(&mut self, workspace: i64) -> Tail {
        let tail = self.by_workspace.remove(&workspace).unwrap_or_default();
        self.entries -= tail.keys.len() + tail.ops.len();
        tail
    }
}

/// The index entries of the changes after `indexed`, up to the end of `last_commit`.
#[derive(Default)]
pub(super) struct Tail {
    indexed: Version,
    last_commit: Option<Commit>,
    pub(super) keys: BTreeSet<Entry>,
    pub(super) ops: BTreeSet<Entry>,
}

/// The versions that `hash` leads to, latest first.
pub(super) fn versions(entries: &BTreeSet<Entry>, hash: i64) -> impl Iterator<Item = Version> {
    let range = entries.range((hash, Version::ZERO)..=(hash, Version::new(u64::MAX)));
    range.rev().map(|(_, version)| *version)
}

/// Moves the whole tail of `workspace` into the indexes.
pub(super) fn index(db: &Connection, workspace: &Workspace, hasher: Hasher) -> DbResult<()> {
    let (mut keys, ops) = read(db, workspace, hasher, workspace.indexed)?;
    keys.sort_unstable();
    let mut drop_superseded = db.prepare_cached(
        "DELETE FROM key_index WHERE workspace = ? AND hash = ?
         AND NOT EXISTS (SELECT 1 FROM records WHERE position = ? + version)",
    )?;
    for (hash, _) in &keys {
        drop_superseded.execute([workspace.id, *hash, workspace.start()])?;
    }
    KEYS.insert(db, workspace.id, keys)?;
    OPS.insert(db, workspace.id, ops)?;
    db.prepare_cached("UPDATE workspaces SET indexed = ? WHERE id = ?")?
        .execute([workspace.head().to_i64(), workspace.id])?;
    Ok(())
}

/// The entries for the records and for the receipts that the log has after `after`.
fn read(
    db: &Connection,
    workspace: &Workspace,
    hasher: Hasher,
    after: Version,
) -> DbResult<(Vec<Entry>, Vec<Entry>)> {
    let mut statement = db.prepare_cached(
        "SELECT log.position, table_name, key, op_id, is_receipt, records.position IS NOT NULL
         FROM log LEFT JOIN records USING (position)
         WHERE log.position > ? AND log.position <= ?",
    )?;
    let mut rows = statement.query([workspace.position(after), workspace.end()])?;
    let (mut keys, mut ops) = (Vec::new(), Vec::new());
    while let Some(row) = rows.next()? {
        let version = version_at(row.get(0)?);
        if row.get(5)? {
            keys.push((hasher.key(text(row, 1)?, text(row, 2)?), version));
        }
        if row.get(4)? {
            ops.push((hasher.op(text(row, 3)?), version));
        }
    }
    Ok((keys, ops))
}
