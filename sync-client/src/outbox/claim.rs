//! Picks what to send next: by priority among what is ready, and otherwise in order.

use std::collections::HashSet;

use synclane_core::{
    Capability, ConflictPolicy, Error, ErrorCode, ErrorKind, HlcClock, OpId, Operation,
    ProviderInfo, PushRequest, Timestamp, Version,
};

use super::{EntryState, Item, Kind, select_items, settle};
use crate::Event;
use crate::records::{Row, overlay};
use crate::store::{Db, Writer, column, execute, exists};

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
    pub(crate) op_ids: Vec<OpId>,
    pub(crate) units: Vec<i64>,
    pub(crate) bytes: usize,
    /// The cursor when it left.
    pub(crate) cursor: Version,
    /// The first unit that had to wait for this batch, if later ones are in the batch.
    pub(crate) overtook: Option<i64>,
}

pub(crate) fn claim(w: &mut Writer, appetite: &Appetite) -> Db<Claim> {
    loop {
        let mut order = Order::new(w)?;
        let (mut items, next_due) = pick(w, appetite, &mut order)?;
        if hold_overreaching_deletes(w, &items)? {
            continue;
        }
        correct_clock_readings(w, &mut items)?;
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
            let mut batch = dispatch(w, &items, &appetite.provider)?;
            batch.flight.overtook = order.first_waiting;
            return Ok(Claim::Batch(batch));
        }
    }
}

/// Keeps a batch from overtaking the units that wait for its answer. A backend may have
/// constraints that the schema does not name, which hold only in the order of writing.
/// New records may still overtake each other, or parents and their children would
/// travel one at a time.
struct Order {
    has_waits: bool,
    first_waiting: Option<i64>,
    /// From `first_waiting` up to here, every pending entry creates a record.
    checked: i64,
}

impl Order {
    fn new(w: &Writer) -> Db<Self> {
        Ok(Self {
            has_waits: exists(&w.conn, "SELECT 1 FROM sync$waits", [])?,
            first_waiting: None,
            checked: i64::MIN,
        })
    }

    /// Counts `unit` into the batch, unless it would be out of turn.
    fn admit(&mut self, w: &Writer, unit: &[Item]) -> Db<bool> {
        let last = unit.last().map_or(0, |item| item.id);
        if let Some(waiting) = self.first_waiting.filter(|waiting| *waiting < last) {
            let sql = "SELECT 1 FROM sync$outbox
                       WHERE id BETWEEN ? AND ? AND +state = 0 AND NOT creates AND +kind != 'call'";
            if exists(&w.conn, sql, [waiting.max(self.checked), last])? {
                return Ok(false);
            }
            self.checked = self.checked.max(last);
        }
        for item in unit.iter().filter(|_| self.has_waits) {
            let sql = "SELECT unit FROM sync$waits WHERE awaited = ? ORDER BY unit LIMIT 1";
            let waiting = column(&w.conn, sql, [item.id])?.pop();
            self.first_waiting = self.first_waiting.into_iter().chain(waiting).min();
        }
        Ok(true)
    }
}

/// Fails the deletes among `items` whose cascade would take a record that their author
/// saw under another parent. Says whether there were any.
fn hold_overreaching_deletes(w: &mut Writer, items: &[Item]) -> Db<bool> {
    let mut held = false;
    for delete in items {
        let may_cascade = delete.kind == Kind::Delete
            && delete.version.is_none()
            && w.schema.is_referenced(&delete.key.table);
        if !may_cascade {
            continue;
        }
        let Some(record) = overlay::taken_unknowingly(w, delete.id)? else {
            continue;
        };
        let reason = format!(
            "deleting {} would also delete {record}, which was elsewhere when the delete was \
             written; retry to delete both, or discard the delete",
            delete.key
        );
        for mut member in Item::of_unit(&w.conn, delete.unit)? {
            if member.state == EntryState::Pending {
                settle::fail(w, &mut member, reason.clone(), ErrorCode::Conflict)?;
                held = true;
            }
        }
        overlay::refresh(w)?;
    }
    Ok(held)
}

/// A write that was stamped while the wall clock was far ahead would win every tie.
/// Its true time is unknown, so it gets the earliest reading instead.
fn correct_clock_readings(w: &Writer, items: &mut [Item]) -> Db<()> {
    for item in items {
        if !item.tried && HlcClock::is_far_ahead(&item.hlc, w.now) {
            item.hlc = HlcClock::new(w.progress().device.clone()).next(Timestamp::default())?;
            item.rewrite(&w.conn)?;
        }
    }
    Ok(())
}

/// Whole units that fit the appetite, or one call.
fn pick(w: &Writer, appetite: &Appetite, order: &mut Order) -> Db<(Vec<Item>, Option<Timestamp>)> {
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
        if !order.admit(w, &unit)? {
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
            (op.base_version, op.seen_version, op.on_conflict) = (None, None, None);
        }
        op.group.take_if(|_| !provider.has(Capability::Groups));
        op.project.take_if(|_| scope.project.is_some());
    }
    let mut flight = Flight {
        entries: items.iter().map(|item| item.id).collect(),
        op_ids: items.iter().map(|item| item.op_id.clone()).collect(),
        units: items.iter().map(|item| item.unit).collect(),
        bytes: ops.iter().map(Operation::size).sum(),
        cursor: progress.position.cursor,
        overtook: None,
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
    let policies = || items.iter().filter_map(|item| item.policy);
    if let Some(policy) = policies().find(|policy| *policy != ConflictPolicy::Lww) {
        let message = format!(
            "the server has no conflict policies, so writes that ask for {policy} are settled by lww"
        );
        tracing::warn!("{message}");
        let error = Error::new(ErrorKind::Unsupported, message);
        w.emit(|| Event::Error { error });
    }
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
        item.clock = item
            .clock
            .max(clock.saturating_add(1))
            .min(synclane_core::Stamp::MAX_CLOCK);
        item.rewrite(&w.conn)?;
        kept.push(item);
    }
    Ok(kept)
}
