//! Turns a local write into a changed record and an outbox entry.

use synclane_core::{
    ConflictPolicy, ErrorKind, Fields, GroupId, Limits, Patch, Payload, ProjectId, RecordKey,
    Stamp, Version,
};

use super::coalesce::{self, Around, Fold};
use super::waits::{self, Reason, Wait};
use super::{EntryId, EntryState, Item, Kind, select_items};
use crate::Event;
use crate::records::{Row, indexes, missing, overlay};
use crate::store::{Db, Fault, Writer, execute, exists, select};

/// How many of a record's open entries a new write looks back over. Writing must
/// not slow down with their number, and older ones have passed their bases on.
const LOOK_BACK: i64 = 16;

/// What the log adds to an operation, at most, besides the names of its fields.
const LOG_OVERHEAD: usize = 128 + Limits::ID_BYTES;

#[derive(Clone, Debug)]
pub(crate) enum Edit {
    Put(Payload),
    Patch(Patch),
    Delete,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub(crate) policy: Option<ConflictPolicy>,
    pub(crate) priority: Option<i32>,
    pub(crate) project: Option<ProjectId>,
    pub(crate) after: Vec<EntryId>,
}

/// Where a write went in the outbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Captured {
    pub(crate) entry: i64,
    /// For a write that was folded into `entry`: its own entry, if that is ever unfolded.
    pub(crate) step: Option<i64>,
}

/// The entries of a transaction so far.
#[derive(Debug, Default)]
pub(crate) struct Group {
    first: Option<(i64, GroupId)>,
    entries: usize,
    bytes: usize,
    priority: Option<i64>,
}

/// Makes the write, and gives its entry; none if it changes nothing. An error of
/// any kind but `Storage` comes before the first change.
pub(crate) fn capture(
    w: &mut Writer,
    key: RecordKey,
    edit: Edit,
    options: &Options,
    mut group: Option<&mut Group>,
) -> Db<Option<Captured>> {
    check_place(w, &key, options)?;
    let mut row = Row::of(&w.conn, key)?;
    let recent = match row.overlaid {
        true => select(
            &w.conn,
            select_items!("record = ? ORDER BY id DESC LIMIT ?"),
            [row.id, LOOK_BACK],
            Item::read,
        )?,
        false => Vec::new(),
    };
    let is_known_deleted = row.visible.is_none()
        && (row.confirmed.is_tombstone() || is_deleted_here(w, &row, &recent)?);
    match &edit {
        Edit::Patch(_) if row.visible.is_none() => {
            return Err(Fault::new(
                ErrorKind::NotFound,
                format!("there is no record {}", row.key),
            ));
        }
        Edit::Patch(patch) if patch.is_empty() => return Ok(None),
        Edit::Delete if is_known_deleted => return Ok(None),
        _ => {}
    }

    let mut item = draft(w, &row, &recent, edit, options)?;
    if let Some(group) = &group {
        let fresh = || (item.id, GroupId::from(item.op_id.as_str()));
        let (unit, id) = group.first.clone().unwrap_or_else(fresh);
        (item.unit, item.group) = (unit, Some(id));
    }
    let op = item.operation(&w.progress().device);
    let limits = w.progress().limits;
    limits.check_operation(&op)?;
    let after = item.lay_over(row.visible.as_ref())?;
    if let Some(after) = &after {
        if item.kind == Kind::Patch {
            limits.check_payload(after)?;
        }
        w.schema.validate(&item.key.table, after)?;
    }
    let (mut waits, departures) = dependencies(w, &row, &item, after.as_ref())?;
    waits.extend(named(w, &options.after)?);

    let fold = match recent.first().filter(|_| row.visible.is_some()) {
        Some(last) => plan_fold(w, &row, last, &item, &waits)?,
        None => Fold::Apart,
    };
    if matches!(fold, Fold::Apart) {
        check_room(w)?;
    }
    if let Some(group) = &mut group {
        let logged = after.as_ref().map_or(0, |json| json.as_str().len());
        let written = item.payload.as_ref().map_or(0, |json| json.as_str().len());
        group.admit(
            &item,
            op.size() + logged.saturating_sub(written) + LOG_OVERHEAD,
            &limits,
        )?;
    }

    w.touched.table(&item.key.table);
    w.touched.work = true;
    row.visible = after;
    row.overlaid = true;
    if item.creates {
        row.creator = Some(item.id);
        row.project = row.project.take().or_else(|| item.project.clone());
    }
    row.save(&w.conn)?;
    item.record = Some(row.id);
    if item.creates || item.kind == Kind::Delete {
        missing::stop_waiting(w, &item.key)?;
    }
    let step = Some(item.id).filter(|_| matches!(fold, Fold::Into(_)));
    let id = store(w, item, fold, recent, waits)?;
    waits::note_departures(w, id, &departures)?;
    w.emit(|| Event::Captured { entry: EntryId(id) });
    Ok(Some(Captured { entry: id, step }))
}

fn check_place(w: &Writer, key: &RecordKey, options: &Options) -> Db<()> {
    Limits::check_table_name(&key.table)?;
    w.progress().limits.check_key(&key.key)?;
    w.schema.check_table(&key.table)?;
    let filter = &w.progress().filter;
    if !filter.selects(
        &key.table,
        options.project.as_ref().or(filter.project.as_ref()),
    ) {
        let message = format!("{key} is outside the tables or the project that this replica syncs");
        return Err(Fault::new(ErrorKind::Invalid, message));
    }
    Ok(())
}

/// Whether a pending delete, its own or a parent's, is what hides the record.
fn is_deleted_here(w: &Writer, row: &Row, recent: &[Item]) -> Db<bool> {
    let last = recent.iter().find(|item| item.state.is_underway());
    Ok(last.is_some_and(|item| item.kind == Kind::Delete)
        || (row.overlaid
            && exists(
                &w.conn,
                "SELECT 1 FROM sync$doomed WHERE record = ?",
                [row.id],
            )?))
}

fn draft(w: &mut Writer, row: &Row, recent: &[Item], edit: Edit, options: &Options) -> Db<Item> {
    let (kind, payload, unset) = match edit {
        Edit::Put(payload) => (Kind::Put, Some(payload), Vec::new()),
        Edit::Patch(patch) => (Kind::Patch, patch.set, patch.unset),
        Edit::Delete => (Kind::Delete, None, Vec::new()),
    };
    let project = options
        .project
        .clone()
        .or_else(|| w.progress().filter.project.clone());
    let has_project_for_life = !row.confirmed.version.is_zero() || row.visible.is_some();
    if has_project_for_life && project.is_some() && project != row.project {
        let message = format!(
            "{} belongs to another project, and cannot be moved",
            row.key
        );
        return Err(Fault::new(ErrorKind::Invalid, message));
    }

    // The tombstone of a pending cascade will take one revision too.
    let is_hidden =
        row.overlaid && row.visible.is_none() && w.schema.has_references(&row.key.table);
    let known = recent
        .iter()
        .map(|item| item.clock)
        .fold(row.confirmed.clock, u64::max);
    let table = w.schema.table(&row.key.table);
    let mut item = Item {
        creates: kind == Kind::Put && row.visible.is_none(),
        clock: known
            .saturating_add(1 + u64::from(is_hidden))
            .min(Stamp::MAX_CLOCK),
        policy: options.policy.or(table.and_then(|table| table.on_conflict)),
        priority: options
            .priority
            .or(table.map(|table| table.priority))
            .unwrap_or(0)
            .into(),
        project: project.or_else(|| row.project.clone().filter(|_| has_project_for_life)),
        before: row.visible.clone(),
        payload,
        unset,
        ..Item::new(w, kind, row.key.clone())?
    };
    if row.visible.is_some() {
        item.base_version = base_version(row, recent, &item)?;
    }
    Ok(item)
}

/// The version that the author of `item` saw: the confirmed one, unless a pending
/// entry hides a change that has since arrived for what `item` writes.
fn base_version(row: &Row, recent: &[Item], item: &Item) -> Db<Version> {
    let mut base = row.confirmed.live_version();
    let is_unanswered = |item: &&Item| {
        item.laid && matches!(item.state, EntryState::Pending | EntryState::InFlight)
    };
    let is_lost = |item: &&Item| item.laid && item.lost && item.state == EntryState::Sent;
    for earlier in recent
        .iter()
        .filter(|item| is_unanswered(item) || is_lost(item))
    {
        if earlier.base_version < base && hides(earlier, item, row)? {
            base = earlier.base_version;
        }
    }
    // A record that is visible only through an answered create has that create's version.
    let created = recent
        .iter()
        .find(|item| item.creates && item.laid && !item.lost);
    Ok(base.max(created.and_then(|item| item.version).unwrap_or_default()))
}

fn hides(earlier: &Item, item: &Item, row: &Row) -> Db<bool> {
    if earlier.kind != Kind::Patch {
        return Ok(true);
    }
    let seen = Fields::of_optional(earlier.before.as_ref())?;
    let confirmed = Fields::of_optional(row.confirmed.payload.as_ref())?;
    let written = (item.kind == Kind::Patch)
        .then(|| item.patch().names())
        .transpose()?;
    Ok(earlier.patch().names()?.iter().any(|name| {
        written
            .as_ref()
            .is_none_or(|written| written.contains(name))
            && !seen.agree_on(&confirmed, name)
    }))
}

/// What the write has to wait for, and the parents that it takes the record away from.
fn dependencies(
    w: &Writer,
    row: &Row,
    item: &Item,
    after: Option<&Payload>,
) -> Db<(Vec<Wait>, Vec<RecordKey>)> {
    let parents = |json: Option<&Payload>| {
        json.map_or_else(Vec::new, |json| w.schema.parents(&row.key.table, json))
    };
    let (mut left, joined) = (parents(row.visible.as_ref()), parents(after));
    left.retain(|parent| !joined.contains(parent));

    let own = match item.kind {
        Kind::Patch => Some(Reason::Structure),
        // Without the version of the creation as its base, it could undo a delete.
        Kind::Put if !item.creates => Some(Reason::Order),
        _ => None,
    };
    let mut creators = Vec::from_iter(row.creator.zip(own));
    for parent in joined.into_iter().filter(|parent| *parent != row.key) {
        let parent = Row::of(&w.conn, parent)?;
        if parent.visible.is_some() {
            creators.extend(parent.creator.map(|id| (id, Reason::Structure)));
        } else if parent.confirmed.is_tombstone() || is_deleted_here(w, &parent, &[])? {
            let message = format!("{} refers to {}, which is deleted", row.key, parent.key);
            return Err(Fault::new(ErrorKind::NotFound, message));
        }
    }
    let mut waits = Vec::new();
    for (creator, reason) in creators {
        // A creation that failed is not what makes the record visible now.
        let state = waits::state_of(&w.conn, creator)?;
        if matches!(state, Some(EntryState::Pending | EntryState::InFlight)) {
            waits.push((creator, reason));
        }
    }
    Ok((waits, left))
}

/// The waits for the entries that the application named.
pub(crate) fn named(w: &Writer, entries: &[EntryId]) -> Db<Vec<Wait>> {
    let mut waits = Vec::new();
    for &EntryId(id) in entries {
        match waits::state_of(&w.conn, id)? {
            Some(state) if state.is_unanswered() => waits.push((id, Reason::Named)),
            Some(state @ (EntryState::Discarded | EntryState::Cancelled)) => {
                return Err(Fault::new(
                    ErrorKind::NotFound,
                    format!("cannot wait for entry {id}: it was {state}"),
                ));
            }
            None if !(1..=w.counters.last_entry).contains(&id) => {
                return Err(Fault::new(
                    ErrorKind::NotFound,
                    format!("cannot wait for entry {id}: there is none"),
                ));
            }
            _ => {}
        }
    }
    Ok(waits)
}

fn plan_fold(w: &Writer, row: &Row, last: &Item, item: &Item, waits: &[Wait]) -> Db<Fold> {
    let is_referenced = w.schema.is_referenced(&row.key.table);
    let around = Around {
        waits,
        is_followed: exists(
            &w.conn,
            "SELECT 1 FROM sync$outbox WHERE id > ? AND state <= 5",
            [last.id],
        )?,
        is_referenced,
        has_children: is_referenced
            && item.kind == Kind::Delete
            && !indexes::children(&w.conn, &w.schema, &row.key)?.is_empty(),
        is_confirmed: row.confirmed.payload.is_some(),
    };
    let fold = coalesce::fold(last, item, &around)?;
    // Each write was within the limits, but the record that they leave may not be.
    let fits = |item: &Item| {
        w.progress()
            .limits
            .check_operation(&item.operation(&w.progress().device))
            .is_ok()
    };
    Ok(match fold {
        Fold::Into(folded) if !fits(&folded) => Fold::Apart,
        fold => fold,
    })
}

pub(crate) fn check_room(w: &Writer) -> Db<()> {
    let limit = w.config.outbox_limit;
    if w.counters.total() < limit {
        return Ok(());
    }
    w.emit_now(Event::OutboxFull { limit });
    let message =
        format!("the outbox is full at {limit} entries; sync, or decide on those that failed");
    Err(Fault::new(ErrorKind::OutboxFull, message))
}

fn store(
    w: &mut Writer,
    mut item: Item,
    fold: Fold,
    mut recent: Vec<Item>,
    waits: Vec<Wait>,
) -> Db<i64> {
    match fold {
        Fold::Apart => {
            item.blocked = waits::add(w, item.unit, &waits)?;
            item.insert(w)?;
        }
        Fold::Into(folded) => {
            coalesce::keep_steps(w, &recent[0], &item)?;
            item = Item {
                record: item.record,
                ..*folded
            };
            item.blocked |= waits::add(w, item.unit, &waits)?;
            item.rewrite(&w.conn)?;
        }
        Fold::Cancel => {
            let mut create = recent.swap_remove(0);
            create.move_to(w, EntryState::Cancelled)?;
            waits::release(w, &create)?;
            waits::forget_unit(w, create.unit)?;
            overlay::refresh(w)?;
            return Ok(create.id);
        }
    }
    if item.kind == Kind::Delete && w.schema.is_referenced(&item.key.table) {
        w.stale.extend(item.record);
        overlay::refresh(w)?;
        if waits::add(w, item.unit, &waits::of_cascade(&w.conn, item.id)?)? {
            waits::mark(w, item.unit)?;
        }
    }
    Ok(item.id)
}

impl Group {
    /// Counts `item` in, unless a provider would refuse the group with it.
    fn admit(&mut self, item: &Item, bytes: usize, limits: &Limits) -> Db<()> {
        let most_bytes = limits.batch_bytes.min(limits.page_bytes);
        let limit = match (self.entries + 1, self.bytes + bytes) {
            (entries, _) if entries > limits.batch_ops => format!("{} writes", limits.batch_ops),
            (_, bytes) if bytes > most_bytes => format!("{most_bytes} bytes"),
            within => {
                (self.entries, self.bytes) = within;
                self.first = item.group.clone().map(|id| (item.unit, id));
                self.priority = self.priority.max(Some(item.priority));
                return Ok(());
            }
        };
        let message = format!("the transaction is too large; the limit is {limit}");
        Err(Fault::new(ErrorKind::Oversized, message))
    }

    /// Gives the entries what they must share. A lone write needs no group.
    pub(crate) fn seal(&self, w: &Writer) -> Db<()> {
        let Some((unit, _)) = self.first else {
            return Ok(());
        };
        let sql =
            "UPDATE sync$outbox SET priority = ?, group_id = iif(?, group_id, NULL) WHERE id >= ?";
        execute(&w.conn, sql, (self.priority, self.entries > 1, unit))?;
        waits::mark(w, unit)
    }
}
