//! Folds a write into the entry before it, and takes the two apart again.
//!
//! A folded entry keeps the separate writes as its steps. They become entries of their own
//! if another device turns out to have written the record, or if the server refuses it.

use synclane_core::Result;

use super::entries;
use super::writer::Writer;
use crate::rules::entry::{Details, OutboxEntry};
use crate::rules::folding::{self, Facts, Fold};
use crate::rules::record::Record;
use crate::rules::state::State;
use crate::rules::write::Write;
use crate::storage::{indexes, outbox, waits};

/// Decides whether `next` folds into `last`, the latest entry of `record`.
pub(super) fn plan(
    w: &Writer,
    record: &Record,
    last: &OutboxEntry,
    next: &OutboxEntry,
) -> Result<Fold> {
    if !folding::are_compatible(last, next) || outbox::is_followed(&w.db, last.id)? {
        return Ok(Fold::Apart);
    }
    let facts = Facts {
        is_referenced: w.schema.is_referenced(&record.key.table),
        has_children: next.write.may_cascade(&w.schema)
            && !indexes::children(&w.db, &w.schema, &record.key)?.is_empty(),
        is_on_server: record.confirmed.payload.is_some(),
    };
    folding::fold(&last.write, &next.write, facts)
}

/// Makes `last` stand for both itself and `next`. The caller saves it.
pub(super) fn fold(
    w: &mut Writer,
    last: &mut OutboxEntry,
    next: &OutboxEntry,
    both: Write,
) -> Result<()> {
    if !last.is_folded {
        outbox::add_step(&w.db, last.id, last)?;
    }
    outbox::add_step(&w.db, last.id, next)?;
    // The step keeps its id, which holds its place in the order.
    w.counters.last_entry = next.id;
    (last.write, last.is_folded) = (both, true);
    Ok(())
}

/// Replaces a folded entry, which the server has not taken, with an entry for each step.
pub(super) fn unfold(w: &mut Writer, folded: &mut OutboxEntry) -> Result<()> {
    let steps = outbox::steps(&w.db, folded)?;
    outbox::forget_steps(&w.db, folded)?;
    entries::set_state(w, folded, State::NEW)?;
    let mut record = folded.write.before.clone();
    for mut step in steps {
        (step.state, step.details, step.is_folded) = (State::NEW, Details::default(), false);
        (step.write.revision.op_id, step.write.before) = (w.new_id(), record);
        step.write.creates &= step.id == folded.id;
        record = step.write.apply_to(step.write.before.as_ref())?;
        if step.id == folded.id {
            outbox::save(&w.db, &step)?;
            continue;
        }
        waits::share(&w.db, folded.id, step.id)?;
        if let Some(reason) = step
            .reason_to_wait_for_create()
            .filter(|_| folded.write.creates)
        {
            step.is_blocked |= waits::add(&w.db, step.unit, &[(folded.id, reason)])?;
        }
        entries::insert(w, &step)?;
    }
    w.stale.extend(folded.record);
    Ok(())
}

/// Unfolds those of `entries` that are folded and were never sent. One that the device merges
/// stays whole, because its steps would merge to the same text one round trip at a time.
pub(super) fn unfold_unsent(w: &mut Writer, mut entries: Vec<OutboxEntry>) -> Result<()> {
    entries.retain(|entry| {
        entry.is_folded && entry.state.is_unsent() && !entry.merges_on_device(&w.schema)
    });
    entries.iter_mut().try_for_each(|entry| unfold(w, entry))
}
