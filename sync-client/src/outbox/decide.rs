//! What the application can decide about an entry: to retry, discard or resolve it.

use synclane_core::{ErrorCode, ErrorKind, Patch, Payload, RecordKey, Stamp};

use super::{EntryState, Item, Kind, Note, settle, waits};
use crate::Resolution;
use crate::conflict::Contest;
use crate::records::{Row, overlay};
use crate::store::{Db, Fault, Writer, column, execute};

/// Queues a failed entry again with its transaction, or ends its backing off.
pub(crate) fn retry(w: &mut Writer, id: i64) -> Db<()> {
    let item = find(w, id)?;
    let is_call_in_conflict = item.state == EntryState::Conflict && item.kind == Kind::Call;
    match item.state {
        EntryState::Failed | EntryState::Pending => {}
        _ if is_call_in_conflict => {}
        EntryState::Conflict => {
            let message = format!("entry {id} is in conflict; resolve {} instead", item.key);
            return Err(Fault::new(ErrorKind::Invalid, message));
        }
        state => {
            return Err(Fault::new(
                ErrorKind::Invalid,
                format!("entry {id} is {state}; there is nothing to retry"),
            ));
        }
    }
    let mut held = Vec::new();
    for mut member in Item::of_unit(&w.conn, item.unit)? {
        if member.state == item.state || member.state.needs_decision() {
            member.note.forced |= is_call_in_conflict;
            let was_held =
                member.state == EntryState::Failed && member.note.code == Some(ErrorCode::Conflict);
            requeue(w, &mut member, true)?;
            if was_held && member.kind == Kind::Delete {
                held.push(member.id);
            }
        }
    }
    overlay::refresh(w)?;
    held.into_iter()
        .try_for_each(|id| overlay::accept_cascade(w, id))?;
    w.touched.work = true;
    Ok(())
}

/// Queues all failed entries again, and counts them.
pub(crate) fn retry_all(w: &mut Writer) -> Db<u64> {
    let failed = w.counters.of(EntryState::Failed);
    let sql = "SELECT DISTINCT unit FROM sync$outbox WHERE state BETWEEN 1 AND 4 AND state = 3 ORDER BY 1";
    for unit in column(&w.conn, sql, [])? {
        ask_again(w, unit, true)?;
    }
    Ok(failed)
}

/// Sends again what waits for a decision in `unit`, because the verdict on it no longer
/// stands. A server that has judged it repeats its answer.
pub(super) fn ask_again(w: &mut Writer, unit: i64, is_shown: bool) -> Db<()> {
    for mut member in Item::of_unit(&w.conn, unit)? {
        if member.state.needs_decision() {
            requeue(w, &mut member, is_shown)?;
        }
    }
    w.touched.work = true;
    Ok(())
}

/// Makes an entry pending, with its troubles forgotten. One that was rolled back is laid
/// over its record again if `is_shown`.
fn requeue(w: &mut Writer, item: &mut Item, is_shown: bool) -> Db<()> {
    let mut overtaken_by = item.note.overtaken_by;
    if item.state.needs_decision() {
        let sql =
            "SELECT max(id) FROM sync$outbox WHERE record = ? AND id > ? AND tried AND state < 3";
        overtaken_by = column(&w.conn, sql, (item.record, item.id))?
            .pop()
            .flatten();
        item.laid = is_shown;
    }
    item.note = Note {
        forced: item.note.forced,
        overtaken_by,
        ..Note::default()
    };
    item.move_to(w, EntryState::Pending)
}

/// Gives up an entry with its transaction.
pub(crate) fn discard(w: &mut Writer, id: i64) -> Db<()> {
    let item = find(w, id)?;
    let is_discardable =
        |item: &Item| item.state.needs_decision() || item.state == EntryState::Pending;
    let members = Item::of_unit(&w.conn, item.unit)?;
    let is_logged = members.iter().any(|member| member.version.is_some());
    if !is_discardable(&item) || is_logged {
        let state = if is_logged && item.state.is_open() {
            EntryState::Sent
        } else {
            item.state
        };
        return Err(Fault::new(
            ErrorKind::Invalid,
            format!("entry {id} is {state}, and cannot be discarded"),
        ));
    }
    for member in &members {
        waits::hand_on_order(w, member)?;
    }
    waits::forget_unit(w, item.unit)?;
    for mut member in members.into_iter().filter(is_discardable) {
        member.note.pause = None;
        member.move_to(w, EntryState::Discarded)?;
        waits::abandon(w, &member)?;
    }
    w.touched.work = true;
    Ok(())
}

/// Settles the conflict on a record.
///
/// An entry that is kept stays in its place in the outbox, as a new operation that
/// has seen the server's record: the answer to the old one is known and final.
pub(crate) fn resolve(w: &mut Writer, key: RecordKey, resolution: Resolution) -> Db<()> {
    let row = Row::of(&w.conn, key)?;
    let items = Item::on_record(&w.conn, row.id)?;
    let Some(contest) = Contest::of(&row, &items, w.progress().position.cursor)? else {
        return Err(Fault::new(
            ErrorKind::NotFound,
            format!("{} has no conflict", row.key),
        ));
    };
    let mut units: Vec<_> = contest.entries.iter().map(|item| item.unit).collect();
    units.dedup();

    let mut contested = contest.entries.clone();
    let kept = match resolution {
        Resolution::Theirs => Vec::new(),
        // Edits of a record that is gone can only be kept by writing it whole.
        Resolution::Mine if contest.theirs.is_some() => std::mem::take(&mut contested),
        Resolution::Mine => replace(w, &mut contested, &contest, contest.mine.clone())?,
        Resolution::Merged(value) => {
            w.progress().limits.check_payload(&value)?;
            if let Some(name) = value.repeated_name() {
                let message = format!("the record has the member {name:?} twice");
                return Err(Fault::new(ErrorKind::Invalid, message));
            }
            w.schema.validate(&row.key.table, &value)?;
            replace(w, &mut contested, &contest, Some(value))?
        }
    };
    for mut item in contested {
        settle::lose(w, &mut item, "the conflict was resolved otherwise")?;
    }
    if let Some(first) = kept.first().map(|item| item.id) {
        // Read again: ending those entries may have unblocked these.
        let later = Item::on_record(&w.conn, row.id)?
            .into_iter()
            .filter(|item| item.id > first && item.state == EntryState::Pending && !item.tried);
        reissue(w, kept.into_iter().chain(later).collect(), &contest)?;
    }
    units.into_iter().try_for_each(|unit| resume(w, unit))
}

/// Takes the last of `contested`, and makes it the write that leaves `value`.
fn replace(
    w: &mut Writer,
    contested: &mut Vec<Item>,
    contest: &Contest,
    value: Option<Payload>,
) -> Db<Vec<Item>> {
    let Some(mut item) = contested.pop() else {
        return Ok(Vec::new());
    };
    // What it wrote stays readable in the history.
    let id = w.counters.last_entry + 1;
    let original = Item {
        id,
        unit: id,
        record: None,
        group: None,
        state: EntryState::Discarded,
        settled_at: Some(w.now),
        ..item.clone()
    };
    original.insert(w)?;

    (item.kind, item.payload, item.unset) = match (&contest.theirs, value) {
        (Some(theirs), Some(value)) => {
            let patch = Patch::between(theirs, &value)?;
            (Kind::Patch, patch.set, patch.unset)
        }
        (None, Some(value)) => (Kind::Put, Some(value), Vec::new()),
        (_, None) => (Kind::Delete, None, Vec::new()),
    };
    item.creates = item.kind == Kind::Put;
    Ok(vec![item])
}

/// Stamps `items` anew, in order, as writes made after seeing the server's record.
fn reissue(w: &mut Writer, mut items: Vec<Item>, contest: &Contest) -> Db<()> {
    items.sort_by_key(|item| item.id);
    let (mut clock, mut record) = (contest.clock, contest.theirs.clone());
    for mut item in items {
        clock = clock
            .max(item.clock)
            .saturating_add(1)
            .min(Stamp::MAX_CLOCK);
        (item.clock, item.hlc, item.op_id) = (clock, w.next_hlc()?, w.new_id());
        item.seen_version = Some(w.progress().position.cursor.max(contest.version));
        if item.folded {
            super::coalesce::forget_steps(w, &mut item)?;
        }
        item.creates = item.kind == Kind::Put && record.is_none();
        item.base_version = record.as_ref().map(|_| contest.version).unwrap_or_default();
        item.before = record;
        record = item.lay_over(item.before.as_ref())?;
        if item.state == EntryState::Conflict {
            (item.tried, item.laid) = (false, true);
            item.note = Note {
                held: true,
                ..Note::default()
            };
        }
        if item.creates {
            let sql = "UPDATE sync$records SET creator = ? WHERE id = ?";
            execute(&w.conn, sql, (item.id, item.record))?;
        }
        item.rewrite(&w.conn)?;
        w.stale.extend(item.record);
    }
    Ok(())
}

/// Queues a unit again, once none of it is contested.
fn resume(w: &mut Writer, unit: i64) -> Db<()> {
    let mut members = Item::of_unit(&w.conn, unit)?;
    members.retain(|item| item.state == EntryState::Conflict);
    // Members that failed in the same answer go too, or the transaction would be split.
    match !members.is_empty() && members.iter().all(|item| item.note.held) {
        true => ask_again(w, unit, true),
        false => Ok(()),
    }
}

fn find(w: &Writer, id: i64) -> Db<Item> {
    Item::by_id(&w.conn, id)?
        .ok_or_else(|| Fault::new(ErrorKind::NotFound, format!("the outbox has no entry {id}")))
}
