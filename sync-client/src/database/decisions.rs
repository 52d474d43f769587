//! What the application can decide about an entry: to retry, discard or resolve it.

use synclane_core::{Error, ErrorCode, ErrorKind, Patch, Payload, RecordKey, Result};

use super::writer::Writer;
use super::{entries, merges, outcomes, overlay};
use crate::model::conflict::Resolution;
use crate::model::entry::EntryState;
use crate::rules::conflict::Sides;
use crate::rules::entry::{Details, OutboxEntry};
use crate::rules::record::Confirmed;
use crate::rules::state::State;
use crate::rules::write::{Edit, Revision, next_clock};
use crate::storage::{cascades, outbox, queue, records, waits};

fn find(w: &Writer, id: i64) -> Result<OutboxEntry> {
    outbox::by_id(&w.db, id)?
        .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("the outbox has no entry {id}")))
}

fn invalid<T>(message: String) -> Result<T> {
    Err(Error::new(ErrorKind::Invalid, message))
}

/// Queues a failed entry again with its transaction, or ends its backing off.
pub(crate) fn retry(w: &mut Writer, id: i64) -> Result<()> {
    let entry = find(w, id)?;
    let state = entry.state.name();
    match state {
        EntryState::Failed | EntryState::Pending => {}
        EntryState::Conflict if entry.write.is_call() => {}
        EntryState::Conflict => {
            return invalid(format!(
                "entry {id} is in conflict; resolve {} instead",
                entry.write.key
            ));
        }
        _ => return invalid(format!("entry {id} is {state}; there is nothing to retry")),
    }
    let mut held_deletes = Vec::new();
    for mut member in outbox::of_unit(&w.db, entry.unit)? {
        if member.state.is(state) || member.state.name().needs_decision() {
            let was_held = member.state.is(EntryState::Failed)
                && member.details.code == Some(ErrorCode::Conflict);
            held_deletes.extend((was_held && member.write.is_delete()).then_some(member.id));
            member.details.forced |= state == EntryState::Conflict;
            outcomes::requeue(w, &mut member, true)?;
        }
    }
    if state == EntryState::Failed {
        merges::merge_retried(w, entry.unit)?;
    }
    overlay::refresh(w)?;
    held_deletes
        .into_iter()
        .try_for_each(|delete| cascades::approve(&w.db, delete))
}

/// Queues all failed entries again, and counts them.
pub(crate) fn retry_all(w: &mut Writer) -> Result<u64> {
    let (failed, units) = (
        w.counters.of(EntryState::Failed),
        queue::units_in(&w.db, EntryState::Failed)?,
    );
    for unit in units {
        outcomes::requeue_unit(w, unit, true)?;
        merges::merge_retried(w, unit)?;
    }
    Ok(failed)
}

/// Gives up an entry with its transaction.
pub(crate) fn discard(w: &mut Writer, id: i64) -> Result<()> {
    let entry = find(w, id)?;
    let is_discardable = |entry: &OutboxEntry| {
        entry.state.name().needs_decision() || entry.state.is(EntryState::Pending)
    };
    let members = outbox::of_unit(&w.db, entry.unit)?;
    // A provider without groups may take a part of a transaction and refuse the rest. Once
    // that part is settled, the rest can be given up.
    let has_failed = entry.state.is(EntryState::Failed);
    let is_logged = members.iter().any(|member| {
        member.state.version().is_some() && (member.state.name().is_open() || !has_failed)
    });
    if !is_discardable(&entry) || is_logged {
        let state = Some(entry.state.name()).filter(|state| !(is_logged && state.is_open()));
        return invalid(format!(
            "entry {id} is {}, and cannot be discarded",
            state.unwrap_or(EntryState::Sent)
        ));
    }
    members
        .iter()
        .try_for_each(|member| waits::hand_on_order(&w.db, member))?;
    waits::forget_unit(&w.db, entry.unit)?;
    for mut member in members.into_iter().filter(is_discardable) {
        member.details.pause = None;
        entries::set_state(w, &mut member, State::Discarded)?;
        outcomes::fail_dependents(
            w,
            member.id,
            &format!("it depends on entry {}, which was discarded", member.id),
        )?;
        entries::release(w, &member)?;
    }
    w.changes.has_work = true;
    Ok(())
}

/// Settles the conflict on a record.
///
/// An entry that is kept stays in its place in the outbox, as a new operation that
/// has seen the server's record. The server's answer to the old one is final.
pub(crate) fn resolve(w: &mut Writer, key: &RecordKey, resolution: Resolution) -> Result<()> {
    let record = records::by_key(&w.db, key)?;
    let sides = Sides::of(&record, outbox::of_record(&w.db, record.id)?, w.progress())?;
    let Sides {
        entries: mut dropped,
        mine,
        theirs,
        ..
    } = sides.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("{key} has no conflict")))?;
    let mut units = Vec::from_iter(dropped.iter().map(|entry| entry.unit));
    units.dedup();

    let mut kept = match resolution {
        Resolution::Theirs => Vec::new(),
        // Edits of a record that is gone can only be kept by writing it whole.
        Resolution::Mine if theirs.payload.is_some() => std::mem::take(&mut dropped),
        Resolution::Mine => rewrite_last(w, &mut dropped, &theirs, mine)?,
        Resolution::Merged(value) => {
            w.progress().limits.check_payload(&value)?;
            if let Some(name) = value.repeated_name() {
                return invalid(format!("the record has the member {name:?} twice"));
            }
            w.schema.validate(&key.table, &value)?;
            rewrite_last(w, &mut dropped, &theirs, Some(value))?
        }
    };
    for mut entry in dropped {
        outcomes::lose(w, &mut entry, "the conflict was resolved otherwise")?;
    }
    if let Some(first) = kept.first().map(|entry| entry.id) {
        // They are read again, because ending those entries may have unblocked them.
        let open = outbox::of_record(&w.db, record.id)?;
        kept.extend(
            open.into_iter()
                .filter(|entry| entry.id > first && entry.state.is_unsent()),
        );
        restamp(w, kept, theirs)?;
    }
    units
        .into_iter()
        .try_for_each(|unit| outcomes::resume_unit(w, unit))
}

/// Takes the last of `contested`, and makes it the write that turns `theirs` into `value`.
fn rewrite_last(
    w: &mut Writer,
    contested: &mut Vec<OutboxEntry>,
    theirs: &Confirmed,
    value: Option<Payload>,
) -> Result<Vec<OutboxEntry>> {
    let Some(mut entry) = contested.pop() else {
        return Ok(Vec::new());
    };
    // What it wrote stays readable in the history.
    let id = w.counters.last_entry + 1;
    let mut original = OutboxEntry {
        id,
        unit: id,
        record: None,
        state: State::Discarded,
        settled_at: Some(w.now),
        ..entry.clone()
    };
    original.write.group = None;
    entries::insert(w, &original)?;
    entry.write.edit = match (&theirs.payload, value) {
        (Some(theirs), Some(value)) => {
            let patch = Edit::Patch(Patch::between(theirs, &value)?);
            patch.with_deltas(&w.schema, &entry.write.key, Some(theirs))?
        }
        (_, value) => value.map_or(Edit::Delete, Edit::Put),
    };
    entry.write.before.clone_from(&theirs.payload);
    Ok(vec![entry])
}

/// Stamps `entries` anew, in order, as writes made after seeing `theirs`.
fn restamp(w: &mut Writer, mut entries: Vec<OutboxEntry>, theirs: Confirmed) -> Result<()> {
    entries.sort_by_key(|entry| entry.id);
    let (version, mut clock, mut payload) =
        (theirs.live_version(), theirs.revision.clock, theirs.payload);
    for mut entry in entries {
        outbox::forget_steps(&w.db, &mut entry)?;
        let write = &mut entry.write;
        clock = next_clock(clock.max(write.revision.clock));
        write.revision = Revision {
            clock,
            hlc: w.next_hlc()?,
            op_id: w.new_id(),
        };
        write.seen_version = Some(w.progress().position.cursor.max(version));
        write.creates = matches!(write.edit, Edit::Put(_)) && payload.is_none();
        write.base_version = payload.as_ref().map(|_| version).unwrap_or_default();
        if let Some(theirs) = &payload {
            merges::keep_mine(&w.schema, write, theirs)?;
        }
        write.before = payload;
        payload = write.apply_to(write.before.as_ref())?;
        if write.creates {
            let mut record = records::by_key(&w.db, &write.key)?;
            record.creator = Some(entry.id);
            records::save(&w.db, &mut record)?;
        }
        if entry.state.is(EntryState::Conflict) {
            (entry.state, entry.details) = (
                State::Conflict { was_sent: false },
                Details {
                    held: true,
                    ..Details::default()
                },
            );
        }
        outbox::save(&w.db, &entry)?;
        w.stale.extend(entry.record);
    }
    Ok(())
}
