//! `sync$waits` and `sync$departures`: which units must not be sent before which entries.
//!
//! A wait always points to an earlier entry, so waits cannot form a circle. The order of
//! the writes to one record needs no wait, since those may share a batch.

use synclane_core::{RecordKey, Result};

use super::db::{Db, sql};
use super::outbox_row::{CONFIRMED, SENT};
use crate::rules::entry::{OutboxEntry, Wait, WaitReason};

const ORDER: i64 = WaitReason::Order as i64;
const NEEDS: i64 = WaitReason::Needs as i64;

/// Has `unit` wait for those of `waits` that are before it, and says whether there are any.
pub(crate) fn add(db: &Db, unit: i64, waits: &[Wait]) -> Result<bool> {
    let sql = "INSERT INTO sync$waits VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET reason = max(reason, ?3)";
    let mut earlier = waits.iter().filter(|(awaited, _)| *awaited < unit);
    earlier.try_fold(false, |_, (awaited, reason)| {
        db.run(sql, &[awaited, &unit, &(*reason as i64)])
            .map(|()| true)
    })
}

/// Like [`add`], for a unit that is stored already.
pub(crate) fn block(db: &Db, unit: i64, waits: &[Wait]) -> Result<()> {
    match add(db, unit, waits)? {
        true => update_blocked(db, unit),
        false => Ok(()),
    }
}

/// Sets `blocked` on a unit's entries to whether it waits.
pub(crate) fn update_blocked(db: &Db, unit: i64) -> Result<()> {
    let sql = "UPDATE sync$outbox
               SET blocked = EXISTS (SELECT 1 FROM sync$waits WHERE unit = ?1)
               WHERE id >= ?1
                 AND id < coalesce((SELECT id FROM sync$outbox WHERE id > ?1 AND unit != ?1 ORDER BY id LIMIT 1), 1 << 62)
                 AND unit = ?1";
    db.run(sql, &[&unit])
}

/// Ends the waits for `awaited` with a reason up to `reason`. Says whether that freed a unit.
pub(crate) fn end(db: &Db, awaited: i64, reason: WaitReason) -> Result<bool> {
    let sql = "SELECT unit FROM sync$waits WHERE awaited = ? AND reason <= ?";
    let mut has_freed = false;
    for unit in db.all(sql, &[&awaited, &(reason as i64)])? {
        db.run(
            "DELETE FROM sync$waits WHERE awaited = ? AND unit = ?",
            &[&awaited, &unit],
        )?;
        if !db.exists("SELECT 1 FROM sync$waits WHERE unit = ?", &[&unit])? {
            update_blocked(db, unit)?;
            has_freed = true;
        }
    }
    Ok(has_freed)
}

/// `unit` will never be sent, so it waits for nothing.
pub(crate) fn forget_unit(db: &Db, unit: i64) -> Result<()> {
    db.run("DELETE FROM sync$waits WHERE unit = ?", &[&unit])
}

pub(crate) fn any(db: &Db) -> Result<bool> {
    db.exists("SELECT 1 FROM sync$waits", &[])
}

pub(crate) fn first_waiting_for(db: &Db, awaited: i64) -> Result<Option<i64>> {
    db.first(
        "SELECT unit FROM sync$waits WHERE awaited = ? ORDER BY unit LIMIT 1",
        &[&awaited],
    )
}

/// The units that make no sense without `awaited`.
pub(crate) fn dependents(db: &Db, awaited: i64) -> Result<Vec<i64>> {
    db.all(
        sql!("SELECT unit FROM sync$waits WHERE awaited = ? AND reason != {ORDER}"),
        &[&awaited],
    )
}

/// `entry` leaves the queue before its turn. What had to come after it must still come
/// after what it was behind.
pub(crate) fn hand_on_order(db: &Db, entry: &OutboxEntry) -> Result<()> {
    let sql = sql!("INSERT OR IGNORE INTO sync$waits
                    SELECT ahead.awaited, behind.unit, {ORDER} FROM sync$waits ahead, sync$waits behind
                    WHERE ahead.unit = ? AND ahead.reason = {ORDER} AND behind.awaited = ?");
    db.run(sql, &[&entry.unit, &entry.id])
}

/// Gives `step`, which is taken out of the entry `folded`, the same place among the waits.
/// What needs only the record to exist goes on waiting for `folded` alone.
pub(crate) fn share(db: &Db, folded: i64, step: i64) -> Result<()> {
    let statements = [
        sql!("INSERT OR IGNORE INTO sync$waits
              SELECT ?2, unit, reason FROM sync$waits w
              WHERE awaited = ?1 AND unit > ?2
                AND (reason != {NEEDS} OR EXISTS (SELECT 1 FROM sync$doomed d JOIN sync$outbox o ON o.id = d.entry
                                                  WHERE d.entry >= w.unit AND o.unit = w.unit))"),
        "INSERT OR IGNORE INTO sync$waits SELECT awaited, ?2, reason FROM sync$waits WHERE unit = ?1",
        "INSERT OR IGNORE INTO sync$departures SELECT tbl, key, ?2 FROM sync$departures WHERE entry = ?1",
    ];
    statements
        .iter()
        .try_for_each(|sql| db.run(sql, &[&folded, &step]))
}

/// Notes that `entry` moves or deletes its record from under `parents`. Deleting one of
/// those must wait for it, or the cascade would overtake the record's writes.
pub(crate) fn add_departures(db: &Db, entry: i64, parents: &[RecordKey]) -> Result<()> {
    let sql = "INSERT OR IGNORE INTO sync$departures VALUES (?, ?, ?)";
    parents
        .iter()
        .try_for_each(|parent| db.run(sql, &[&parent.table, &parent.key, &entry]))
}

/// The records that unanswered entries take out from under `parent`.
pub(crate) fn departed(db: &Db, parent: &RecordKey) -> Result<Vec<i64>> {
    let sql = "SELECT o.record FROM sync$departures x JOIN sync$outbox o ON o.id = x.entry
               WHERE x.tbl = ? AND x.key = ? AND o.record IS NOT NULL";
    db.all(sql, &[&parent.table, &parent.key])
}

pub(crate) fn forget_departures(db: &Db, entry: i64) -> Result<()> {
    db.run("DELETE FROM sync$departures WHERE entry = ?", &[&entry])
}

/// What `delete` must wait for, once its cascade has been worked out: the moves away from
/// the records that it takes, and the earlier writes to them.
pub(crate) fn of_cascade(db: &Db, delete: i64) -> Result<Vec<Wait>> {
    let sql = sql!("SELECT o.id, o.kind != 'delete' FROM sync$doomed d
                    JOIN sync$records r ON r.id = d.record
                    JOIN sync$departures x ON x.tbl = r.tbl AND x.key = r.key
                    JOIN sync$outbox o ON o.id = x.entry
                    WHERE d.entry = ?1 AND (o.state < {SENT} OR o.state < {CONFIRMED} AND o.kind != 'delete')
                    UNION ALL
                    SELECT o.id, false FROM sync$doomed d
                    JOIN sync$outbox o ON o.record = d.record
                    WHERE d.entry = ?1 AND d.via != 0 AND o.state < {SENT}");
    let wait = |(id, is_move)| {
        (
            id,
            if is_move {
                WaitReason::Needs
            } else {
                WaitReason::Order
            },
        )
    };
    Ok(db.all(sql, &[&delete])?.into_iter().map(wait).collect())
}
