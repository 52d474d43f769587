//! Merges the contested entries whose fields the device merges, and queues them again.

use std::collections::HashSet;
use std::sync::Arc;

use synclane_core::{ConflictPolicy, MergeInput, Payload, Result, Schema, merging as kinds};
use uuid::Uuid;

use super::writer::Writer;
use super::{losses, outcomes};
use crate::model::entry::EntryState;
use crate::rules::conflict::Sides;
use crate::rules::entry::{MergeNotes, OutboxEntry};
use crate::rules::merging::{self, Functions, Merged};
use crate::rules::record::Confirmed;
use crate::rules::state::State;
use crate::rules::write::{Edit, Write};
use crate::storage::{outbox, queue, records};

pub(super) const NO_FUNCTION: &str = "no merge function has run for it";

/// Merges what it can of `unit`, which the server has reported as contested.
pub(super) fn merge_unit(w: &mut Writer, unit: i64) -> Result<()> {
    let schema = Arc::clone(&w.schema);
    merge_with(w, unit, &functions_of(&schema))
}

fn functions_of(schema: &Schema) -> impl Fn(&str, &str, &MergeInput) -> Result<Payload, String> {
    |table, field, input| {
        let function = (schema.table(table)).and_then(|t| kinds::run_function(t, field, input));
        function.unwrap_or_else(|| Err(NO_FUNCTION.into()))
    }
}

/// Merges the members of `unit`, which is being retried, with what has been written since. The
/// server would not ask for that if this device wrote last, since it contests no device's own writes.
pub(super) fn merge_retried(w: &mut Writer, unit: i64) -> Result<()> {
    let schema = Arc::clone(&w.schema);
    let mut members = outbox::of_unit(&w.db, unit)?;
    let mut seen = HashSet::new();
    members.retain(|entry| {
        entry.state.is(EntryState::Pending)
            && entry.merges_on_device(&schema)
            && seen.insert(entry.record)
    });
    for entry in members {
        let record = records::by_key(&w.db, &entry.write.key)?;
        let (mut theirs, mut waiting) = (record.confirmed, Vec::new());
        for other in outbox::of_record(&w.db, record.id)? {
            if other.unit >= unit && other.state.is(EntryState::Pending) {
                waiting.push(other);
            } else if other.state.is_shown() {
                theirs.payload = other.write.apply_to(theirs.payload.as_ref())?;
            }
        }
        // A base that is too low costs a round trip, and one that is too high hides an edit.
        theirs.version = entry.write.base_version;
        rebase(w, entry, waiting, &theirs, &functions_of(&schema))?;
    }
    Ok(())
}

/// Rewrites `write` over `theirs`, for an application that has chosen its own side of a conflict.
/// The other side's edits hold where they do not overlap.
pub(super) fn keep_mine(schema: &Schema, write: &mut Write, theirs: &Payload) -> Result<()> {
    if !merging::is_needed(schema, write) {
        return Ok(());
    }
    let (functions, policy) = (functions_of(schema), Some(ConflictPolicy::ClientWins));
    let or_mine = |table: &str, field: &str, input: &MergeInput| {
        functions(table, field, input).or_else(|reason| input.mine.clone().ok_or(reason))
    };
    let winning = Write {
        policy,
        ..write.clone()
    };
    if let Ok(merged) = merging::rewrite(schema, &or_mine, &winning, theirs, true, false)? {
        write.edit = Edit::Patch(merged.patch);
    }
    Ok(())
}

/// Tries again to merge every contested unit, with `functions` in place of the schema's.
pub(super) fn merge_all(w: &mut Writer, functions: Functions<'_>) -> Result<()> {
    let units = queue::units_in(&w.db, EntryState::Conflict)?;
    units
        .into_iter()
        .try_for_each(|unit| merge_with(w, unit, functions))
}

fn merge_with(w: &mut Writer, unit: i64, functions: Functions<'_>) -> Result<()> {
    let (mut has_merged, mut without_news) = (false, Vec::new());
    for member in outbox::of_unit(&w.db, unit)? {
        // Merging an earlier member may have merged this one too.
        let Some(entry) = outbox::by_id(&w.db, member.id)?.filter(|e| e.is_to_be_merged(&w.schema))
        else {
            continue;
        };
        let record = records::by_key(&w.db, &entry.write.key)?;
        let mut open = outbox::of_record(&w.db, record.id)?;
        // An earlier conflict of the record is for the application, and this one goes with it.
        let sides = Sides::of(&record, open.clone(), w.progress())?;
        let Some(Sides { theirs, .. }) = sides.filter(|sides| sides.entries[0].id == entry.id)
        else {
            continue;
        };
        if theirs.live_version() <= entry.write.base_version {
            without_news.push(entry);
            continue;
        }
        open.retain(|other| {
            other.unit >= unit && matches!(other.state, State::Pending(_) | State::Conflict { .. })
        });
        has_merged |= rebase(w, entry, open, &theirs, functions)?;
    }
    // The record or its parent is deleted, which the entry's own policy settles. Or the answer
    // to a large transaction had no room for the record, and the next one will.
    for mut entry in without_news {
        if has_merged || entry.write.policy != Some(ConflictPolicy::Manual) {
            notes(&mut entry).is_given_up = !has_merged;
            renew(w, &mut entry)?;
        }
    }
    outcomes::resume_unit(w, unit)
}

/// Rewrites `entries`, which are those of one record from the unit of `contested` on, over
/// `theirs`. The later ones have the old text in them, and would undo the merge. Says whether all
/// could be merged; if not, `contested` gets the reason and nothing else changes.
fn rebase(
    w: &mut Writer,
    mut contested: OutboxEntry,
    entries: Vec<OutboxEntry>,
    theirs: &Confirmed,
    functions: Functions<'_>,
) -> Result<bool> {
    let (mut record, mut rewritten) = (theirs.payload.clone(), Vec::new());
    for entry in entries {
        let Some(before) = record.take() else { break };
        let write = &entry.write;
        if !merging::is_needed(&w.schema, write) {
            // What follows a put or a delete does not build on the old values.
            record = write
                .patch()
                .map(|patch| patch.apply_to(&before))
                .transpose()?;
            continue;
        }
        let is_later = write.revision > theirs.revision;
        match merging::rewrite(
            &w.schema,
            functions,
            write,
            &before,
            is_later,
            entry.details.healing,
        )? {
            Ok(merged) => {
                record = Some(merged.patch.apply_to(&before)?);
                rewritten.push((entry, before, merged));
            }
            Err(reason) if contested.details.reason.as_ref() == Some(&reason) => return Ok(false),
            Err(reason) => {
                contested.details.reason = Some(reason);
                return outbox::save_state(&w.db, &contested).map(|()| false);
            }
        }
    }
    for (entry, before, merged) in rewritten {
        store(w, entry, before, merged, theirs)?;
    }
    Ok(true)
}

fn store(
    w: &mut Writer,
    mut entry: OutboxEntry,
    before: Payload,
    merged: Merged,
    theirs: &Confirmed,
) -> Result<()> {
    let (key, written) = (entry.write.key.clone(), entry.write.payload().cloned());
    let notes = notes(&mut entry);
    notes.add(merged.lost, merged.overrides);
    if !notes.lost.is_empty() {
        notes.written = notes.written.take().or(written);
        notes.theirs = Some(theirs.to_change(key));
    }
    if merged.patch.is_empty() {
        entry.details.set_problem(None);
        entry.details.take_in_merge_losses();
        return outcomes::lose(w, &mut entry, losses::ANOTHER_WRITE_WON);
    }
    outbox::forget_steps(&w.db, &mut entry)?;
    let write = &mut entry.write;
    (write.edit, write.before) = (Edit::Patch(merged.patch), Some(before));
    write.base_version = theirs.version;
    w.stale.extend(entry.record);
    match entry.state.is(EntryState::Conflict) {
        true => renew(w, &mut entry),
        false => outbox::save(&w.db, &entry),
    }
}

/// Makes a contested entry a new operation, because the server's answer to the old one is final.
/// It keeps its clock, so that it wins and loses as it would have. Its id follows from the old one,
/// so that a copy of this file makes the same operation, and its increments count once.
fn renew(w: &Writer, entry: &mut OutboxEntry) -> Result<()> {
    let id = &mut entry.write.revision.op_id;
    *id = Uuid::new_v5(&Uuid::NAMESPACE_OID, id.as_str().as_bytes())
        .to_string()
        .into();
    (entry.state, entry.details.held) = (State::Conflict { was_sent: false }, true);
    outbox::save(&w.db, entry)
}

fn notes(entry: &mut OutboxEntry) -> &mut MergeNotes {
    entry.details.merge.get_or_insert_default()
}
