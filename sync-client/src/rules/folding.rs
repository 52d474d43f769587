//! Decides whether a write can fold into the entry before it.
//!
//! Folding must not change the outcome. So a write folds only into the newest entry of the
//! outbox, and only if it replaces all that this entry wrote or that entry creates the record.

use std::collections::HashSet;

use synclane_core::{Fields, Patch, Result};

use super::entry::OutboxEntry;
use super::write::{Edit, Write};

pub(crate) enum Fold {
    /// The write needs an entry of its own.
    Apart,
    /// This write stands for both, in the earlier entry's place.
    Into(Box<Write>),
    /// The earlier entry created what the write deletes, and neither need be sent.
    Cancel,
}

/// What the replica knows of the record.
#[derive(Clone, Copy)]
pub(crate) struct Facts {
    /// Whether the schema lets other records refer to it.
    pub(crate) is_referenced: bool,
    /// Whether the device sees records that do.
    pub(crate) has_children: bool,
    /// Whether the server is known to have a live record under the key.
    pub(crate) is_on_server: bool,
}

/// Whether two entries of one record may become one, as far as their states and options go.
pub(crate) fn are_compatible(last: &OutboxEntry, next: &OutboxEntry) -> bool {
    let (a, b) = (&last.write, &next.write);
    // What was ever sent may have arrived, and a transaction is neither split nor widened.
    last.state.is_unsent()
        && (a.group.is_none() && b.group.is_none() && !b.creates)
        && (last.priority, a.policy, a.base_version, &a.project)
            == (next.priority, b.policy, b.base_version, &b.project)
}

/// Folds `next` into `last`, which is compatible with it and is the newest entry of the outbox.
pub(crate) fn fold(last: &Write, next: &Write, facts: Facts) -> Result<Fold> {
    let is_new = last.creates && !facts.is_on_server;
    let edit = match (&last.edit, &next.edit) {
        (_, Edit::Delete) if is_new && !facts.has_children => return Ok(Fold::Cancel),
        // What a cascade takes depends on where in the order its delete stands.
        (_, Edit::Delete) if facts.is_referenced => None,
        // No other device can have edited a record that is yet to be created.
        _ if is_new => next.apply_to(last.payload())?.map(Edit::Put),
        _ if last.creates => None,
        (Edit::Put(_) | Edit::Patch(_), Edit::Delete) => Some(Edit::Delete),
        (Edit::Put(_), Edit::Put(_)) if keeps_fields(last)? && keeps_fields(next)? => {
            Some(next.edit.clone())
        }
        (Edit::Patch(a), Edit::Patch(b)) if covers(b, a)? => Some(next.edit.clone()),
        _ => None,
    };
    // It takes the later write's id, because a power cut can undo the mark that an entry was sent.
    let folded = |edit| Write {
        edit,
        creates: last.creates,
        before: last.before.clone(),
        ..next.clone()
    };
    Ok(edit.map_or(Fold::Apart, |edit| Fold::Into(Box::new(folded(edit)))))
}

/// Whether a put removes no field. The server remembers who removed one only until the next put.
fn keeps_fields(put: &Write) -> Result<bool> {
    let (before, after) = (
        Fields::of_optional(put.before.as_ref())?,
        Fields::of_optional(put.payload())?,
    );
    Ok(before.names().all(|name| after.get(name).is_some()))
}

/// Whether `next` writes every field that `last` does. If not, the other fields would
/// get its newer stamp, and beat edits that they should lose to. A delta replaces nothing.
fn covers(next: &Patch, last: &Patch) -> Result<bool> {
    if !next.deltas.is_empty() || !last.deltas.is_empty() {
        return Ok(false);
    }
    let written = HashSet::<String>::from_iter(next.names()?);
    Ok(last.names()?.iter().all(|name| written.contains(name)))
}
