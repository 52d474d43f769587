//! Folds a write into the entry before it, and takes the two apart again.
//!
//! Folding must not change the outcome. So a write folds only into the newest entry of
//! the outbox, and only if it replaces all that this entry wrote. The separate writes
//! are kept as steps. They become entries of their own again if another device turns
//! out to have written the record, or if the server refuses the folded write.

use rusqlite::params;
use synclane_core::{ErrorKind, Fields, Payload, Timestamp};

use super::waits::{self, Reason, Wait};
use super::{EntryState, Item, Kind, Note};
use crate::records::sql_clock;
use crate::store::{Db, Fault, Writer, execute, payload_at, select};

pub(super) enum Fold {
    /// The write needs an entry of its own.
    Apart,
    /// This stands for both, in the earlier entry's place.
    Into(Box<Item>),
    /// The earlier entry created what the write deletes, and neither need be sent.
    Cancel,
}

/// What else bears on a fold.
pub(super) struct Around<'a> {
    /// What the new write has to wait for.
    pub(super) waits: &'a [Wait],
    /// Whether anything else was written after the earlier entry.
    pub(super) is_followed: bool,
    /// Whether deleting the record may delete others.
    pub(super) is_referenced: bool,
    /// Whether the device sees records that refer to it.
    pub(super) has_children: bool,
    /// Whether the server is known to have a live record under the key.
    pub(super) is_confirmed: bool,
}

/// Folds `next` into `last`, the latest entry of the same record.
pub(super) fn fold(last: &Item, next: &Item, around: &Around<'_>) -> Db<Fold> {
    // What was ever sent may have arrived, and a transaction is neither split nor widened.
    let is_free = |item: &Item| {
        item.state == EntryState::Pending && !item.tried && item.group.is_none() && item.id > 0
    };
    let is_alike = (last.policy, last.priority, last.base_version, &last.project)
        == (next.policy, next.priority, next.base_version, &next.project);
    let is_held = (around.waits.iter()).any(|(_, reason)| *reason == Reason::Named);
    if !(is_free(last) && is_free(next) && is_alike)
        || is_held
        || around.is_followed
        || next.creates
    {
        return Ok(Fold::Apart);
    }

    // The fresh id matters: a power cut can undo the mark that an entry was sent.
    let mut folded = Item {
        id: last.id,
        unit: last.unit,
        blocked: last.blocked,
        created_at: last.created_at,
        creates: last.creates,
        before: last.before.clone(),
        folded: true,
        ..next.clone()
    };
    match (last.kind, next.kind) {
        (Kind::Delete, _) => return Ok(Fold::Apart),
        (_, Kind::Delete) if around.has_children => return Ok(Fold::Apart),
        (_, Kind::Delete) if last.creates && !around.is_confirmed => return Ok(Fold::Cancel),
        // A cascade depends on where in the order its delete stands.
        (_, Kind::Delete) if last.creates || around.is_referenced => return Ok(Fold::Apart),
        (_, Kind::Delete) => {}
        // No other device can have edited a record that is yet to be created.
        _ if last.creates && !around.is_confirmed => {
            folded.payload = next.lay_over(last.payload.as_ref())?;
            (folded.kind, folded.unset) = (Kind::Put, Vec::new());
        }
        _ if last.creates => return Ok(Fold::Apart),
        (Kind::Put, Kind::Put) if keeps_fields(last)? && keeps_fields(next)? => {}
        (Kind::Patch, Kind::Patch) if covers(next, last)? => {}
        _ => return Ok(Fold::Apart),
    }
    Ok(Fold::Into(Box::new(folded)))
}

/// Whether a put removes no field. The server remembers who removed one only until the next put.
fn keeps_fields(put: &Item) -> Db<bool> {
    let before = Fields::of_optional(put.before.as_ref())?;
    let after = Fields::of_optional(put.payload.as_ref())?;
    Ok(before.names().all(|name| after.get(name).is_some()))
}

/// Whether the patch `next` writes every field that `last` does. If not, the other
/// fields would get its newer stamp, and beat edits that they should lose to.
fn covers(next: &Item, last: &Item) -> Db<bool> {
    let written = std::collections::HashSet::<String>::from_iter(next.patch().names()?);
    Ok(last
        .patch()
        .names()?
        .iter()
        .all(|name| written.contains(name)))
}

/// Keeps `last` and `next` as steps of the entry that they fold into.
pub(super) fn keep_steps(w: &mut Writer, last: &Item, next: &Item) -> Db<()> {
    let first = Some(last).filter(|last| !last.folded);
    for step in first.into_iter().chain([next]) {
        let values = params![
            step.id,
            last.id,
            step.created_at.as_millis(),
            step.kind.as_str(),
            sql_clock(step.clock),
            step.hlc.as_str(),
            serde_json::to_string(&step.unset)?,
            step.payload.as_ref().map(Payload::as_str),
        ];
        execute(
            &w.conn,
            "INSERT INTO sync$steps VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            values,
        )?;
    }
    w.counters.last_entry = next.id;
    Ok(())
}

pub(super) fn forget_steps(w: &Writer, item: &mut Item) -> Db<()> {
    item.folded = false;
    execute(
        &w.conn,
        "UPDATE sync$outbox SET folded = 0 WHERE id = ?",
        [item.id],
    )?;
    execute(&w.conn, "DELETE FROM sync$steps WHERE entry = ?", [item.id]).map(drop)
}

/// Replaces a folded entry, which the server has not taken, with an entry for each step.
pub(crate) fn unfold(w: &mut Writer, mut item: Item) -> Db<()> {
    let sql = "SELECT id, created_at, kind, clock, hlc, unset, payload
               FROM sync$steps WHERE entry = ? ORDER BY id";
    let steps = select(&w.conn, sql, [item.id], |row| {
        let kind: String = row.get(2)?;
        let kind = Kind::ALL.into_iter().find(|known| known.as_str() == kind);
        Ok(Item {
            id: row.get(0)?,
            unit: row.get(0)?,
            created_at: Timestamp::from_millis(row.get(1)?),
            kind: kind
                .ok_or_else(|| Fault::new(ErrorKind::Storage, "the replica's outbox is damaged"))?,
            clock: row.get::<_, i64>(3)?.unsigned_abs(),
            hlc: row.get::<_, String>(4)?.into(),
            unset: serde_json::from_str(&row.get::<_, String>(5)?)?,
            payload: payload_at(row, 6)?,
            state: EntryState::Pending,
            tried: false,
            folded: false,
            note: Note::default(),
            ..item.clone()
        })
    })?;
    forget_steps(w, &mut item)?;
    item.move_to(w, EntryState::Pending)?;

    let mut record = item.before.clone();
    for mut step in steps {
        (step.op_id, step.before) = (w.new_id(), record);
        step.creates = item.creates && step.id == item.id;
        record = step.lay_over(step.before.as_ref())?;
        if step.id == item.id {
            step.rewrite(&w.conn)?;
            continue;
        }
        waits::share(w, item.id, step.id)?;
        let reason = match step.kind {
            Kind::Patch => Reason::Structure,
            _ => Reason::Order,
        };
        step.blocked |= item.creates && waits::add(w, step.unit, &[(item.id, reason)])?;
        step.insert(w)?;
    }
    w.stale.extend(item.record);
    Ok(())
}

/// Unfolds the unsent entries of `record`, or of all records.
pub(crate) fn unfold_unsent(w: &mut Writer, record: Option<i64>) -> Db<()> {
    let items = match record {
        Some(record) => Item::on_record(&w.conn, record)?,
        None => {
            let sql = super::select_items!("id IN (SELECT entry FROM sync$steps)");
            select(&w.conn, sql, [], Item::read)?
        }
    };
    let is_unsent = |item: &Item| item.folded && !item.tried && item.state == EntryState::Pending;
    items
        .into_iter()
        .filter(is_unsent)
        .try_for_each(|item| unfold(w, item))
}
