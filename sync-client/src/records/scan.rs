//! Reads the server's state from the start, and swaps it in.

use rusqlite::{Connection, params};
use synclane_core::{Change, ErrorKind, Page, Payload, ProjectId, RecordKey, Version};

use super::missing::{self, Restamp};
use super::{Row, indexes, overlay, pages, sql_clock};
use crate::outbox::{Item, coalesce, losses, recover, settle, twins};
use crate::status::ScanProgress;
use crate::store::meta::{Position, Scan};
use crate::store::{Db, Fault, Writer, column, execute, select};
use crate::{Event, Filter, NewServer, ScanReason};

/// How the server stands to the history that the replica knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Server {
    /// It has all of that history.
    Same,
    /// It is the same server, restored from a backup.
    Restored,
    /// It is another server, to which some or all of that history was copied.
    Copy,
    /// It has none of that history, and the application has decided how to go on.
    New(NewServer),
}

pub(crate) fn accept_new_server(w: &mut Writer, decision: NewServer) -> Db<()> {
    let Some(unknown) = &mut w.progress_mut().unknown_server else {
        let message = "sync has not stopped at an unknown server, so there is nothing to decide";
        return Err(Fault::new(ErrorKind::Invalid, message));
    };
    unknown.decision = Some(decision);
    // Background sync need not wait for its next try.
    w.progress_mut().asked += 1;
    w.touched.control = true;
    Ok(())
}

/// Starts a staged scan, or starts the one under way over.
pub(crate) fn begin(w: &mut Writer, reason: ScanReason) -> Db<()> {
    tracing::info!(?reason, "scanning the workspace again");
    execute(&w.conn, "DELETE FROM sync$staging", [])?;
    let progress = w.progress_mut();
    let healed_before = progress.scan.as_ref().is_some_and(|scan| scan.heals);
    let losses_reported = progress.scan.as_ref().map(|scan| scan.losses_reported);
    progress.epoch += 1;
    progress.scan = Some(Scan {
        losses_reported: losses_reported
            .unwrap_or_default()
            .max(progress.position.cursor),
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
        losses_reported: Version::ZERO,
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
    let progress = w.progress();
    let is_news = |change: &&Change| {
        progress.is_own(&change.stamp.device)
            && Some(&change.stamp.hlc) > progress.last_echo.as_ref()
    };
    let own = Vec::from_iter(page.changes.iter().filter(is_news));
    // After a restore, versions do not tell which changes the replica has seen.
    let scan = progress.scan.as_ref().filter(|scan| !scan.heals);
    let reported = scan.map(|scan| scan.losses_reported);
    twins::notice(w, &own)?;
    for change in &page.changes {
        if reported.is_some_and(|reported| change.version > reported)
            && !losses::own_among(w, change).is_empty()
        {
            let row = Row::of(&w.conn, change.record_key())?;
            let items = Item::on_record(&w.conn, row.id)?;
            losses::report_replaced(w, &row, &items, change)?;
        }
    }
    if let Some(scan) = &mut w.progress_mut().scan {
        scan.losses_reported = scan.losses_reported.max(position.cursor);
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
pub(super) fn advance(w: &mut Writer, page: &Page, server: Server) -> Db<()> {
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
        swap(w, &scan, server, position, page.horizon.unwrap_or_default())?;
    }
    w.progress_mut().scan = None;
    w.emit(|| Event::ScanFinished {
        changes: scan.changes,
    });
    Ok(())
}

/// Makes the staged state the confirmed one.
fn swap(
    w: &mut Writer,
    scan: &Scan,
    server: Server,
    position: Position,
    horizon: Version,
) -> Db<()> {
    let heals = scan.heals || server != Server::Same;
    let vanished = match scan.reason == ScanReason::Compacted && !heals {
        true => vanished_parents(w)?,
        false => Vec::new(),
    };
    if heals {
        missing::keep(w, matches!(server, Server::New(_)))?;
    }
    if matches!(server, Server::Copy | Server::New(_)) {
        recover::leave_server(w)?;
        (w.progress_mut().origin, w.progress_mut().reported) = (None, None);
    }
    note_moves(w)?;
    coalesce::unfold_unsent(w, None)?;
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
    w.progress_mut().unknown_server = None;
    w.touched.everything = true;
    pages::forget_tombstones(w, horizon)?;
    overlay::rebuild(w)?;
    if heals {
        recover::heal(w)?;
    }
    missing::review(w)?;
    if server == Server::New(NewServer::Refill) {
        missing::decide_all(w, |w, key| missing::put_back(w, key, Restamp::AsItWas))?;
    }
    recover::drop_orphans(w, vanished)?;
    settle::sweep(w)
}

/// Marks the records that the staged state has under other parents than the replica shows.
/// The overlay does the same for those that have open entries.
fn note_moves(w: &Writer) -> Db<()> {
    for (table, definition) in w.schema.tables() {
        for value in definition
            .references
            .keys()
            .map(|name| indexes::field(name))
        {
            let sql = format!(
                "UPDATE sync$records AS r SET moved_after = ?1 FROM sync$staging s
                 WHERE r.tbl = ?2 AND s.tbl = ?2 AND s.key = r.key AND NOT r.overlaid
                   AND s.payload != r.payload AND s.{value} IS NOT r.{value}"
            );
            execute(&w.conn, &sql, (w.counters.last_entry, table))?;
        }
    }
    Ok(())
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
