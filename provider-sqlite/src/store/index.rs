//! The indexes from hashes to versions.

use std::hash::Hasher as _;

use rusqlite::{CachedStatement, Connection};
use siphasher::sip::SipHasher13;
use synclane_core::Version;

use crate::error::DbResult;

/// Hashes with the file's own random key, so that no client can choose ids that collide.
#[derive(Clone, Copy)]
pub(super) struct Hasher(SipHasher13);

impl Hasher {
    pub(super) fn load(db: &Connection) -> DbResult<Self> {
        let mut statement = db.prepare_cached("SELECT hash_key FROM settings")?;
        let key: [u8; 16] = statement.query_row([], |row| row.get(0))?;
        Ok(Self(SipHasher13::new_with_key(&key)))
    }

    pub(super) fn key(mut self, table: &str, key: &str) -> i64 {
        self.0.write(table.as_bytes());
        self.0.write(&[0]);
        self.op(key)
    }

    pub(super) fn op(mut self, id: &str) -> i64 {
        self.0.write(id.as_bytes());
        // SQLite stores 48 bits in six bytes.
        self.0.finish().cast_signed() >> 16
    }
}

/// A hash and a version that it leads to.
pub(super) type Entry = (i64, Version);

/// The statements of one index table.
pub(super) struct Index {
    select: &'static str,
    insert: &'static str,
    delete: &'static str,
}

macro_rules! index {
    ($table:literal) => {
        Index {
            select: concat!(
                "SELECT version FROM ",
                $table,
                " WHERE workspace = ? AND hash = ?"
            ),
            insert: concat!("INSERT OR IGNORE INTO ", $table, " VALUES (?, ?, ?)"),
            delete: concat!(
                "DELETE FROM ",
                $table,
                " WHERE (workspace, hash, version) = (?, ?, ?)"
            ),
        }
    };
}

pub(super) const KEYS: Index = index!("key_index");
pub(super) const OPS: Index = index!("op_index");
pub(super) const LINKS: Index = index!("links");

impl Index {
    pub(super) fn search<'db>(&self, db: &'db Connection, workspace: i64) -> DbResult<Search<'db>> {
        let select = db.prepare_cached(self.select)?;
        Ok(Search { select, workspace })
    }

    pub(super) fn insert(
        &self,
        db: &Connection,
        workspace: i64,
        entries: Vec<Entry>,
    ) -> DbResult<()> {
        for_each(db, self.insert, workspace, entries)
    }

    pub(super) fn delete(
        &self,
        db: &Connection,
        workspace: i64,
        entries: Vec<Entry>,
    ) -> DbResult<()> {
        for_each(db, self.delete, workspace, entries)
    }
}

/// Looks up any number of hashes in one workspace.
pub(super) struct Search<'db> {
    select: CachedStatement<'db>,
    workspace: i64,
}

impl Search<'_> {
    /// Calls `load` for each version that `hash` may lead to, and gives its first find. It tries
    /// the versions in `recent` first, and then those in the index.
    pub(super) fn find<T>(
        &mut self,
        hash: i64,
        recent: impl Iterator<Item = Version>,
        mut load: impl FnMut(Version) -> DbResult<Option<T>>,
    ) -> DbResult<Option<T>> {
        for version in recent {
            if let Some(found) = load(version)? {
                return Ok(Some(found));
            }
        }
        let mut rows = self.select.query([self.workspace, hash])?;
        while let Some(row) = rows.next()? {
            if let Some(found) = load(Version::from_i64(row.get(0)?))? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

fn for_each(db: &Connection, sql: &str, workspace: i64, mut entries: Vec<Entry>) -> DbResult<()> {
    if entries.is_empty() {
        return Ok(());
    }
    // With the entries sorted, SQLite visits each page of the B-tree once.
    entries.sort_unstable();
    let mut statement = db.prepare_cached(sql)?;
    for (hash, version) in entries {
        statement.execute([workspace, hash, version.to_i64()])?;
    }
    Ok(())
}
