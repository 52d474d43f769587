//! Works out what the application sees of a record.
//!
//! The record's open entries are replayed over its confirmed payload in the order in which
//! they were written. The pending delete of a parent takes part at its own place in that
//! order. So a cascade shows at once, spares what was moved away before it or created
//! after it, and is undone when the delete is no longer there.

use synclane_core::{Payload, RecordKey, Result, Schema};

use super::entry::OutboxEntry;
use super::record::Record;

/// A pending delete that takes a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cascade {
    pub(crate) delete: i64,
    /// The row of the parent through which it does; zero for the deleted record itself.
    pub(crate) via: i64,
}

pub(crate) struct Replayed {
    pub(crate) visible: Option<Payload>,
    /// The record as it was when a cascade last took it.
    pub(crate) taken: Option<Payload>,
    pub(crate) cascades: Vec<Cascade>,
}

/// `cascades_of` gives the pending deletes that take a parent.
pub(crate) fn replay(
    schema: &Schema,
    record: &Record,
    entries: &[OutboxEntry],
    cascades_of: impl Fn(&RecordKey) -> Result<Vec<Cascade>>,
) -> Result<Replayed> {
    let (mut visible, mut taken, mut cascades) =
        (record.confirmed.payload.clone(), None, Vec::new());
    // What has been echoed is in the confirmed state, and so is all that came before it.
    let echoed = entries.iter().rfind(|entry| entry.state.is_echoed());
    let mut since = echoed.map_or(i64::MIN, |entry| entry.id);
    let active = entries
        .iter()
        .filter(|entry| entry.state.is_shown() || entry.state.is_echoed());
    for next in active.map(Some).chain([None]) {
        let until = next.map_or(i64::MAX, |entry| entry.id);
        let parents = visible
            .iter()
            .flat_map(|json| schema.parents(&record.key.table, json));
        let mut between = Vec::new();
        for parent in parents.filter(|parent| *parent != record.key) {
            between.extend(cascades_of(&parent)?);
        }
        between.retain(|cascade| since < cascade.delete && cascade.delete < until);
        if let Some(first) = between.into_iter().min() {
            cascades.push(first);
            taken = visible.take();
        }
        let Some(entry) = next else { break };
        if entry.state.is_shown() {
            visible = entry.write.apply_to(visible.as_ref())?;
        }
        // An echoed delete stays open, and its children hidden, until their tombstones are in.
        if entry.write.may_cascade(schema) {
            cascades.push(Cascade {
                delete: entry.id,
                via: 0,
            });
        }
        since = since.max(entry.id);
    }
    Ok(Replayed {
        visible,
        taken,
        cascades,
    })
}
