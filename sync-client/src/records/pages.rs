//! Applies a page of the server's log, in one transaction with its cursor.

use std::collections::BTreeMap;

use rusqlite::params;
use synclane_core::{
    Change, ChangeKind, ErrorKind, Limits, Page, Payload, ProjectId, RecordKey, Version,
};

use super::{Confirmed, Row, missing, overlay, scan, sql_clock};
use crate::outbox::{Item, coalesce, losses, recover, settle, twins};
use crate::store::{Db, Fault, Writer, column, execute};
use crate::{Event, ScanReason};

/// What a page was the answer to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Asked {
    pub(crate) cursor: Version,
    pub(crate) epoch: u64,
}

/// What became of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Applied {
    /// It is in, and the log is to be read on from its end.
    Whole,
    /// Nothing of it is in. Reading must start from what the replica now says.
    Restart,
}

/// `server` matters only for the last page of a staged scan.
pub(crate) fn apply(
    w: &mut Writer,
    asked: Asked,
    mut page: Page,
    server: scan::Server,
) -> Db<Applied> {
    let progress = w.progress();
    if asked.epoch != progress.epoch || asked.cursor != progress.reading_at().cursor {
        return Ok(Applied::Restart);
    }
    if page.head.is_some_and(|head| head < asked.cursor) {
        let message = "the server's log ends before this replica's cursor";
        return Err(Fault::new(ErrorKind::HistoryDiverged, message));
    }
    check(asked.cursor, &page)?;

    // Tombstones that this reader never saw may be gone. A scan cares only for
    // those of deletes made after it began.
    let horizon = page.horizon.unwrap_or_default();
    let began_at = progress.scan.as_ref().and_then(|scan| scan.began_at);
    if !asked.cursor.is_zero() && horizon > asked.cursor.max(began_at.unwrap_or_default()) {
        scan::begin(w, ScanReason::Compacted)?;
        return Ok(Applied::Restart);
    }
    // Reading from zero is a scan by its nature, whatever the replica had in mind.
    if asked.cursor.is_zero() && page.has_more && progress.scan.is_none() {
        scan::begin_in_place(w, horizon);
    }

    let filter = w.progress().filter.clone();
    page.changes.retain(|change| {
        change.version > asked.cursor
            && (filter.tables.as_ref()).is_none_or(|tables| tables.contains(&change.table))
            && is_storable(w, change)
    });
    for change in &mut page.changes {
        // Servers of the base protocol filter by project without naming it.
        change.project = filter.project.clone().or(change.project.take());
        if let Some(payload) = &mut change.payload {
            *payload = payload.without_repeated_names()?;
        }
        w.hlc.observe(&change.stamp.hlc, w.now);
    }
    if !page.changes.is_empty() {
        w.next_hlc()?;
    }

    let position = w.progress().reading_at().after(&page, w.now);
    if w.progress()
        .scan
        .as_ref()
        .is_some_and(|scan| scan.staged.is_some())
    {
        scan::stage(w, &page, position)?;
    } else {
        forget_tombstones(w, horizon)?;
        confirm(w, &page)?;
        missing::notice(w, &page.changes)?;
        if w.progress().unknown_server.is_some() {
            w.progress_mut().unknown_server = None;
        }
        if w.progress().position != position {
            w.progress_mut().position = position;
        }
        settle::sweep(w)?;
    }
    let head = page.head.or((!page.has_more).then_some(page.next_cursor));
    if w.progress().head != head {
        w.progress_mut().head = head;
    }
    scan::advance(w, &page, server)?;
    Ok(Applied::Whole)
}

/// Refuses a page that would make the replica skip changes or go round in circles.
fn check(cursor: Version, page: &Page) -> Db<()> {
    let fault = if page.next_cursor < cursor {
        "its cursor went back"
    } else if page.has_more && page.next_cursor == cursor {
        "it has more, but its cursor did not move"
    } else if page.next_cursor.to_i64() == i64::MAX
        || page.head.is_some_and(|head| head < page.next_cursor)
    {
        "its cursor is past the head"
    } else if page
        .changes
        .iter()
        .any(|change| change.version > page.next_cursor)
    {
        "it has changes past its cursor"
    } else if !page.changes.is_sorted_by_key(|change| change.version) {
        "its changes are out of order"
    } else {
        return Ok(());
    };
    Err(Fault::new(
        ErrorKind::Protocol,
        format!("the server sent an impossible page: {fault}"),
    ))
}

/// Whether a change is a record at all. Other servers may log anything, and one
/// bad entry must not stop the log.
fn is_storable(w: &mut Writer, change: &Change) -> bool {
    let mut limits = Limits::default();
    // SQLite's JSON functions, which indexes run, give up at 1,000 levels.
    (limits.payload_bytes, limits.payload_depth) = (usize::MAX, 900);
    let error = match (change.kind, &change.payload) {
        (ChangeKind::Delete, _) => return true,
        (ChangeKind::Put, Some(payload)) => limits.check_payload(payload).err(),
        (ChangeKind::Put, None) => Some(synclane_core::Error::new(
            ErrorKind::Invalid,
            "it has no payload",
        )),
    };
    let Some(error) = error else { return true };
    let error = error.context(format_args!(
        "skipped version {} of {}",
        change.version,
        change.record_key()
    ));
    tracing::warn!("{error}");
    w.emit(|| Event::Error { error });
    false
}

/// Once the server has dropped a tombstone, the key can be created again under a
/// lower stamp, which ours must not refuse.
pub(super) fn forget_tombstones(w: &mut Writer, horizon: Version) -> Db<()> {
    // A scan can bring tombstones from below a horizon that was known before.
    if horizon.is_zero() || (horizon == w.progress().horizon && w.progress().scan.is_none()) {
        return Ok(());
    }
    w.progress_mut().horizon = horizon;
    let sql = "DELETE FROM sync$records WHERE dead AND version <= ? AND NOT overlaid";
    execute(&w.conn, sql, [horizon.to_i64()])?;
    let sql = "UPDATE sync$records SET (version, dead, clock, hlc, op_id) = (0, 0, 0, '', '')
               WHERE dead AND version <= ? RETURNING id";
    w.stale
        .extend(column::<i64>(&w.conn, sql, [horizon.to_i64()])?);
    Ok(())
}

/// Takes each change into the confirmed state, under a greater stamp only: other
/// servers log losing writes too.
fn confirm(w: &mut Writer, page: &Page) -> Db<()> {
    let mut overlaid = BTreeMap::<RecordKey, Vec<&Change>>::new();
    for run in page.changes.chunk_by(|a, b| a.table == b.table) {
        let may_hide = overlay::may_hide(w, &run[0].table)?;
        let mut upsert = w.conn.prepare_cached(
            "INSERT INTO sync$records (tbl, key, overlaid, version, dead, clock, hlc, op_id, project, payload)
             VALUES (?1, ?2, 0, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
             ON CONFLICT (tbl, key) DO UPDATE
             SET (version, dead, clock, hlc, op_id, project, payload) = (?3, ?4, ?5, ?6, ?7, ?8, ?9)
             WHERE NOT overlaid AND (?5, ?6, ?7) > (clock, hlc, op_id)",
        )?;
        for change in run {
            let payload = change.live_payload();
            let values = params![
                change.table,
                change.key,
                change.version.to_i64(),
                payload.is_none(),
                sql_clock(change.stamp.clock),
                change.stamp.hlc.as_str(),
                change.stamp.op_id.as_str(),
                change.project.as_ref().map(ProjectId::as_str),
                payload.map(Payload::as_str),
            ];
            let is_own = w.progress().is_own(&change.stamp.device)
                || !losses::own_among(w, change).is_empty();
            if may_hide || is_own || upsert.execute(values)? == 0 {
                overlaid
                    .entry(change.record_key())
                    .or_default()
                    .push(change);
            } else {
                w.touched.table(&change.table);
            }
        }
    }
    // In the order of the log, which for the echo of a push is that of the rows.
    let mut overlaid: Vec<_> = overlaid.into_iter().collect();
    overlaid.sort_by_key(|(_, changes)| changes[0].version);
    let mut unmatched = Vec::new();
    for (key, changes) in overlaid {
        unmatched.extend(confirm_under_overlay(w, key, &changes, page.next_cursor)?);
    }
    twins::notice(w, &unmatched)?;
    if !page.changes.is_empty() {
        let (changes, cursor) = (page.changes.len(), page.next_cursor);
        w.emit(|| Event::PullApplied { changes, cursor });
    }
    Ok(())
}

/// Gives the changes that have this replica's device id but match none of its open entries.
fn confirm_under_overlay<'a>(
    w: &mut Writer,
    key: RecordKey,
    changes: &[&'a Change],
    cursor: Version,
) -> Db<Vec<&'a Change>> {
    let mut row = Row::of(&w.conn, key)?;
    let mut items = match row.overlaid {
        true => Item::on_record(&w.conn, row.id)?,
        false => Vec::new(),
    };
    let (mut unmatched, mut is_contested, mut was_renamed) = (Vec::new(), false, false);
    for &change in changes {
        let arrived = Confirmed::of(change);
        let lost = arrived.rank() < row.confirmed.rank();
        if !lost {
            losses::report_replaced(w, &row, &items, change)?;
            row.confirmed = arrived;
            row.project.clone_from(&change.project);
        }
        let winner = lost.then(|| row.confirmed.to_change(&row.key));
        let stamp = &change.stamp;
        if settle::echo(w, &mut items, change, winner, cursor)? {
            was_renamed |= stamp.device != w.progress().device;
            if w.progress().last_echo.as_ref() < Some(&stamp.hlc) {
                w.progress_mut().last_echo = Some(stamp.hlc.clone());
            }
        } else {
            is_contested = true;
            unmatched.extend(Some(change).filter(|_| w.progress().is_own(&stamp.device)));
        }
    }
    let id = row.id;
    w.stale.remove(&id);
    overlay::lay(w, row, &items)?;
    if is_contested && items.iter().any(|item| item.folded) {
        coalesce::unfold_unsent(w, Some(id))?;
    }
    if was_renamed {
        recover::advance_bases(w, Some(id))?;
    }
    Ok(unmatched)
}
