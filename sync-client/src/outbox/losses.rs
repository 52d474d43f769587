//! Tells the application of each value of its own that lost, and why.

use synclane_core::{Change, Fields, Payload, ReplacedWrite};

use super::{Entry, EntryState, Item, Kind};
use crate::Event;
use crate::records::Row;
use crate::store::{Db, Writer};

/// Gives an entry that is about to be settled the reason for what it lost. If the write
/// that beat it left the very same record, it has lost nothing.
pub(super) fn explain(w: &Writer, item: &mut Item) -> Db<()> {
    let has_lost = item.lost || !item.note.lost_fields.is_empty();
    if !has_lost || item.note.reason.is_some() {
        return Ok(());
    }
    if item.note.theirs.is_none() {
        let confirmed = Row::of(&w.conn, item.key.clone())?.confirmed;
        item.note.theirs = confirmed
            .payload
            .is_some()
            .then(|| confirmed.to_change(&item.key));
    }
    let theirs = item.note.theirs.as_ref().and_then(Change::live_payload);
    if item.lost && item.leaves(theirs) {
        (item.lost, item.note.theirs) = (false, None);
        return Ok(());
    }
    let mut reason = match theirs {
        Some(_) => "a concurrent write by another device won".to_owned(),
        None => "the record was deleted".to_owned(),
    };
    if let Some(payload) = item.payload.as_ref().filter(|_| item.lost) {
        for parent in w.schema.parents(&item.key.table, payload) {
            let parent = Row::of(&w.conn, parent)?;
            if parent.key != item.key && parent.confirmed.is_tombstone() {
                reason = format!("{}, which it refers to, was deleted", parent.key);
            }
        }
    }
    item.note.reason = Some(reason);
    Ok(())
}

/// The writes of this replica that `change` overwrote without having seen them.
pub(crate) fn own_among<'a>(w: &Writer, change: &'a Change) -> Vec<&'a ReplacedWrite> {
    let is_own = |write: &&ReplacedWrite| w.progress().is_own(&write.device);
    change.replaced.iter().filter(is_own).collect()
}

/// Adds to the history what `change` takes from this replica's confirmed writes.
/// `row` and `items` are the record and its open entries, before the change.
pub(crate) fn report_replaced(
    w: &mut Writer,
    row: &Row,
    items: &[Item],
    change: &Change,
) -> Db<()> {
    for replaced in own_among(w, change) {
        // A scan can skip the write's own change, and then only its entry has the values.
        let unechoed = (items.iter()).find(|item| item.op_id == replaced.op_id && !item.echoed);
        let mine = match unechoed {
            Some(item) => item.payload.as_ref(),
            None if row.confirmed.version.is_zero() => continue,
            None => row.confirmed.payload.as_ref(),
        };
        let (kind, payload, unset) = lost_values(mine, &replaced.fields)?;
        let mut item = Item {
            state: EntryState::Superseded,
            settled_at: Some(w.now),
            lost: true,
            op_id: replaced.op_id.clone(),
            payload,
            unset,
            ..Item::new(w, kind, row.key.clone())?
        };
        let verb = match change.live_payload() {
            Some(_) => "overwrote",
            None => "deleted",
        };
        item.note.reason = Some(format!(
            "the server had accepted it, but a device that had not seen it {verb} it"
        ));
        item.note.lost_fields.clone_from(&replaced.fields);
        item.note.theirs = Some(change.clone());
        item.insert(w)?;
        let entry = Box::new(Entry::of(&item)?);
        w.emit(|| Event::Lost { entry });
    }
    Ok(())
}

/// The write that sets `fields` as `mine` has them.
fn lost_values(
    mine: Option<&Payload>,
    fields: &[String],
) -> Db<(Kind, Option<Payload>, Vec<String>)> {
    if fields.is_empty() {
        let kind = if mine.is_some() {
            Kind::Put
        } else {
            Kind::Delete
        };
        return Ok((kind, mine.cloned(), Vec::new()));
    }
    let mut set = Fields::of_optional(mine)?;
    let names = std::collections::HashSet::<&str>::from_iter(fields.iter().map(String::as_str));
    set.retain(|name| names.contains(name));
    let unset = fields.iter().filter(|name| set.get(name).is_none());
    Ok((
        Kind::Patch,
        Some(set.to_payload()?),
        unset.cloned().collect(),
    ))
}
