//! Removes records that the replica no longer syncs, and their copies in the outbox.

use synclane_core::{RealmId, RecordKey, Result, Version};

use super::db::{Db, sql};
use super::outbox_row::CONFIRMED;
use super::values::Json;

/// True for the rows of the records that `?1` lists as JSON.
const LISTED: &str = "(tbl, key) IN (SELECT value ->> 'table', value ->> 'key' FROM json_each(?1))";

/// The records that the replica has of `realm`, tombstones included.
pub(crate) fn records_of(db: &Db, realm: &RealmId) -> Result<Vec<RecordKey>> {
    db.all(
        "SELECT tbl, key FROM sync$records WHERE realm = ?",
        &[realm],
    )
}

/// The records that the replica has last seen in one of `realms`, and has only copies of.
pub(crate) fn copies_of(db: &Db, realms: &[RealmId]) -> Result<Vec<RecordKey>> {
    let sql = "SELECT tbl, key FROM (SELECT tbl, key, realm FROM sync$missing
                                     UNION SELECT tbl, key, realm FROM sync$dropped) c
               WHERE realm IN (SELECT value FROM json_each(?))
                 AND NOT EXISTS (SELECT 1 FROM sync$records r
                                 WHERE (r.tbl, r.key) = (c.tbl, c.key) AND r.version > 0)";
    db.all(sql, &[&Json(realms)])
}

/// Whether the replica has a record, or only a copy of one, that is older than `version`.
pub(crate) fn has_older(db: &Db, key: &RecordKey, version: Version) -> Result<bool> {
    let sql = "SELECT coalesce(
                   (SELECT version < ?3 FROM sync$records WHERE tbl = ?1 AND key = ?2 AND version > 0),
                   (SELECT true FROM sync$dropped WHERE tbl = ?1 AND key = ?2),
                   (SELECT true FROM sync$missing WHERE tbl = ?1 AND key = ?2),
                   false)";
    Ok(db
        .first(sql, &[&key.table, &key.key, &version])?
        .unwrap_or(false))
}

/// Removes the confirmed state of `keys`. Returns the rows that stay, because they are overlaid.
pub(crate) fn remove_confirmed(db: &Db, keys: &[RecordKey]) -> Result<Vec<i64>> {
    db.run(
        sql!("DELETE FROM sync$records WHERE {LISTED} AND NOT overlaid"),
        &[&Json(keys)],
    )?;
    let sql = sql!("UPDATE sync$records
                    SET (version, dead, clock, hlc, op_id, base, realm) = (0, 0, 0, '', '', NULL, NULL)
                    WHERE {LISTED} RETURNING id");
    db.all(sql, &[&Json(keys)])
}

/// Notes that those of `keys` that the outbox has entries for are in `realm`. Their confirmed
/// states must not have been removed yet.
pub(crate) fn note_dropped(db: &Db, keys: &[RecordKey], realm: &RealmId) -> Result<()> {
    let sql = sql!(
        "REPLACE INTO sync$dropped
                    SELECT tbl, key, ?2, max(max(o.clock), ifnull(r.clock, 0), ifnull(d.clock, 0))
                    FROM sync$outbox o LEFT JOIN sync$records r USING (tbl, key)
                                       LEFT JOIN sync$dropped d USING (tbl, key)
                    WHERE {LISTED} GROUP BY tbl, key"
    );
    db.run(sql, &[&Json(keys), realm])
}

/// The highest clock that the replica has known of a record that it has dropped, or 0.
pub(crate) fn dropped_clock(db: &Db, key: &RecordKey) -> Result<u64> {
    let sql = "SELECT clock FROM sync$dropped WHERE tbl = ? AND key = ?";
    Ok(db.first(sql, &[&key.table, &key.key])?.unwrap_or(0))
}

/// The realms that `sync$dropped` names.
pub(crate) fn dropped_realms(db: &Db) -> Result<Vec<RealmId>> {
    db.all("SELECT DISTINCT realm FROM sync$dropped", &[])
}

/// Forgets the dropped records whose entries have left the history.
pub(crate) fn prune_dropped(db: &Db) -> Result<()> {
    db.run(
        "DELETE FROM sync$dropped WHERE (tbl, key) NOT IN (SELECT tbl, key FROM sync$outbox)",
        &[],
    )
}

/// Removes from the outbox what it knows of the records `keys`.
///
/// Every entry loses the record that it was written over, and the one that it lost to. A settled
/// put or patch loses its values too, unless its transaction is still open and may be sent again.
/// No member of its transaction can heal after that.
pub(crate) fn erase_copies(db: &Db, keys: &[RecordKey]) -> Result<()> {
    const ERASABLE: &str = "kind IN ('put', 'patch')
                            AND unit NOT IN (SELECT unit FROM sync$outbox WHERE record IS NOT NULL)";
    let statements = [
        sql!("UPDATE sync$outbox SET tried = 0
              WHERE state = {CONFIRMED} AND unit IN (SELECT unit FROM sync$outbox WHERE {LISTED} AND {ERASABLE})"),
        sql!("UPDATE sync$outbox
              SET before = NULL,
                  note = json_remove(note, '$.theirs', '$.merge.theirs', iif({ERASABLE}, '$.merge', '$.theirs')),
                  payload = iif({ERASABLE}, '{{}}', payload),
                  unset = iif({ERASABLE}, NULL, unset),
                  deltas = iif({ERASABLE}, NULL, deltas)
              WHERE {LISTED}"),
        sql!("DELETE FROM sync$dropped WHERE {LISTED}"),
    ];
    statements
        .iter()
        .try_for_each(|sql| db.run(sql, &[&Json(keys)]))
}
