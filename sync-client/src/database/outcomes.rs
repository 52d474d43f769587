//! The ways in which an entry's turn can end, and what each means for the entries around it.

use synclane_core::{Error, ErrorCode, RecordKey, Result};

use super::writer::Writer;
use super::{entries, folding, losses, overlay};
use crate::model::entry::{EntryId, EntryState};
use crate::model::event::Event;
use crate::rules::entry::{Details, OutboxEntry, Pause, WaitReason};
use crate::rules::retry::{self, Next};
use crate::rules::state::State;
use crate::storage::{indexes, outbox, queue, records, waits};

/// Moves `entry` to `next`. If that settles it with a loss, the application is told.
pub(super) fn advance(w: &mut Writer, entry: &mut OutboxEntry, mut next: State) -> Result<()> {
    if next.name().is_open() {
        return entries::set_state(w, entry, next);
    }
    if next.has_lost() || !entry.details.lost_fields.is_empty() {
        entries::release(w, entry)?;
        if entry.details.reason.is_none() {
            next = losses::explain(w, entry, next)?;
        }
    }
    entry.details.healing = false;
    entries::set_state(w, entry, next)?;
    if entry.has_loss() {
        w.emit(Event::Lost {
            entry: entry.to_public()?.into(),
        });
    }
    Ok(())
}

/// Moves on the answered entries that the cursor has passed.
pub(super) fn follow_cursor(w: &mut Writer) -> Result<()> {
    let cursor = w.progress().position.cursor;
    if w.counters.of(EntryState::Sent) > 0 {
        for mut entry in queue::answered(&w.db, Some(cursor))? {
            let next = entry.state.at_cursor(cursor);
            advance(w, &mut entry, next)?;
        }
    }
    Ok(())
}

/// Ends an entry that has lost without the server's being asked.
pub(super) fn lose(w: &mut Writer, entry: &mut OutboxEntry, reason: &str) -> Result<()> {
    entry.details.reason = Some(reason.into());
    advance(w, entry, State::Superseded(entry.state.version()))
}

/// Has an entry wait for a conflict to be resolved. The caller has set the details.
pub(super) fn conflict(w: &mut Writer, entry: &mut OutboxEntry, reason: String) -> Result<()> {
    set_aside(
        w,
        entry,
        entry.state.contested(),
        (reason, ErrorCode::Conflict),
    )
}

/// Tells the application of the entries of `unit` that are contested.
pub(super) fn announce_conflicts(w: &mut Writer, unit: i64) -> Result<()> {
    for entry in outbox::of_unit(&w.db, unit)?
        .iter()
        .filter(|entry| entry.is_contested())
    {
        let entry = entry.to_public()?.into();
        w.emit(Event::Conflict { entry });
    }
    Ok(())
}

pub(super) fn fail(
    w: &mut Writer,
    entry: &mut OutboxEntry,
    reason: String,
    code: ErrorCode,
) -> Result<()> {
    tracing::warn!(entry = entry.id, %code, reason = ?reason, "an entry failed");
    set_aside(w, entry, entry.state.failed(), (reason, code))?;
    w.emit(Event::Failed {
        entry: entry.to_public()?.into(),
    });
    Ok(())
}

/// `entry` waits for a decision, so what only had to come after it may go.
fn set_aside(
    w: &mut Writer,
    entry: &mut OutboxEntry,
    next: State,
    problem: (String, ErrorCode),
) -> Result<()> {
    entry.details.set_problem(Some(problem));
    entries::set_state(w, entry, next)?;
    waits::hand_on_order(&w.db, entry)?;
    entries::end_waits(w, entry.id, WaitReason::Order)
}

/// Fails the pending entries of `unit`.
pub(super) fn fail_unit(w: &mut Writer, unit: i64, reason: &str, code: ErrorCode) -> Result<()> {
    let mut members = outbox::of_unit(&w.db, unit)?;
    members.retain(|member| member.state.is(EntryState::Pending));
    members
        .iter_mut()
        .try_for_each(|member| fail(w, member, reason.into(), code))
}

/// The entry `id` will never be sent. What needed it fails, and is kept for a decision.
pub(super) fn fail_dependents(w: &mut Writer, id: i64, reason: &str) -> Result<()> {
    let dependents = waits::dependents(&w.db, id)?;
    entries::end_waits(w, id, WaitReason::Named)?;
    dependents
        .into_iter()
        .try_for_each(|unit| fail_unit(w, unit, reason, ErrorCode::NotFound))
}

/// The server will not take the entry. If it is folded, some of its steps may yet pass.
pub(super) fn refuse(
    w: &mut Writer,
    entry: &mut OutboxEntry,
    reason: String,
    code: ErrorCode,
) -> Result<()> {
    match entry.is_folded {
        true => folding::unfold(w, entry),
        false => fail(w, entry, reason, code),
    }
}

/// Has an entry that met `error` back off, or fail if a retry cannot help.
pub(super) fn back_off(w: &mut Writer, entry: &mut OutboxEntry, error: &Error) -> Result<()> {
    let (reason, code, attempts) = (
        format!("{error:#}"),
        error.kind().code(),
        w.config.max_attempts,
    );
    let wait = match retry::after_error(entry, error, attempts, w.now, (w.config.random)()) {
        Next::Refused => return refuse(w, entry, reason, code),
        Next::GiveUp => {
            return fail(
                w,
                entry,
                format!("gave up after {attempts} attempts: {reason}"),
                code,
            );
        }
        Next::RetryAfter(wait) => wait,
    };
    entry.details.set_problem(Some((reason, code)));
    entry.details.pause = Some(Pause {
        since: w.now,
        until: w.now.plus(wait),
        firm: error.retry_after().is_some(),
    });
    w.emit(Event::Retry {
        entry: Some(EntryId(entry.id)),
        wait,
        error: error.clone(),
    });
    entries::set_state(w, entry, entry.state.recalled())
}

/// Makes an entry pending, with its troubles forgotten.
pub(super) fn requeue(w: &mut Writer, entry: &mut OutboxEntry, is_shown: bool) -> Result<()> {
    let overtaken_by = match entry.state.name().needs_decision() {
        true => outbox::last_sent_after(&w.db, entry)?,
        false => entry.details.overtaken_by,
    };
    entry.details = Details {
        forced: entry.details.forced,
        merge: entry.details.merge.take(),
        // A merge is a step of healing, and no new start.
        healing: entry.details.healing && entry.details.held,
        overtaken_by,
        ..Details::default()
    };
    entries::set_state(w, entry, entry.state.retried(is_shown))
}

/// Queues again what waits for a decision in `unit`. A server that has judged it repeats its answer.
pub(super) fn requeue_unit(w: &mut Writer, unit: i64, is_shown: bool) -> Result<()> {
    let mut members = outbox::of_unit(&w.db, unit)?;
    members.retain(|member| member.state.name().needs_decision());
    members
        .iter_mut()
        .try_for_each(|member| requeue(w, member, is_shown))
}

/// Queues a unit again, once none of it is contested.
pub(super) fn resume_unit(w: &mut Writer, unit: i64) -> Result<()> {
    let mut members = outbox::of_unit(&w.db, unit)?;
    members.retain(|member| member.state.is(EntryState::Conflict));
    // Members that failed in the same answer go too, or the transaction would be split.
    match !members.is_empty() && members.iter().all(|member| member.details.held) {
        true => requeue_unit(w, unit, true),
        false => Ok(()),
    }
}

/// Ends the unsent writes under `parents` that are gone with no tombstone. The server
/// cannot tell those from parents yet to come, and would keep the orphans.
pub(super) fn drop_orphans(w: &mut Writer, mut parents: Vec<RecordKey>) -> Result<()> {
    while let Some(parent) = parents.pop() {
        overlay::refresh(w)?;
        if records::by_key(&w.db, &parent)?.visible.is_some() {
            continue;
        }
        for child in indexes::children(&w.db, &w.schema, &parent)? {
            for mut entry in outbox::of_record(&w.db, child)? {
                if entry.state.is_unsent()
                    && entry
                        .write
                        .parents(&w.schema, entry.write.payload())
                        .contains(&parent)
                {
                    lose(
                        w,
                        &mut entry,
                        &format!("{parent}, which it refers to, was deleted"),
                    )?;
                    parents.push(entry.write.key);
                }
            }
        }
    }
    Ok(())
}
