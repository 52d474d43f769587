//! Picks what to send next: by priority among what is ready, and otherwise in order.

use std::collections::HashSet;

use synclane_core::{Capability, Operation, ProviderInfo, PushRequest, Timestamp, Version};

use super::{EntryState, Item, Kind, select_items, settle};
use crate::records::Row;
use crate::store::{Db, Writer, column, execute};

/// What the engine can take now.
#[derive(Clone, Debug)]
pub(crate) struct Appetite {
    pub(crate) provider: ProviderInfo,
    /// The first unit goes even if it is larger than these.
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) takes_calls: bool,
    /// An explicit sync tries once more what is backing off; these units it has tried.
    pub(crate) impatient: Option<HashSet<i64>>,
}

#[derive(Debug)]
pub(crate) enum Claim {
    Batch(Batch),
    Call(Box<Item>),
    /// Nothing is ready; something will be at this time.
    Nothing(Option<Timestamp>),
}

/// Writes that are now in flight.
#[derive(Debug)]
pub(crate) struct Batch {
    pub(crate) request: PushRequest,
    pub(crate) flight: Flight,
}

/// What is needed to settle a batch.
#[derive(Clone, Debug)]
pub(crate) struct Flight {
    /// The entries, in the order of the operations.
    pub(crate) entries: Vec<i64>,
    pub(crate) units: Vec<i64>,
    pub(crate) bytes: usize,
    /// The cursor when it left.
    pub(crate) cursor: Version,
}

pub(crate) fn claim(w: &mut Writer, appetite: &Appetite) -> Db<Claim> {
    loop {
        let (mut items, next_due) = pick(w, appetite)?;
        match items.first().map(|item| item.kind) {
            None => return Ok(Claim::Nothing(next_due)),
            Some(Kind::Call) => {
                let mut call = items.swap_remove(0);
                call.tried = true;
                call.move_to(w, EntryState::InFlight)?;
                return Ok(Claim::Call(Box::new(call)));
            }
            Some(_) if appetite.provider.has(Capability::Patch) => {}
            Some(_) => items = as_whole_records(w, items)?,
        }
        if !items.is_empty() {
            return dispatch(w, &items, &appetite.provider).map(Claim::Batch);
        }
    }
}

/// Whole units that fit the appetite, or one call.
fn pick(w: &Writer, appetite: &Appetite) -> Db<(Vec<Item>, Option<Timestamp>)> {
    let sql = select_items!("state = 0 AND NOT blocked ORDER BY priority DESC, id");
    let mut statement = w.conn.prepare_cached(sql)?;
    let mut queue = statement.query_and_then([], Item::read)?.peekable();
    let (mut picked, mut ids, mut bytes) = (Vec::new(), HashSet::new(), 0);
    let mut next_due = None;

    while let Some(first) = queue.next().transpose()? {
        let (unit_id, is_call) = (first.unit, first.kind == Kind::Call);
        let mut unit = vec![first];
        while let Some(member) =
            queue.next_if(|next| next.as_ref().is_ok_and(|next| next.unit == unit_id))
        {
            unit.push(member?);
        }
        let may_hurry = appetite
            .impatient
            .as_ref()
            .is_some_and(|tried| !tried.contains(&unit_id));
        let pauses = unit.iter().filter_map(|item| item.note.pause);
        let pause = pauses.filter(|pause| pause.holds_at(w.now) && (pause.firm || !may_hurry));
        if let Some(until) = pause.map(|pause| pause.until).max() {
            next_due = Some(next_due.map_or(until, |due: Timestamp| due.min(until)));
            continue;
        }
        match is_call {
            true if !appetite.takes_calls => continue,
            true if picked.is_empty() => return Ok((unit, next_due)),
            true => break,
            false if !is_next_on_its_records(w, &unit, &ids)? => continue,
            false => {}
        }
        if unit[0].tried && unit[0].group.is_some() && appetite.provider.has(Capability::Groups) {
            // The members that are in go along: a server that was just restored has none.
            unit = Item::of_unit(&w.conn, unit_id)?;
            unit.retain(|item| item.state == EntryState::Pending || item.version.is_some());
        }
        bytes += weight(w, &unit, &appetite.provider);
        if !picked.is_empty()
            && (picked.len() + unit.len() > appetite.entries || bytes > appetite.bytes)
        {
            break;
        }
        ids.extend(unit.iter().map(|item| item.id));
        picked.append(&mut unit);
    }
    Ok((picked, next_due))
}

/// Whether every earlier write to the unit's records has been answered, waits for
/// a decision, or is ahead in this batch.
fn is_next_on_its_records(w: &Writer, unit: &[Item], picked: &HashSet<i64>) -> Db<bool> {
    let sql = "SELECT id FROM sync$outbox WHERE record = ? AND id < ? AND state < 2 ORDER BY id DESC LIMIT 1";
    for item in unit {
        let earlier = column::<i64>(&w.conn, sql, (item.record, item.unit))?;
        if earlier.iter().any(|id| !picked.contains(id)) {
            return Ok(false);
        }
    }
    Ok(true)
}

fn weight(w: &Writer, unit: &[Item], provider: &ProviderInfo) -> usize {
    let size = |item: &Item| {
        let grows = item.kind == Kind::Patch && !provider.has(Capability::Patch);
        let rest = item
            .before
            .as_ref()
            .filter(|_| grows)
            .map_or(0, |json| json.as_str().len());
        item.operation(&w.progress().device).size() + rest
    };
    unit.iter().map(size).sum()
}

fn dispatch(w: &mut Writer, items: &[Item], provider: &ProviderInfo) -> Db<Batch> {
    let progress = w.progress();
    let mut ops: Vec<_> = items
        .iter()
        .map(|item| item.operation(&progress.device))
        .collect();
    let mut scope = progress.scope();
    // Entries written before the filter changed may lie outside its project.
    scope
        .project
        .take_if(|project| ops.iter().any(|op| op.project.as_ref() != Some(project)));
    for op in &mut ops {
        if !provider.has(Capability::Patch) {
            (op.base_version, op.on_conflict) = (None, None);
        }
        op.group.take_if(|_| !provider.has(Capability::Groups));
        op.project.take_if(|_| scope.project.is_some());
    }
    let mut flight = Flight {
        entries: items.iter().map(|item| item.id).collect(),
        units: items.iter().map(|item| item.unit).collect(),
        bytes: ops.iter().map(Operation::size).sum(),
        cursor: progress.position.cursor,
    };
    flight.units.dedup();
    let request = PushRequest::new(scope, ops).with_user(progress.user.clone());

    let mut sent = 0;
    for run in flight.entries.chunk_by(|a, b| a + 1 == *b) {
        let sql =
            "UPDATE sync$outbox SET state = 1, tried = 1 WHERE id BETWEEN ? AND ? AND +state = 0";
        sent += execute(&w.conn, sql, [run[0], run[run.len() - 1]])?;
    }
    w.counters
        .shift(Some(EntryState::Pending), EntryState::InFlight, sent as u64);
    Ok(Batch { request, flight })
}

/// Does for a provider without patches what it cannot: merges each patch into the
/// record as it now is, and keeps edits from reviving what is deleted.
fn as_whole_records(w: &mut Writer, items: Vec<Item>) -> Db<Vec<Item>> {
    let mut kept = Vec::with_capacity(items.len());
    for mut item in items {
        let is_final = item.creates || (item.tried && item.kind != Kind::Patch);
        let row = item
            .record
            .filter(|_| !is_final)
            .map(|id| Row::by_id(&w.conn, id));
        let Some(row) = row.transpose()?.flatten() else {
            kept.push(item);
            continue;
        };
        let (mut record, mut clock) = (row.confirmed.payload.clone(), 0);
        for earlier in Item::on_record(&w.conn, row.id)?
            .iter()
            .take_while(|other| other.id < item.id)
        {
            if earlier.state.is_underway() && earlier.laid {
                record = earlier.lay_over(record.as_ref())?;
            }
            clock = clock.max(earlier.clock);
        }
        let after = item.lay_over(record.as_ref())?;
        if item.kind != Kind::Delete && after.is_none() {
            settle::lose(w, &mut item, "the record was deleted")?;
            continue;
        }
        // A merged record has seen the confirmed one, so it must beat it.
        if item.kind == Kind::Patch || (item.kind == Kind::Put && record.is_none()) {
            clock = clock.max(row.confirmed.clock);
            (item.kind, item.payload, item.unset) = (Kind::Put, after, Vec::new());
        }
        item.clock = item.clock.max(clock.saturating_add(1));
        item.rewrite(&w.conn)?;
        kept.push(item);
    }
    Ok(kept)
}
