//! Reads the server's state from the start, and swaps it in.

use rusqlite::{Connection, params};
use synclane_core::{Page, Payload, ProjectId, RecordKey, Version};

use super::{overlay, pages, sql_clock};
use crate::outbox::{recover, settle};
use crate::status::ScanProgress;
use crate::store::meta::{Position, Scan};
use crate::store::{Db, Writer, column, execute, select};
use crate::{Event, Filter, ScanReason};

/// Starts a staged scan, or starts the one under way over.
pub(crate) fn begin(w: &mut Writer, reason: ScanReason) -> Db<()> {
    tracing::info!(?reason, "scanning the workspace again");
    execute(&w.conn, "DELETE FROM sync$staging", [])?;
    let progress = w.progress_mut();
    let healed_before = progress.scan.as_ref().is_some_and(|scan| scan.heals);
    progress.epoch += 1;
    progress.scan = Some(Scan {
        reason,
        staged: Some(Position::default()),
        began_at: None,
        changes: 0,
        heals: healed_before || reason == ScanReason::Restored,
    });
    w.touched.control = true;
    Ok(())
}

/// Starts a scan for a replica that has confirmed nothing yet, with a page that was not
/// asked for as one. That may show records which were deleted before its head, so the
/// scan must see every tombstone above its `horizon`.
pub(super) fn begin_in_place(w: &mut Writer, horizon: Version) {
    w.emit(|| Event::ScanStarted {
        reason: ScanReason::FirstSync,
    });
    w.progress_mut().scan = Some(Scan {
        reason: ScanReason::FirstSync,
        staged: None,
        began_at: Some(horizon),
        changes: 0,
        heals: false,
    });
}

/// Changes what the replica holds. What falls outside leaves at once, with no
/// delete sent; what comes inside arrives with a scan.
pub(crate) fn set_filter(w: &mut Writer, filter: Filter) -> Db<()> {
    filter.check()?;
    let old = w.progress().filter.clone();
    if old == filter {
        return Ok(());
    }
    let tables = filter
        .tables
        .as_ref()
        .map(serde_json::to_string)
        .transpose()?;
    let sql = "DELETE FROM sync$records
               WHERE NOT overlaid
                 AND (?1 IS NOT NULL AND tbl NOT IN (SELECT value FROM json_each(?1))
                   OR ?2 IS NOT NULL AND project IS NOT ?2)";
    execute(
        &w.conn,
        sql,
        (tables, filter.project.as_ref().map(ProjectId::as_str)),
    )?;

    let is_staging = w
        .progress()
        .scan
        .as_ref()
        .is_some_and(|scan| scan.staged.is_some());
    let grew = !old.covers(&filter) && !w.progress().position.cursor.is_zero();
    let progress = w.progress_mut();
    progress.filter = filter;
    progress.epoch += 1;
    (w.touched.everything, w.touched.control) = (true, true);
    match grew || is_staging {
        true => begin(w, ScanReason::FilterChanged),
        false => Ok(()),
    }
}

pub(super) fn stage(w: &mut Writer, page: &Page, position: Position) -> Db<()> {
    gather(&w.conn, "sync$staging", page)?;
    if let Some(scan) = &mut w.progress_mut().scan {
        scan.staged = Some(position);
    }
    Ok(())
}

/// Folds a page by stamp order into `table`, which is shaped like `sync$staging`.
pub(crate) fn gather(conn: &Connection, table: &str, page: &Page) -> Db<()> {
    let forget = format!("DELETE FROM {table} WHERE payload IS NULL AND version <= ?");
    execute(conn, &forget, [page.horizon.unwrap_or_default().to_i64()])?;
    let mut upsert = conn.prepare_cached(&format!(
        "INSERT INTO {table} (tbl, key, version, clock, hlc, op_id, project, payload)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
         ON CONFLICT (tbl, key) DO UPDATE
         SET (version, clock, hlc, op_id, project, payload) = (?3, ?4, ?5, ?6, ?7, ?8)
         WHERE (?4, ?5, ?6) > (clock, hlc, op_id)"
    ))?;
    for change in &page.changes {
        upsert.execute(params![
            change.table,
            change.key,
            change.version.to_i64(),
            sql_clock(change.stamp.clock),
            change.stamp.hlc.as_str(),
            change.stamp.op_id.as_str(),
            change.project.as_ref().map(ProjectId::as_str),
            change.live_payload().map(Payload::as_str),
        ])?;
    }
    Ok(())
}

/// Counts a page toward the scan under way, and ends the scan with its last page.
pub(super) fn advance(w: &mut Writer, page: &Page) -> Db<()> {
    let Some(mut scan) = w.progress().scan.clone() else {
        return Ok(());
    };
    if scan.began_at.is_none() {
        scan.began_at = Some(page.head.unwrap_or_default());
        w.emit(|| Event::ScanStarted {
            reason: scan.reason,
        });
    }
    scan.changes += page.changes.len() as u64;
    let progress = ScanProgress::of(&scan, w.progress());
    w.emit(|| Event::ScanProgressed { progress });
    if page.has_more {
        w.progress_mut().scan = Some(scan);
        return Ok(());
    }
    if let Some(position) = scan.staged.clone() {
        swap(w, &scan, position, page.horizon.unwrap_or_default())?;
    }
    w.progress_mut().scan = None;
    w.emit(|| Event::ScanFinished {
        changes: scan.changes,
    });
    Ok(())
}

/// Makes the staged state the confirmed one.
fn swap(w: &mut Writer, scan: &Scan, position: Position, horizon: Version) -> Db<()> {
    // A log that has shrunk was restored, also if its server cannot say so.
    let heals = scan.heals || position.cursor < w.progress().position.cursor;
    let vanished = match scan.reason == ScanReason::Compacted && !heals {
        true => vanished_parents(w)?,
        false => Vec::new(),
    };
    w.conn.execute_batch(
        "DELETE FROM sync$records AS r
         WHERE NOT overlaid
           AND NOT EXISTS (SELECT 1 FROM sync$staging s WHERE s.tbl = r.tbl AND s.key = r.key);

         UPDATE sync$records SET (version, dead, clock, hlc, op_id, base) = (0, 0, 0, '', '', NULL)
         WHERE overlaid;

         INSERT INTO sync$records (tbl, key, overlaid, version, dead, clock, hlc, op_id, project, payload)
         SELECT tbl, key, 0, version, payload IS NULL, clock, hlc, op_id, project, payload
         FROM sync$staging WHERE true
         ON CONFLICT (tbl, key) DO UPDATE
         SET (version, dead, clock, hlc, op_id, project) =
               (excluded.version, excluded.dead, excluded.clock, excluded.hlc, excluded.op_id, excluded.project),
             payload = iif(overlaid, payload, excluded.payload),
             base = iif(overlaid, excluded.payload, NULL)
         WHERE (version, clock, hlc, op_id, project, payload) IS NOT
               (excluded.version, excluded.clock, excluded.hlc, excluded.op_id, excluded.project, excluded.payload);

         DELETE FROM sync$staging;",
    )?;
    w.progress_mut().position = position;
    w.progress_mut().horizon = horizon;
    w.touched.everything = true;
    pages::forget_tombstones(w, horizon)?;
    overlay::rebuild(w)?;
    if heals {
        recover::heal(w)?;
    }
    recover::drop_orphans(w, vanished)?;
    settle::sweep(w)
}

/// The possible parents that were deleted, and their tombstones compacted, while
/// this replica was away.
fn vanished_parents(w: &Writer) -> Db<Vec<RecordKey>> {
    if column::<i64>(
        &w.conn,
        "SELECT 1 FROM sync$outbox WHERE record IS NOT NULL LIMIT 1",
        [],
    )?
    .is_empty()
    {
        return Ok(Vec::new());
    }
    let sql = "SELECT key FROM sync$records r
               WHERE tbl = ? AND version > 0 AND NOT dead
                 AND NOT EXISTS (SELECT 1 FROM sync$staging s WHERE s.tbl = r.tbl AND s.key = r.key)";
    let mut vanished = Vec::new();
    for (table, _) in w
        .schema
        .tables()
        .filter(|(table, _)| w.schema.is_referenced(table))
    {
        vanished.extend(select(&w.conn, sql, [table], |row| {
            Ok(RecordKey::new(table, row.get::<_, String>(0)?))
        })?);
    }
    Ok(vanished)
}
