//! Chooses a write's base: the version of the record that its author saw.
//!
//! The server treats what other devices wrote after the base as concurrent. A base that is
//! too high hides a conflict, and one that is too low invents one.

use synclane_core::{Fields, Result, Version};

use super::entry::OutboxEntry;
use super::record::Record;
use super::write::Write;
use crate::model::entry::EntryState;

/// The base of a new write to a visible record. That is the confirmed version, unless one of
/// the `recent` entries keeps a newer value of what it writes from the application's sight.
pub(crate) fn of_new_write(
    record: &Record,
    recent: &[OutboxEntry],
    write: &Write,
) -> Result<Version> {
    let mut base = record.confirmed.live_version();
    let shown = || recent.iter().filter(|entry| entry.state.is_shown());
    let may_hide =
        |entry: &&OutboxEntry| !entry.state.is(EntryState::Sent) || entry.state.has_lost();
    for earlier in shown().filter(may_hide).map(|entry| &entry.write) {
        if earlier.base_version < base && hides_change(earlier, write, record)? {
            base = earlier.base_version;
        }
    }
    // A record that is visible only through an answered create has that create's version.
    let create = shown().find(|entry| entry.write.creates && !entry.state.has_lost());
    Ok(base.max(
        create
            .and_then(|entry| entry.state.version())
            .unwrap_or_default(),
    ))
}

fn hides_change(earlier: &Write, write: &Write, record: &Record) -> Result<bool> {
    let Some(patch) = earlier.patch() else {
        return Ok(true);
    };
    let seen = Fields::of_optional(earlier.before.as_ref())?;
    let confirmed = Fields::of_optional(record.confirmed.payload.as_ref())?;
    let written = write.patch().map(|patch| patch.names()).transpose()?;
    let is_written = |name| {
        written
            .as_ref()
            .is_none_or(|written| written.contains(name))
    };
    Ok(patch
        .names()?
        .iter()
        .any(|name| is_written(name) && !seen.agree_on(&confirmed, name)))
}

/// Why the entries of a record get new bases.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rebase {
    /// Their bases name versions of a lost history, which the new one may have given to other
    /// writes. An entry that has not seen the present record gets the first version, which
    /// leaves it contested.
    NewHistory,
    /// Writes that they saw now count as another device's. No base goes down.
    Forward,
}

/// Bases each entry on the confirmed version if that is what it was written over.
/// Returns the entries that changed.
pub(crate) fn rebase(
    record: &Record,
    entries: Vec<OutboxEntry>,
    why: Rebase,
) -> Result<Vec<OutboxEntry>> {
    let (first, present) = (Version::new(1), record.confirmed.live_version());
    let (mut payload, mut changed) = (record.confirmed.payload.clone(), Vec::new());
    for mut entry in entries {
        let (has_seen, old) = (
            entry.write.was_written_over(payload.as_ref())?,
            entry.write.base_version,
        );
        let new = if has_seen { present.max(first) } else { first };
        let is_changed = !old.is_zero() && (why == Rebase::NewHistory || new > old);
        if is_changed {
            entry.write.base_version = new;
        }
        // One that is contested must not hide the other write from those after it.
        if has_seen && entry.state.is_shown() {
            payload = entry.write.apply_to(payload.as_ref())?;
        }
        changed.extend(is_changed.then_some(entry));
    }
    Ok(changed)
}
