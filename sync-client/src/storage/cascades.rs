//! `sync$doomed`: the records that each pending delete takes.

use synclane_core::{RecordKey, Result};

use super::db::Db;
use super::values::{Columns, FromColumns};
use crate::rules::overlay::Cascade;

impl FromColumns for Cascade {
    fn read(columns: &mut Columns<'_>) -> Result<Self> {
        Ok(Self {
            delete: columns.next()?,
            via: columns.next()?,
        })
    }
}

pub(crate) fn any(db: &Db) -> Result<bool> {
    db.exists("SELECT 1 FROM sync$doomed", &[])
}

/// The pending deletes that take a record.
pub(crate) fn of_record(db: &Db, record: i64) -> Result<Vec<Cascade>> {
    db.all(
        "SELECT entry, via FROM sync$doomed WHERE record = ? ORDER BY entry",
        &[&record],
    )
}

/// The pending deletes that would take a child of `parent`.
pub(crate) fn through(db: &Db, parent: &RecordKey) -> Result<Vec<Cascade>> {
    let sql = "SELECT d.entry, r.id FROM sync$records r JOIN sync$doomed d ON d.record = r.id
               WHERE r.tbl = ? AND r.key = ?";
    db.all(sql, &[&parent.table, &parent.key])
}

pub(crate) fn replace(db: &Db, record: i64, cascades: &[Cascade]) -> Result<()> {
    db.run("DELETE FROM sync$doomed WHERE record = ?", &[&record])?;
    let sql = "INSERT INTO sync$doomed VALUES (?, ?, ?)";
    cascades
        .iter()
        .try_for_each(|cascade| db.run(sql, &[&record, &cascade.delete, &cascade.via]))
}

/// The records that are hidden because `parent` is taken.
pub(crate) fn hidden_children(db: &Db, parent: i64) -> Result<Vec<i64>> {
    db.all("SELECT record FROM sync$doomed WHERE via = ?", &[&parent])
}

/// Undoes the cascade of `delete`, and returns its records. It goes all at once, because
/// records that refer to each other would otherwise keep each other hidden.
pub(crate) fn lift(db: &Db, delete: i64) -> Result<Vec<i64>> {
    db.all(
        "DELETE FROM sync$doomed WHERE entry = ? RETURNING record",
        &[&delete],
    )
}

pub(crate) fn lift_all(db: &Db) -> Result<Vec<i64>> {
    db.all("DELETE FROM sync$doomed RETURNING record", &[])
}

/// The id and the unit of each delete that has a cascade.
pub(crate) fn deletes(db: &Db) -> Result<Vec<(i64, i64)>> {
    db.all(
        "SELECT id, unit FROM sync$outbox WHERE id IN (SELECT entry FROM sync$doomed)",
        &[],
    )
}

/// A record that `delete` takes, though it was elsewhere when the delete was written.
pub(crate) fn taken_unknowingly(db: &Db, delete: i64) -> Result<Option<RecordKey>> {
    let sql = "SELECT r.tbl, r.key FROM sync$doomed d JOIN sync$records r ON r.id = d.record
               WHERE d.entry = ?1 AND d.via != 0 AND r.moved_after >= ?1 LIMIT 1";
    db.first(sql, &[&delete])
}

/// Notes that the application wants `delete` to take all that it would take now.
pub(crate) fn approve(db: &Db, delete: i64) -> Result<()> {
    let sql = "UPDATE sync$records SET moved_after = NULL
               WHERE id IN (SELECT record FROM sync$doomed WHERE entry = ?)";
    db.run(sql, &[&delete])
}
