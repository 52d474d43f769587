//! Keeps the records that the server has lost, until they come back or the application decides.
//!
//! Edits of such a record wait for the entry `-id`, where `id` is the record's row here.
//! That entry exists only once the record is put back, and its number puts it first.

use rusqlite::{Connection, params};
use synclane_core::{
    Change, ConflictPolicy, ErrorKind, Fields, Limits, Payload, ProjectId, RecordKey, Schema,
    Stamp, Timestamp,
};

use super::Row;
use crate::MissingRecord;
use crate::outbox::waits::{self, Reason};
use crate::outbox::{Item, Kind, recover};
use crate::store::{Db, Fault, Writer, column, execute, payload_at, select};

struct Kept {
    id: i64,
    key: RecordKey,
    stamp: Stamp,
    project: Option<ProjectId>,
    payload: Payload,
}

fn find(w: &Writer, key: &RecordKey) -> Db<Option<Kept>> {
    if w.counters.missing == 0 {
        return Ok(None);
    }
    let sql = "SELECT id, op_id, hlc, clock, project, payload FROM sync$missing WHERE tbl = ? AND key = ?";
    let read = |row: &rusqlite::Row<'_>| {
        let text = |column| row.get::<_, String>(column);
        Ok(Kept {
            id: row.get(0)?,
            key: key.clone(),
            stamp: Stamp::new("", text(1)?, text(2)?, row.get::<_, i64>(3)?.unsigned_abs()),
            project: row.get::<_, Option<String>>(4)?.map(Into::into),
            payload: Payload::parse(&text(5)?)?,
        })
    };
    Ok(select(&w.conn, sql, [&key.table, &key.key], read)?.pop())
}

fn remove(w: &mut Writer, kept: &Kept) -> Db<()> {
    w.counters.missing = w.counters.missing.saturating_sub(1);
    execute(&w.conn, "DELETE FROM sync$missing WHERE id = ?", [kept.id]).map(drop)
}

pub(super) fn kept_payload(w: &Writer, key: &RecordKey) -> Db<Option<Payload>> {
    Ok(find(w, key)?.map(|kept| kept.payload))
}

/// Keeps the confirmed records that the staged state lacks or has an older version of.
/// If that state `is_unrelated` to the replica's, it keeps every record that differs.
pub(super) fn keep(w: &mut Writer, is_unrelated: bool) -> Db<()> {
    let filter = &w.progress().filter;
    let tables = filter.tables.as_ref().map(serde_json::to_string);
    // Higher ids are put back first, so parents come last here.
    let sql = "INSERT INTO sync$missing (tbl, key, found_at, clock, hlc, op_id, project, payload)
               SELECT r.tbl, r.key, ?1, r.clock, r.hlc, r.op_id, r.project, iif(r.overlaid, r.base, r.payload)
               FROM sync$records r LEFT JOIN sync$staging s USING (tbl, key)
               WHERE r.version > 0 AND NOT r.dead
                 AND (?2 IS NULL OR r.tbl IN (SELECT value FROM json_each(?2)))
                 AND (?3 IS NULL OR r.project = ?3)
                 AND s.payload IS NOT iif(r.overlaid, r.base, r.payload)
                 AND (?4 OR s.version IS NULL OR (s.clock, s.hlc, s.op_id) < (r.clock, r.hlc, r.op_id))
               ORDER BY ?5 ->> r.tbl DESC, r.version DESC
               ON CONFLICT (tbl, key) DO UPDATE
               SET (found_at, clock, hlc, op_id, payload) =
                   (excluded.found_at, excluded.clock, excluded.hlc, excluded.op_id, excluded.payload)
               WHERE (excluded.clock, excluded.hlc) > (clock, hlc)";
    let depths = w
        .schema
        .tables()
        .map(|(name, _)| (name, depth(&w.schema, name, &mut Vec::new())));
    let values = params![
        w.now.as_millis(),
        tables.transpose()?,
        filter.project.as_ref().map(ProjectId::as_str),
        is_unrelated,
        serde_json::to_string(&std::collections::BTreeMap::from_iter(depths))?,
    ];
    execute(&w.conn, sql, values)?;
    let count = column::<i64>(&w.conn, "SELECT count(*) FROM sync$missing", [])?;
    w.counters.missing = count.first().map_or(0, |count| count.unsigned_abs());
    Ok(())
}

/// The length of the longest chain of references from `table` that has no table twice.
fn depth<'a>(schema: &'a Schema, table: &'a str, path: &mut Vec<&'a str>) -> usize {
    if path.contains(&table) {
        return 0;
    }
    path.push(table);
    let parents = schema
        .table(table)
        .into_iter()
        .flat_map(|table| table.references.values());
    let deepest = parents.map(|parent| depth(schema, parent, path)).max();
    path.pop();
    1 + deepest.unwrap_or(0)
}

fn keys(conn: &Connection, sql: &str) -> Db<Vec<RecordKey>> {
    select(conn, sql, [], |row| {
        Ok(RecordKey::new(
            row.get::<_, String>(0)?,
            row.get::<_, String>(1)?,
        ))
    })
}

/// After a scan: drops the kept records that the server has again, and has the edits of
/// those that it lacks wait for them.
pub(super) fn review(w: &mut Writer) -> Db<()> {
    let sql = "SELECT tbl, key FROM sync$missing JOIN sync$records USING (tbl, key)";
    for key in keys(&w.conn, sql)? {
        let (Some(kept), row) = (find(w, &key)?, Row::of(&w.conn, key)?) else {
            continue;
        };
        match &row.confirmed.payload {
            Some(record) => has_returned(w, &kept, Some(record))?,
            None => hold_edits(w, &kept, &row)?,
        }
    }
    Ok(())
}

fn hold_edits(w: &mut Writer, kept: &Kept, row: &Row) -> Db<()> {
    let items = Item::on_record(&w.conn, row.id)?;
    let is_deleted_here = |item: &Item| item.kind == Kind::Delete && item.state.is_underway();
    if items.last().is_some_and(is_deleted_here) {
        return Ok(());
    }
    for edit in items.iter().take_while(|item| !item.creates) {
        if waits::add(w, edit.unit, &[(-kept.id, Reason::Structure)])? {
            waits::mark(w, edit.unit)?;
        }
    }
    Ok(())
}

/// Takes note of changes that are now in the confirmed state.
pub(super) fn notice(w: &mut Writer, changes: &[Change]) -> Db<()> {
    for change in changes {
        if w.counters.missing == 0 {
            break;
        }
        if let Some(kept) = find(w, &change.record_key())? {
            has_returned(w, &kept, change.live_payload())?;
        }
    }
    Ok(())
}

/// The server has `record` under the key, so edits of it can be judged. The kept copy goes
/// only once the server has all of its values.
fn has_returned(w: &mut Writer, kept: &Kept, record: Option<&Payload>) -> Db<()> {
    waits::end(w, -kept.id, Reason::Named)?;
    let row = Row::of(&w.conn, kept.key.clone())?;
    recover::advance_bases(w, Some(row.id))?;
    let Some(record) = record else { return Ok(()) };
    let (ours, theirs) = (Fields::of(&kept.payload)?, Fields::of(record)?);
    match ours.names().all(|name| ours.agree_on(&theirs, name)) {
        true => remove(w, kept),
        false => Ok(()),
    }
}

/// The application has replaced or deleted the record, so its older edits need not wait.
pub(crate) fn stop_waiting(w: &mut Writer, key: &RecordKey) -> Db<()> {
    find(w, key)?.map_or(Ok(()), |kept| waits::end(w, -kept.id, Reason::Named))
}

/// Under which stamp a record goes back to the server.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Restamp {
    /// As a new write, which replaces what the server has.
    Anew,
    /// As the write that it was, if the server has nothing under the key. Other devices
    /// then recognize the server by it.
    AsItWas,
}

pub(crate) fn put_back(w: &mut Writer, key: &RecordKey, stamp: Restamp) -> Db<()> {
    let kept = find(w, key)?.ok_or_else(|| not_missing(key))?;
    let mut row = Row::of(&w.conn, key.clone())?;
    let mut item = Item {
        id: -kept.id,
        unit: -kept.id,
        priority: recover::HEALING,
        creates: row.confirmed.payload.is_none(),
        base_version: row.confirmed.live_version(),
        clock: kept
            .stamp
            .clock
            .max(row.confirmed.clock + 1)
            .min(Stamp::MAX_CLOCK),
        policy: Some(ConflictPolicy::Lww),
        project: kept.project.clone(),
        payload: Some(kept.payload.clone()),
        before: row.confirmed.payload.clone(),
        ..Item::new(w, Kind::Put, key.clone())?
    };
    let is_sendable = kept.stamp.hlc.as_str().len() <= Limits::ID_BYTES;
    if stamp == Restamp::AsItWas && row.confirmed.version.is_zero() && is_sendable {
        (item.hlc, item.op_id) = (kept.stamp.hlc.clone(), kept.stamp.op_id.clone());
    }
    row.overlaid = true;
    row.project = row.project.or_else(|| kept.project.clone());
    row.creator = Some(item.id).filter(|_| item.creates).or(row.creator);
    row.save(&w.conn)?;
    item.record = Some(row.id);
    w.stale.insert(row.id);
    item.insert(w)?;
    remove(w, &kept)
}

pub(crate) fn forget(w: &mut Writer, key: &RecordKey) -> Db<()> {
    let kept = find(w, key)?.ok_or_else(|| not_missing(key))?;
    let reason = format!("the server has lost {key}, and it was not put back");
    waits::fail_dependents(w, -kept.id, &reason)?;
    remove(w, &kept)
}

/// Does `decide`, which must remove the record from the list, for each. Gives their number.
pub(crate) fn decide_all(
    w: &mut Writer,
    decide: impl Fn(&mut Writer, &RecordKey) -> Db<()>,
) -> Db<u64> {
    let count = w.counters.missing;
    loop {
        let some = keys(
            &w.conn,
            "SELECT tbl, key FROM sync$missing ORDER BY id DESC LIMIT 2000",
        )?;
        if some.is_empty() {
            return Ok(count);
        }
        some.iter().try_for_each(|key| decide(w, key))?;
    }
}

pub(crate) fn list(conn: &Connection, skip: usize, limit: usize) -> Db<Vec<MissingRecord>> {
    let sql = "SELECT tbl, key, m.payload, iif(r.overlaid, r.base, r.payload), found_at
               FROM sync$missing m LEFT JOIN sync$records r USING (tbl, key)
               ORDER BY tbl, key LIMIT ? OFFSET ?";
    let bounds = [limit, skip].map(|count| i64::try_from(count).unwrap_or(i64::MAX));
    select(conn, sql, bounds, |row| {
        Ok(MissingRecord {
            table: row.get(0)?,
            key: row.get(1)?,
            payload: Payload::parse(&row.get::<_, String>(2)?)?,
            theirs: payload_at(row, 3)?,
            found_at: Timestamp::from_millis(row.get(4)?),
        })
    })
}

fn not_missing(key: &RecordKey) -> Fault {
    Fault::new(
        ErrorKind::NotFound,
        format!("{key} is not among the missing records"),
    )
}
