//! Moves entries on by what the server says: its answers, and its log.

use std::time::Duration;

use synclane_core::{
    Change, ChangeKind, Error, ErrorCode, ErrorKind, OpResult, OpStatus, PushResponse, Version,
};

use super::claim::Flight;
use super::{
    Entry, EntryId, EntryState, Item, Kind, Pause, coalesce, decide, losses, select_items, waits,
};
use crate::Event;
use crate::engine::backoff;
use crate::records::Row;
use crate::store::{Db, Fault, Writer, execute, select};

/// What the answer to a batch came to.
#[derive(Debug, Default)]
pub(crate) struct Answered {
    pub(crate) taken: u64,
    /// How many entries the server left for another push, because this one was too much work.
    pub(crate) deferred: usize,
    /// Why entries were put off, if any were.
    pub(crate) trouble: Option<Error>,
}

/// Refuses results that are not for exactly the operations sent, or that come from
/// another history than the one that the replica has just pulled.
pub(crate) fn check(flight: &Flight, response: &PushResponse, checks_history: bool) -> Db<()> {
    if !response
        .results
        .iter()
        .map(|result| &result.op_id)
        .eq(&flight.op_ids)
    {
        let message = "the server's results are not for the operations sent";
        return Err(Fault::new(ErrorKind::Protocol, message));
    }
    let is_reused = |result: &OpResult| {
        result.status == OpStatus::Applied
            && result
                .version
                .is_some_and(|version| version <= flight.cursor)
    };
    if checks_history && (response.head < flight.cursor || response.results.iter().any(is_reused)) {
        let message = "the server's log has changed since the last pull";
        return Err(Fault::new(ErrorKind::HistoryDiverged, message));
    }
    Ok(())
}

/// Settles a batch whose answer has passed [`check`].
pub(crate) fn answer(w: &mut Writer, flight: &Flight, response: PushResponse) -> Db<Answered> {
    let mut answered = Answered::default();
    let is_limited = |result: &OpResult| result.code == Some(ErrorCode::RateLimited);
    let has_progressed = !response.results.iter().all(is_limited);
    for (id, result) in flight.entries.iter().zip(response.results) {
        let Some(mut item) = in_flight(w, *id)? else {
            continue;
        };
        let code = result.code.unwrap_or(ErrorCode::ServerError);
        let reason = || {
            result
                .error
                .clone()
                .unwrap_or_else(|| "the server gave no reason".into())
        };
        // Whatever is said of a repeat, the log has shown that the first arrived.
        if result.status.is_success() || item.echoed {
            answered.taken += 1;
            accept(w, &mut item, result, flight.cursor, response.head)?;
        } else if result.status == OpStatus::Conflict {
            contest(w, &mut item, reason(), result)?;
        } else if has_progressed && code == ErrorCode::RateLimited {
            answered.deferred += 1;
            item.move_to(w, EntryState::Pending)?;
        } else if code.is_retryable() {
            let kind = if code == ErrorCode::RateLimited {
                ErrorKind::RateLimited
            } else {
                ErrorKind::Backend
            };
            let error = Error::new(kind, reason());
            put_off(w, &mut item, &error)?;
            answered.trouble = Some(error);
        } else if flight.overtook.is_some_and(|waiting| waiting < item.unit) {
            // It may need what it overtook, so it is judged again in its turn.
            item.move_to(w, EntryState::Pending)?;
        } else {
            refuse(w, &mut item, reason(), code)?;
        }
    }
    sweep(w)?;
    Ok(answered)
}

pub(crate) fn in_flight(w: &Writer, id: i64) -> Db<Option<Item>> {
    Ok(Item::by_id(&w.conn, id)?.filter(|item| item.state == EntryState::InFlight))
}

fn accept(
    w: &mut Writer,
    item: &mut Item,
    result: OpResult,
    cursor: Version,
    head: Version,
) -> Db<()> {
    let note = &mut item.note;
    (note.pause, note.reason, note.code) = (None, None, None);
    if result.status == OpStatus::Superseded {
        item.lost = true;
        // It stays laid over until the winner is in, so the value before both never shows.
        item.barrier = Some(
            result
                .current
                .as_ref()
                .map_or(head, |current| current.version),
        );
        let same = (result.current.as_ref()).filter(|current| item.leaves(current.live_payload()));
        if let Some(current) = same.filter(|_| item.creates) {
            base_later_edits_on(w, item, current.version)?;
        }
    } else {
        let version = result.version.or(item.version).unwrap_or(head);
        item.version = Some(version);
        // The log had been read past it before it left: this was a repeat.
        if version <= cursor && !std::mem::replace(&mut item.echoed, true) {
            confirm_unseen(w, item, version)?;
        }
        let may_cascade = item.kind == Kind::Delete && w.schema.is_referenced(&item.key.table);
        item.barrier = Some(if may_cascade {
            head.max(version)
        } else {
            version
        });
        if item.creates {
            base_later_edits_on(w, item, version)?;
        }
    }
    let is_stillborn = item.lost && item.creates && result.current.is_none();
    if result.status.is_success() {
        item.note.lost_fields = result.lost_fields;
        item.note.theirs = whole(result.current).or(item.note.theirs.take().filter(|_| item.lost));
    }
    if item.echoed && std::mem::take(&mut item.laid) {
        w.stale.extend(item.record);
    }
    if !may_be_lost_move(w, item) {
        waits::release(w, item)?;
    }
    if is_stillborn && w.schema.is_referenced(&item.key.table) {
        // It leaves no tombstone, so the server would take its children for early arrivals.
        close(w, item)?;
        return super::recover::drop_orphans(w, vec![item.key.clone()]);
    }
    match (item.echoed || item.lost) && item.barrier <= Some(w.progress().position.cursor) {
        true => close(w, item),
        false => item.move_to(w, EntryState::Sent),
    }
}

fn base_later_edits_on(w: &Writer, create: &Item, version: Version) -> Db<()> {
    let sql = "UPDATE sync$outbox SET base_version = ?1
               WHERE record = ?2 AND id > ?3 AND NOT tried AND NOT creates AND base_version < ?1";
    execute(&w.conn, sql, (version.to_i64(), create.record, create.id)).map(drop)
}

/// A server leaves the payload out of `current` to keep its answer small. The log has it.
fn whole(current: Option<Change>) -> Option<Change> {
    current.filter(|change| change.payload.is_some() || change.kind == ChangeKind::Delete)
}

/// Whether the entry may be a move that lost. A delete that waits for it must go on
/// waiting until the winning write is in, which shows where the record really is.
fn may_be_lost_move(w: &Writer, item: &Item) -> bool {
    (item.lost || !item.note.lost_fields.is_empty()) && w.schema.has_references(&item.key.table)
}

/// Keeps a logged write in sight where a filter or a scan kept its echo away. The
/// scan that is due before the record counts as whole puts the rest of it right.
fn confirm_unseen(w: &mut Writer, item: &Item, version: Version) -> Db<()> {
    let (mut row, progress) = (Row::of(&w.conn, item.key.clone())?, w.progress());
    let is_followed = progress.scan.is_none()
        && progress
            .filter
            .selects(&row.key.table, row.project.as_ref());
    if is_followed || version <= row.confirmed.version.max(progress.horizon) {
        return Ok(());
    }
    let confirmed = &mut row.confirmed;
    let payload = item.lay_over(confirmed.payload.as_ref())?;
    if payload.is_none() && item.kind != Kind::Delete {
        return Ok(());
    }
    (confirmed.version, confirmed.payload) = (version, payload);
    if (item.clock, &item.hlc, &item.op_id) > confirmed.rank() {
        (confirmed.clock, confirmed.hlc, confirmed.op_id) =
            (item.clock, item.hlc.clone(), item.op_id.clone());
    }
    row.save(&w.conn)
}

/// Takes note of `change` if it is that of one of `items`, the open entries of its record,
/// and says whether it is. `items` lose those that this closes. `winner` is the confirmed
/// record, if that has a greater stamp than the change.
pub(crate) fn echo(
    w: &mut Writer,
    items: &mut Vec<Item>,
    change: &Change,
    winner: Option<Change>,
    cursor: Version,
) -> Db<bool> {
    let Some(at) = items
        .iter()
        .position(|item| item.op_id == change.stamp.op_id)
    else {
        return Ok(false);
    };
    // A scan skips what is superseded, so earlier writes may be in with no echo of their own.
    let id = items[at].id;
    for earlier in &mut items[..at] {
        let came_before = match earlier.version {
            Some(version) => version < change.version,
            None => earlier.tried && earlier.note.overtaken_by < Some(id),
        };
        if came_before && earlier.state.is_underway() && std::mem::take(&mut earlier.laid) {
            earlier.move_to(w, earlier.state)?;
        }
    }
    if items[at].state.needs_decision() {
        // A late copy has got through, and with it the whole transaction.
        decide::ask_again(w, items[at].unit, false)?;
        for item in items.iter_mut() {
            *item = Item::by_id(&w.conn, item.id)?.unwrap_or_else(|| item.clone());
        }
    }
    let item = &mut items[at];
    // A copy of this file may have sent it.
    (item.laid, item.tried, item.echoed) = (false, true, true);
    item.lost = winner.is_some();
    item.note.theirs = winner.or(item.note.theirs.take());
    item.version = Some(change.version);
    match item.state {
        EntryState::Sent if item.barrier > Some(cursor) => item.move_to(w, EntryState::Sent)?,
        // Only the answer says which fields lost, so it is waited for, or asked for again.
        state @ (EntryState::Pending | EntryState::InFlight) => item.move_to(w, state)?,
        _ => {
            close(w, item)?;
            items.remove(at);
        }
    }
    Ok(true)
}

/// Settles the answered entries that the cursor has passed.
pub(crate) fn sweep(w: &mut Writer) -> Db<()> {
    if w.counters.of(EntryState::Sent) == 0 {
        return Ok(());
    }
    let sql = select_items!("state BETWEEN 1 AND 4 AND state = 2 AND barrier <= ?");
    for mut item in select(
        &w.conn,
        sql,
        [w.progress().position.cursor.to_i64()],
        Item::read,
    )? {
        if item.echoed || item.lost {
            close(w, &mut item)?;
        } else {
            // A scan skipped it, or a restored server gave its version to another
            // write. Sending it again tells which, and is harmless.
            item.move_to(w, EntryState::Pending)?;
            w.touched.work = true;
        }
    }
    Ok(())
}

pub(crate) fn close(w: &mut Writer, item: &mut Item) -> Db<()> {
    if may_be_lost_move(w, item) {
        waits::release(w, item)?;
    }
    item.note.healing = false;
    losses::explain(w, item)?;
    item.move_to(
        w,
        if item.lost {
            EntryState::Superseded
        } else {
            EntryState::Confirmed
        },
    )?;
    if item.lost || !item.note.lost_fields.is_empty() {
        let entry = Box::new(Entry::of(item)?);
        w.emit(|| Event::Lost { entry });
    }
    Ok(())
}

/// Ends an entry that has lost without the server's being asked.
pub(crate) fn lose(w: &mut Writer, item: &mut Item, reason: &str) -> Db<()> {
    (item.lost, item.note.reason) = (true, Some(reason.into()));
    waits::release(w, item)?;
    close(w, item)
}

pub(crate) fn contest(w: &mut Writer, item: &mut Item, reason: String, result: OpResult) -> Db<()> {
    let note = &mut item.note;
    (note.pause, note.reason, note.code) = (None, Some(reason), Some(ErrorCode::Conflict));
    (note.held, note.lost_fields, note.theirs) = (
        result.held_by.is_some(),
        result.lost_fields,
        whole(result.current),
    );
    item.version = None;
    item.move_to(w, EntryState::Conflict)?;
    waits::step_aside(w, item)?;
    if !item.note.held {
        let entry = Box::new(Entry::of(item)?);
        w.emit(|| Event::Conflict { entry });
    }
    Ok(())
}

/// The server will not take the entry. If it is folded, some of its steps may yet pass.
fn refuse(w: &mut Writer, item: &mut Item, reason: String, code: ErrorCode) -> Db<()> {
    match item.folded {
        true => coalesce::unfold(w, item.clone()),
        false => fail(w, item, reason, code),
    }
}

pub(crate) fn fail(w: &mut Writer, item: &mut Item, reason: String, code: ErrorCode) -> Db<()> {
    tracing::warn!(entry = item.id, %code, reason = ?reason, "an entry failed");
    (item.note.pause, item.note.reason, item.note.code) = (None, Some(reason), Some(code));
    // Only a restored server refuses what it once logged.
    item.version = None;
    item.move_to(w, EntryState::Failed)?;
    waits::step_aside(w, item)?;
    let entry = Box::new(Entry::of(item)?);
    w.emit(|| Event::Failed { entry });
    Ok(())
}

/// Has an entry that met `error` back off, or fail if a retry cannot help or it has
/// no attempts left. Only the server's erring on it uses up an attempt.
pub(crate) fn put_off(w: &mut Writer, item: &mut Item, error: &Error) -> Db<()> {
    let (reason, code) = (format!("{error:#}"), error.kind().code());
    // What the server has logged cannot fail any more.
    let is_logged = item.version.is_some();
    let is_blameless = is_logged
        // A proxy's limit on size is not the provider's.
        || (error.kind() == ErrorKind::Oversized && error.is_retryable())
        || matches!(
            error.kind(),
            ErrorKind::RateLimited | ErrorKind::Unavailable | ErrorKind::Protocol
        );
    // Nor does a try that an explicit sync made ahead of its time.
    let was_early = item.note.pause.is_some_and(|pause| pause.holds_at(w.now));
    item.note.attempts += u32::from(!is_blameless && !was_early);
    let attempts = item.note.attempts;
    if !error.is_retryable() && !is_blameless {
        return refuse(w, item, reason, code);
    }
    if attempts >= w.config.max_attempts && !is_blameless {
        return fail(
            w,
            item,
            format!("gave up after {attempts} attempts: {reason}"),
            code,
        );
    }
    let wait: Duration = match is_blameless {
        true => backoff::RECONNECT.longest(),
        false => backoff::ENTRY.after(attempts, &mut w.rng),
    };
    let wait = error.retry_after().map_or(wait, backoff::asked);
    item.note.pause = Some(Pause {
        since: w.now,
        until: w.now.plus(wait),
        firm: error.retry_after().is_some(),
    });
    (item.note.reason, item.note.code) = (Some(reason), Some(code));
    item.move_to(w, EntryState::Pending)?;
    w.emit(|| Event::Retry {
        entry: Some(EntryId(item.id)),
        wait,
        error: error.clone(),
    });
    Ok(())
}
