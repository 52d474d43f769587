//! `sync$backfills` and `sync$unchecked`: the realms whose older records are being read.

use synclane_core::{Backfill, Change, Limits, RealmId, RecordKey, Result, Version};

use super::db::Db;

/// The backfills to ask for next. Those under way come first.
pub(crate) fn next(db: &Db) -> Result<Vec<Backfill>> {
    let sql = "SELECT realm, after FROM sync$backfills ORDER BY after = 0, realm LIMIT ?";
    let found = db.all(sql, &[&(Limits::BACKFILLS as u64)])?;
    Ok(found
        .into_iter()
        .map(|(realm, after)| Backfill::new(realm, after))
        .collect())
}

pub(crate) fn count(db: &Db) -> Result<u64> {
    Ok(db
        .first("SELECT count(*) FROM sync$backfills", &[])?
        .unwrap_or(0))
}

pub(crate) fn position(db: &Db, realm: &RealmId) -> Result<Option<Version>> {
    db.first("SELECT after FROM sync$backfills WHERE realm = ?", &[realm])
}

pub(crate) fn set(db: &Db, realm: &RealmId, after: Version) -> Result<()> {
    db.run(
        "REPLACE INTO sync$backfills VALUES (?, ?)",
        &[realm, &after],
    )
}

pub(crate) fn remove(db: &Db, realm: &RealmId) -> Result<()> {
    db.run("DELETE FROM sync$backfills WHERE realm = ?", &[realm])?;
    db.run("DELETE FROM sync$unchecked WHERE realm = ?", &[realm])
}

pub(crate) fn clear(db: &Db) -> Result<()> {
    db.run_script("DELETE FROM sync$backfills; DELETE FROM sync$unchecked")
}

/// Notes the live records that the device has of `realm`, before its backfill's first page.
/// A backfill brings no tombstones, so it says nothing about those.
pub(crate) fn note_unchecked(db: &Db, realm: &RealmId) -> Result<()> {
    let sql = "REPLACE INTO sync$unchecked SELECT tbl, key, realm, version FROM sync$records
               WHERE realm = ? AND NOT dead";
    db.run(sql, &[realm])
}

/// Notes that `records` have come again.
pub(crate) fn check_off(db: &Db, records: &[Change]) -> Result<()> {
    if records.is_empty() || !db.exists("SELECT 1 FROM sync$unchecked", &[])? {
        return Ok(());
    }
    let sql = "DELETE FROM sync$unchecked WHERE tbl = ? AND key = ?";
    records
        .iter()
        .try_for_each(|record| db.run(sql, &[&record.table, &record.key]))
}

/// The records of `realm` that neither its backfill nor the log has brought since it began.
pub(crate) fn unchecked(db: &Db, realm: &RealmId) -> Result<Vec<RecordKey>> {
    let sql =
        "SELECT tbl, key FROM sync$unchecked u CROSS JOIN sync$records USING (tbl, key, version)
               WHERE u.realm = ?";
    db.all(sql, &[realm])
}
