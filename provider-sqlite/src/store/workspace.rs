//! A workspace's range of row ids, which are called positions, and its commits.

use rusqlite::{Connection, OptionalExtension, Row, params};
use synclane_core::storage::Commit;
use synclane_core::{Error, ErrorKind, Timestamp, Version, WorkspaceId};

use crate::error::DbResult;

const VERSION_BITS: u32 = 38;
const MAX_VERSION: i64 = (1 << VERSION_BITS) - 1;

/// A workspace as the current transaction sees it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Workspace {
    /// Zero for one that has never been written to. No row has that id.
    pub(super) id: i64,
    pub(super) horizon: Version,
    /// Where the indexes end and the [tail](super::tail) begins.
    pub(super) indexed: Version,
    pub(super) generation: i64,
    pub(crate) last_commit: Option<Commit>,
}

impl Workspace {
    pub(crate) fn load(db: &Connection, name: &WorkspaceId) -> DbResult<Self> {
        let found = db
            .prepare_cached(
                "SELECT id, horizon, indexed, generation FROM workspaces WHERE name = ?",
            )?
            .query_row([name.as_str()], |row| {
                Ok(Self {
                    id: row.get(0)?,
                    horizon: Version::from_i64(row.get(1)?),
                    indexed: Version::from_i64(row.get(2)?),
                    generation: row.get(3)?,
                    last_commit: None,
                })
            });
        let Some(mut workspace) = found.optional()? else {
            return Ok(Self::default());
        };
        workspace.last_commit = db
            .prepare_cached(
                "SELECT position, first, id, at FROM commits
                 WHERE position BETWEEN ? AND ? ORDER BY position DESC LIMIT 1",
            )?
            .query_row([workspace.start(), workspace.end()], read_commit)
            .optional()?;
        Ok(workspace)
    }

    /// The workspaces that have a log.
    pub(crate) fn names(db: &Connection) -> DbResult<Vec<WorkspaceId>> {
        let mut statement = db.prepare_cached(
            "SELECT name FROM workspaces w WHERE EXISTS (
                 SELECT 1 FROM commits WHERE position BETWEEN w.id << ?1 AND (w.id << ?1) + ?2
             ) ORDER BY name",
        )?;
        let names = statement.query_map(params![VERSION_BITS, MAX_VERSION], |row| {
            row.get::<_, String>(0).map(WorkspaceId::from)
        })?;
        Ok(names.collect::<Result<_, _>>()?)
    }

    /// Gives the workspace an id, unless it has one.
    pub(super) fn create(&mut self, db: &Connection, name: &WorkspaceId) -> DbResult<()> {
        if self.id == 0 {
            let mut insert = db.prepare_cached("INSERT INTO workspaces (name) VALUES (?)")?;
            self.id = insert.insert([name.as_str()])?;
        }
        Ok(())
    }

    pub(crate) fn head(&self) -> Version {
        self.last_commit.map_or(Version::ZERO, |commit| commit.last)
    }

    /// The row id of `version`. Even a huge version stays within this workspace's range.
    pub(super) fn position(&self, version: Version) -> i64 {
        self.start() | version.to_i64().min(MAX_VERSION)
    }

    pub(super) fn start(&self) -> i64 {
        self.id << VERSION_BITS
    }

    pub(super) fn end(&self) -> i64 {
        self.start() | MAX_VERSION
    }

    /// The first commit that ends at or after `version`.
    pub(super) fn commit_at(&self, db: &Connection, version: Version) -> DbResult<Option<Commit>> {
        match self.last_commit {
            Some(last) if version < last.first => {}
            last => return Ok(last.filter(|last| version <= last.last)),
        }
        let mut statement = db.prepare_cached(
            "SELECT position, first, id, at FROM commits
             WHERE position BETWEEN ? AND ? ORDER BY position LIMIT 1",
        )?;
        let found = statement.query_row([self.position(version), self.end()], read_commit);
        Ok(found.optional()?)
    }

    pub(super) fn add_commit(&mut self, db: &Connection, commit: Commit) -> DbResult<()> {
        if commit.last.to_i64() >= MAX_VERSION {
            let message = format!("the workspace has used up its {MAX_VERSION} versions");
            return Err(Error::new(ErrorKind::Backend, message).into());
        }
        db.prepare_cached("INSERT INTO commits (position, first, id, at) VALUES (?, ?, ?, ?)")?
            .execute([
                self.position(commit.last),
                commit.first.to_i64(),
                commit.id,
                commit.at.as_millis(),
            ])?;
        self.last_commit = Some(commit);
        Ok(())
    }

    /// The last version up to which every commit was made by `time`.
    pub(super) fn last_version_by(&self, db: &Connection, time: Timestamp) -> DbResult<Version> {
        let mut statement = db.prepare_cached(
            "SELECT first FROM commits
             WHERE position BETWEEN ? AND ? AND at > ? ORDER BY position LIMIT 1",
        )?;
        let younger = statement.query_row([self.start(), self.end(), time.as_millis()], |row| {
            row.get(0).map(Version::from_i64)
        });
        Ok(younger.optional()?.map_or(self.head(), Version::previous))
    }
}

pub(super) fn version_at(position: i64) -> Version {
    Version::from_i64(position & MAX_VERSION)
}

pub(super) fn workspace_at(position: i64) -> i64 {
    position >> VERSION_BITS
}

fn read_commit(row: &Row<'_>) -> rusqlite::Result<Commit> {
    Ok(Commit::from_parts(
        Version::from_i64(row.get(1)?),
        version_at(row.get(0)?),
        row.get(2)?,
        Timestamp::from_millis(row.get(3)?),
    ))
}
