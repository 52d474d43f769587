//! Tells the application of each value of its own that lost, and why.

use std::collections::HashSet;

use synclane_core::{Change, Fields, Patch, Payload, Result};

use super::entries;
use super::writer::Writer;
use crate::model::event::Event;
use crate::rules::entry::OutboxEntry;
use crate::rules::record::Record;
use crate::rules::state::State;
use crate::rules::write::Edit;
use crate::storage::records;

pub(super) const ANOTHER_WRITE_WON: &str = "a concurrent write by another device won";

/// Fills in what `entry` lost to, and why. Returns `settled`, unless the write that beat
/// it left the very same record: then it has lost nothing, and is confirmed.
pub(super) fn explain(w: &Writer, entry: &mut OutboxEntry, settled: State) -> Result<State> {
    let (details, write) = (&mut entry.details, &entry.write);
    if details.theirs.is_none() {
        let confirmed = records::by_key(&w.db, &write.key)?.confirmed_change();
        details.theirs = Some(confirmed).filter(|change| change.payload.is_some());
    }
    let theirs = details.theirs.as_ref().and_then(Change::live_payload);
    if settled.has_lost() && write.leaves(theirs) {
        details.theirs = None;
        return Ok(State::Confirmed {
            version: settled.version(),
            can_heal: true,
        });
    }
    let mut reason = match theirs {
        Some(_) => ANOTHER_WRITE_WON.to_owned(),
        None => "the record was deleted".to_owned(),
    };
    for parent in write.parents(&w.schema, write.payload().filter(|_| settled.has_lost())) {
        if parent != write.key && records::by_key(&w.db, &parent)?.confirmed.is_tombstone() {
            reason = format!("{parent}, which it refers to, was deleted");
        }
    }
    details.reason = Some(reason);
    Ok(settled)
}

/// Whether `change` overwrote a write of this replica without having seen it.
pub(super) fn replaces_own(w: &Writer, change: &Change) -> bool {
    change
        .replaced
        .iter()
        .any(|write| w.progress().is_own(&write.device))
}

/// Adds to the history what `change` takes from this replica's confirmed writes.
/// `record` and its `open` entries are as they were before the change.
pub(super) fn report_replaced(
    w: &mut Writer,
    record: &Record,
    open: &[OutboxEntry],
    change: &Change,
) -> Result<()> {
    for replaced in &change.replaced {
        // A scan can skip the write's own change, and then only its entry has the values.
        let is_unechoed = |entry: &&OutboxEntry| {
            entry.write.revision.op_id == replaced.op_id && !entry.state.is_echoed()
        };
        let mine = match open.iter().find(is_unechoed) {
            _ if !w.progress().is_own(&replaced.device) => continue,
            Some(entry) => entry.write.payload(),
            None if record.confirmed.version.is_zero() => continue,
            None => record.confirmed.payload.as_ref(),
        };
        let mut entry = entries::new(w, record.key.clone(), edit_of(mine, &replaced.fields)?)?;
        (entry.state, entry.settled_at) = (State::Superseded(None), Some(w.now));
        entry.write.revision.op_id = replaced.op_id.clone();
        let verb = change.live_payload().map_or("deleted", |_| "overwrote");
        entry.details.reason = Some(format!(
            "the server had accepted it, but a device that had not seen it {verb} it"
        ));
        (entry.details.lost_fields, entry.details.theirs) =
            (replaced.fields.clone(), Some(change.clone()));
        entries::insert(w, &entry)?;
        w.emit(Event::Lost {
            entry: entry.to_public()?.into(),
        });
    }
    Ok(())
}

/// The edit that sets `fields` as `mine` has them; with no fields, all of `mine`.
fn edit_of(mine: Option<&Payload>, fields: &[String]) -> Result<Edit> {
    if fields.is_empty() {
        return Ok(mine.cloned().map_or(Edit::Delete, Edit::Put));
    }
    let (mut set, names) = (
        Fields::of_optional(mine)?,
        HashSet::<&str>::from_iter(fields.iter().map(String::as_str)),
    );
    set.retain(|name| names.contains(name));
    let unset = fields.iter().filter(|name| set.get(name).is_none());
    Ok(Edit::Patch(Patch::new(
        Some(set.to_payload()?),
        unset.cloned().collect(),
    )))
}
