//! Which entries must not be sent before the server has answered for which.
//!
//! A wait always points to an earlier unit, so waits cannot form a circle. The
//! order of writes to one record needs none: `claim` keeps it, and they may share a batch.

use rusqlite::Connection;
use synclane_core::{ErrorCode, RecordKey};

use super::{EntryState, Item, settle};
use crate::store::{Db, Writer, column, execute, select};

/// Why a unit waits, from the weakest reason to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    /// Only the order matters, so a failure ends the wait too.
    Order = 0,
    /// It makes no sense unless the other arrives, like an edit and its record's creation.
    Structure = 1,
    /// The application said so, and so what is awaited must also stay as it was.
    Named = 2,
}

pub(crate) type Wait = (i64, Reason);

pub(crate) fn state_of(conn: &Connection, entry: i64) -> Db<Option<EntryState>> {
    let code = column::<u8>(conn, "SELECT state FROM sync$outbox WHERE id = ?", [entry])?.pop();
    Ok(code.and_then(|code| EntryState::ALL.get(usize::from(code)).copied()))
}

/// Has `unit` wait for those of `waits` that are outside it. The caller sets `blocked`.
pub(crate) fn add(w: &Writer, unit: i64, waits: &[Wait]) -> Db<bool> {
    let sql = "INSERT INTO sync$waits VALUES (?1, ?2, ?3)
               ON CONFLICT DO UPDATE SET reason = max(reason, ?3)";
    let mut added = false;
    for (awaited, reason) in waits.iter().filter(|(awaited, _)| *awaited < unit) {
        execute(&w.conn, sql, [*awaited, unit, *reason as i64])?;
        added = true;
    }
    Ok(added)
}

/// Gives `step`, which is taken out of the folded `entry`, the same place among the waits.
/// What needs only the record to exist goes on waiting for `entry` alone.
pub(crate) fn share(w: &Writer, entry: i64, step: i64) -> Db<()> {
    for sql in [
        "INSERT OR IGNORE INTO sync$waits
         SELECT ?2, unit, reason FROM sync$waits w
         WHERE awaited = ?1 AND unit > ?2
           AND (reason != 1 OR EXISTS (SELECT 1 FROM sync$doomed d JOIN sync$outbox o ON o.id = d.entry
                                       WHERE d.entry >= w.unit AND o.unit = w.unit))",
        "INSERT OR IGNORE INTO sync$waits SELECT awaited, ?2, reason FROM sync$waits WHERE unit = ?1",
        "INSERT OR IGNORE INTO sync$departures SELECT tbl, key, ?2 FROM sync$departures WHERE entry = ?1",
    ] {
        execute(&w.conn, sql, [entry, step])?;
    }
    Ok(())
}

/// Notes that `entry` moves or deletes its record from under `parents`. Deleting one
/// of those must wait for it, or the cascade would overtake the record's writes.
pub(crate) fn note_departures(w: &Writer, entry: i64, parents: &[RecordKey]) -> Db<()> {
    for RecordKey { table, key } in parents {
        execute(
            &w.conn,
            "INSERT OR IGNORE INTO sync$departures VALUES (?, ?, ?)",
            (table, key, entry),
        )?;
    }
    Ok(())
}

/// What the delete `entry` must wait for, once its cascade has been worked out.
pub(crate) fn of_cascade(conn: &Connection, entry: i64) -> Db<Vec<Wait>> {
    let sql = "SELECT o.id, o.kind != 'delete' FROM sync$doomed d
               JOIN sync$records r ON r.id = d.record
               JOIN sync$departures x ON x.tbl = r.tbl AND x.key = r.key
               JOIN sync$outbox o ON o.id = x.entry
               WHERE d.entry = ?1 AND (o.state < 2 OR o.state < 5 AND o.kind != 'delete')
               UNION ALL
               SELECT o.id, false FROM sync$doomed d
               JOIN sync$outbox o ON o.record = d.record
               WHERE d.entry = ?1 AND d.via != 0 AND o.state < 2";
    select(conn, sql, [entry], |row| {
        Ok((
            row.get(0)?,
            if row.get(1)? {
                Reason::Structure
            } else {
                Reason::Order
            },
        ))
    })
}

/// The server has answered for `item`, or never will need to: nothing waits for it any more.
pub(crate) fn release(w: &mut Writer, item: &Item) -> Db<()> {
    if w.schema.has_references(&item.key.table) {
        execute(
            &w.conn,
            "DELETE FROM sync$departures WHERE entry = ?",
            [item.id],
        )?;
    }
    end(w, item.id, Reason::Named)
}

/// `item` waits for a decision: what only had to come after it may go.
pub(crate) fn step_aside(w: &mut Writer, item: &Item) -> Db<()> {
    hand_on_order(w, item)?;
    end(w, item.id, Reason::Order)
}

/// `item` leaves the queue before its turn: what had to come after it must still come
/// after what it was behind.
pub(crate) fn hand_on_order(w: &Writer, item: &Item) -> Db<()> {
    let sql = "INSERT OR IGNORE INTO sync$waits
               SELECT ahead.awaited, behind.unit, 0 FROM sync$waits ahead, sync$waits behind
               WHERE ahead.unit = ? AND ahead.reason = 0 AND behind.awaited = ?";
    execute(&w.conn, sql, [item.unit, item.id]).map(drop)
}

/// `item` is given up: what needed it fails, and is kept for a decision in turn.
pub(crate) fn abandon(w: &mut Writer, item: &Item) -> Db<()> {
    let reason = format!("it depends on entry {}, which was discarded", item.id);
    fail_dependents(w, item.id, &reason)?;
    release(w, item)
}

pub(crate) fn fail_dependents(w: &mut Writer, awaited: i64, reason: &str) -> Db<()> {
    let sql = "SELECT unit FROM sync$waits WHERE awaited = ? AND reason > 0";
    let dependents = column(&w.conn, sql, [awaited])?;
    end(w, awaited, Reason::Named)?;
    for unit in dependents {
        for mut dependent in Item::of_unit(&w.conn, unit)? {
            if dependent.state == EntryState::Pending {
                settle::fail(w, &mut dependent, reason.into(), ErrorCode::NotFound)?;
            }
        }
    }
    Ok(())
}

/// `unit` will never be sent, so it waits for nothing.
pub(crate) fn forget_unit(w: &Writer, unit: i64) -> Db<()> {
    execute(&w.conn, "DELETE FROM sync$waits WHERE unit = ?", [unit]).map(drop)
}

/// Sets `blocked` on a unit's entries to whether it waits.
pub(crate) fn mark(w: &Writer, unit: i64) -> Db<()> {
    let sql = "UPDATE sync$outbox
               SET blocked = EXISTS (SELECT 1 FROM sync$waits WHERE unit = ?1)
               WHERE id >= ?1
                 AND id < coalesce((SELECT id FROM sync$outbox WHERE id > ?1 AND unit != ?1 ORDER BY id LIMIT 1), 1 << 62)
                 AND unit = ?1";
    execute(&w.conn, sql, [unit]).map(drop)
}

pub(crate) fn end(w: &mut Writer, awaited: i64, up_to: Reason) -> Db<()> {
    let sql = "SELECT unit FROM sync$waits WHERE awaited = ? AND reason <= ?";
    for unit in column(&w.conn, sql, [awaited, up_to as i64])? {
        execute(
            &w.conn,
            "DELETE FROM sync$waits WHERE awaited = ? AND unit = ?",
            [awaited, unit],
        )?;
        if !crate::store::exists(&w.conn, "SELECT 1 FROM sync$waits WHERE unit = ?", [unit])? {
            mark(w, unit)?;
            w.touched.work = true;
        }
    }
    Ok(())
}
