//! Lays the outbox over the confirmed state.
//!
//! A record's open entries are replayed over its confirmed payload in the order in
//! which they were written. The pending delete of a parent takes part at its own
//! place in that order, so a cascade shows at once, spares what was moved away
//! before or created after it, and is undone by the delete's no longer being there.

use rusqlite::Connection;
use synclane_core::{Payload, RecordKey, Schema};

use super::{Row, indexes};
use crate::outbox::{Item, Kind};
use crate::store::{Db, Writer, column, execute, exists, select};

/// A pending delete that takes a record: its entry, and the row of the parent
/// through which it does, or zero.
type Doom = (i64, i64);

/// Works out again what is visible of every stale record.
pub(crate) fn refresh(w: &mut Writer) -> Db<()> {
    while let Some(id) = w.stale.pop_first() {
        if let Some(row) = Row::by_id(&w.conn, id)? {
            let items = Item::on_record(&w.conn, id)?;
            lay(w, row, &items)?;
        }
    }
    Ok(())
}

/// Whether a pending delete may be hiding records of `table`.
pub(crate) fn may_hide(w: &Writer, table: &str) -> Db<bool> {
    Ok(w.schema.has_references(table) && exists(&w.conn, "SELECT 1 FROM sync$doomed", [])?)
}

/// Saves `row` with `items`, its open entries, laid over it. Children that this
/// affects become stale.
pub(crate) fn lay(w: &mut Writer, mut row: Row, items: &[Item]) -> Db<()> {
    let cascades = may_hide(w, &row.key.table)?;
    let (visible, taken, dooms) = replay(&w.conn, &w.schema, &row, items, cascades)?;
    if has_moved(w, &row, visible.as_ref().or(taken.as_ref()))? {
        row.moved_after = Some(w.counters.last_entry);
    }
    if visible != row.visible {
        w.touched.table(&row.key.table);
    }
    row.visible = visible;
    row.overlaid = !items.is_empty() || !dooms.is_empty();

    let is_known = !row.confirmed.version.is_zero()
        && w.progress()
            .filter
            .selects(&row.key.table, row.project.as_ref());
    if row.overlaid || is_known {
        row.save(&w.conn)?;
    } else {
        w.touched.table(&row.key.table);
        execute(&w.conn, "DELETE FROM sync$records WHERE id = ?", [row.id])?;
    }
    if cascades || w.schema.is_referenced(&row.key.table) {
        spread(w, &row, &dooms)?;
    }
    Ok(())
}

/// Whether `record` has a parent that the application did not see it under.
fn has_moved(w: &Writer, row: &Row, record: Option<&Payload>) -> Db<bool> {
    let Some(record) = record.filter(|_| w.schema.has_references(&row.key.table)) else {
        return Ok(false);
    };
    let seen = match &row.visible {
        Some(visible) if visible == record => None,
        Some(visible) => Some(visible.clone()),
        None => super::missing::kept_payload(w, &row.key)?,
    };
    let parents = |json| w.schema.parents(&row.key.table, json);
    let seen = seen.as_ref().map(parents);
    Ok(seen.is_some_and(|seen| parents(record).iter().any(|parent| !seen.contains(parent))))
}

/// A record that the pending delete `entry` takes, though it was elsewhere when that was written.
pub(crate) fn taken_unknowingly(w: &Writer, entry: i64) -> Db<Option<RecordKey>> {
    let sql = "SELECT r.tbl, r.key FROM sync$doomed d JOIN sync$records r ON r.id = d.record
               WHERE d.entry = ?1 AND d.via != 0 AND r.moved_after >= ?1 LIMIT 1";
    let key = |row: &rusqlite::Row<'_>| {
        Ok(RecordKey::new(
            row.get::<_, String>(0)?,
            row.get::<_, String>(1)?,
        ))
    };
    Ok(select(&w.conn, sql, [entry], key)?.pop())
}

/// The application wants the pending delete `entry` to take all that it would take now.
pub(crate) fn accept_cascade(w: &Writer, entry: i64) -> Db<()> {
    let sql = "UPDATE sync$records SET moved_after = NULL
               WHERE id IN (SELECT record FROM sync$doomed WHERE entry = ?)";
    execute(&w.conn, sql, [entry]).map(drop)
}

/// Gives the visible record, the record as a cascade last took it, and the deletes that take it.
fn replay(
    conn: &Connection,
    schema: &Schema,
    row: &Row,
    items: &[Item],
    cascades: bool,
) -> Db<(Option<Payload>, Option<Payload>, Vec<Doom>)> {
    let mut taken = None;
    let mut state = row.confirmed.payload.clone();
    let mut dooms = Vec::new();
    // What has been echoed is in the confirmed state, and so is all that came before it.
    let mut since = items
        .iter()
        .rfind(|item| item.echoed)
        .map_or(i64::MIN, |item| item.id);
    let active = items
        .iter()
        .filter(|item| item.state.is_underway() && (item.laid || item.echoed));
    for next in active.map(Some).chain([None]) {
        let until = next.map_or(i64::MAX, |item| item.id);
        if let Some(payload) = state.as_ref().filter(|_| cascades)
            && let Some(doom) = first_doom(conn, schema, &row.key, payload, since, until)?
        {
            dooms.push(doom);
            taken = state.take();
        }
        let Some(item) = next else { break };
        if item.laid {
            state = item.lay_over(state.as_ref())?;
        }
        // An echoed delete stays open, and its children hidden, until their tombstones are in.
        if item.kind == Kind::Delete && schema.is_referenced(&row.key.table) {
            dooms.push((item.id, 0));
        }
        since = since.max(item.id);
    }
    Ok((state, taken, dooms))
}

/// The first delete between two entries that takes one of the parents named in `payload`.
fn first_doom(
    conn: &Connection,
    schema: &Schema,
    key: &RecordKey,
    payload: &Payload,
    since: i64,
    until: i64,
) -> Db<Option<Doom>> {
    let sql = "SELECT d.entry, r.id FROM sync$records r JOIN sync$doomed d ON d.record = r.id
               WHERE r.tbl = ? AND r.key = ? AND d.entry > ? AND d.entry < ?";
    let mut dooms = Vec::new();
    for parent in schema
        .parents(&key.table, payload)
        .iter()
        .filter(|parent| *parent != key)
    {
        dooms.extend(select(
            conn,
            sql,
            (&parent.table, &parent.key, since, until),
            read_doom,
        )?);
    }
    Ok(dooms.into_iter().min())
}

/// Stores a record's dooms and, if they changed, has its children looked at.
fn spread(w: &mut Writer, row: &Row, dooms: &[Doom]) -> Db<()> {
    let sql = "SELECT entry, via FROM sync$doomed WHERE record = ? ORDER BY entry";
    if select(&w.conn, sql, [row.id], read_doom)? == dooms {
        return Ok(());
    }
    execute(
        &w.conn,
        "DELETE FROM sync$doomed WHERE record = ?",
        [row.id],
    )?;
    for (entry, via) in dooms {
        execute(
            &w.conn,
            "INSERT INTO sync$doomed VALUES (?, ?, ?)",
            [row.id, *entry, *via],
        )?;
    }
    if w.schema.is_referenced(&row.key.table) {
        let hidden = "SELECT record FROM sync$doomed WHERE via = ?";
        w.stale.extend(column::<i64>(&w.conn, hidden, [row.id])?);
        w.stale
            .extend(indexes::children(&w.conn, &w.schema, &row.key)?);
    }
    Ok(())
}

/// Lifts the cascade of the delete `entry`. It goes all at once, because records
/// that refer to each other would otherwise keep each other hidden.
pub(crate) fn lift(w: &mut Writer, entry: i64) -> Db<()> {
    let sql = "DELETE FROM sync$doomed WHERE entry = ? RETURNING record";
    w.stale.extend(column::<i64>(&w.conn, sql, [entry])?);
    Ok(())
}

/// Has every overlaid record, and so every cascade, worked out from the start.
pub(crate) fn rebuild(w: &mut Writer) -> Db<()> {
    let hidden = "DELETE FROM sync$doomed RETURNING record";
    w.stale.extend(column::<i64>(&w.conn, hidden, [])?);
    let written = "SELECT DISTINCT record FROM sync$outbox WHERE record IS NOT NULL";
    w.stale.extend(column::<i64>(&w.conn, written, [])?);
    Ok(())
}

fn read_doom(row: &rusqlite::Row<'_>) -> Db<Doom> {
    Ok((row.get(0)?, row.get(1)?))
}
