//! Everything that the server ever logged and answered. Compaction does not touch this copy.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use synclane_client::Entry;
use synclane_core::{
    Capability, Change, GroupId, OpId, OpResult, OpStatus, Operation, OperationKind, ProviderInfo,
    PushRequest, RecordKey, Version,
};

use super::access::{Access, EMPTY, Realm};
use super::record::{Record, Records, decode, parents};
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

#[derive(Clone)]
pub(super) struct Logged {
    pub(super) change: Change,
    pub(super) key: RecordKey,
    pub(super) record: Option<Record>,
    /// The head before the push that logged it.
    pub(super) commit: Version,
    /// The group that its operation was sent with.
    pub(super) group: Option<GroupId>,
    /// The device that pushed it. None for a writer that has no replica.
    pub(super) author: Option<usize>,
    /// Its operation, or for a tombstone of a cascade the delete, if that can be told.
    pub(super) cause: Option<OpId>,
    /// Counts the changes of all timelines, whose versions overlap.
    pub(super) serial: usize,
    /// Whether it is the change of an operation, and not of a cascade or a move that followed.
    pub(super) is_operation: bool,
    /// Whether it is the first change of a transaction, or of a write that is in none.
    pub(super) starts_unit: bool,
    /// In a run with realms, who may read what after it.
    pub(super) access: Option<Arc<Access>>,
}

/// What changed a server's data. Repeating these steps elsewhere makes a copy.
#[derive(Clone)]
pub(in crate::simulation) enum Step {
    /// The operations of a push that applied, and the head after it.
    Pushed(PushRequest, Version),
    Compacted(Version),
}

/// A server from its start until now, or until it was restored or replaced.
#[derive(Clone, Default)]
pub(super) struct Timeline {
    pub(super) log: Vec<Logged>,
    /// The first answer that settled each operation.
    pub(super) verdicts: HashMap<OpId, OpResult>,
    pub(super) horizon: Version,
    /// Counts the servers. A restore keeps the number, and a move raises it.
    pub(super) server: usize,
    steps: Vec<Step>,
}

pub(in crate::simulation) struct History {
    pub(super) provider: ProviderInfo,
    pub(super) now: Timeline,
    /// The timelines that a restore or a move has cut off.
    pub(super) former: Vec<Timeline>,
    /// Whether a timeline ever began with nothing of the one before it.
    pub(super) was_emptied: bool,
    /// How many changes have been logged, in all timelines.
    pub(super) serial: usize,
    has_realms: bool,
    backup: Timeline,
    /// The operations whose last answer was a refusal, their own or their group's.
    refused: HashSet<OpId>,
}

impl History {
    pub(super) fn new(provider: ProviderInfo, has_realms: bool) -> Self {
        Self {
            provider,
            has_realms,
            now: Timeline::default(),
            former: Vec::new(),
            was_emptied: false,
            serial: 0,
            backup: Timeline::default(),
            refused: HashSet::new(),
        }
    }

    pub(in crate::simulation) fn head(&self) -> Version {
        Version::new(self.now.log.len() as u64)
    }

    /// How often the server was restored or replaced.
    pub(in crate::simulation) fn cuts(&self) -> usize {
        self.former.len()
    }

    pub(in crate::simulation) fn was_cut(&self) -> bool {
        !self.former.is_empty()
    }

    pub(super) fn timelines(&self) -> impl Iterator<Item = &Timeline> {
        self.former.iter().chain([&self.now])
    }

    pub(in crate::simulation) fn steps(&self) -> &[Step] {
        &self.now.steps
    }

    pub(in crate::simulation) fn is_judged(&self, op: &OpId) -> bool {
        self.now.verdicts.contains_key(op)
    }

    pub(super) fn is_refused(&self, op: &OpId) -> bool {
        self.refused.contains(op)
    }

    /// The latest change of a record, if the record is live.
    pub(in crate::simulation) fn live(&self, key: &RecordKey) -> Option<Change> {
        let last = self.now.changes_of(key).next_back()?;
        last.record.is_some().then(|| last.change.clone())
    }

    /// The live records of a run with realms.
    pub(in crate::simulation) fn records(&self) -> Records {
        self.now.access_at(self.head()).records.clone()
    }

    pub(in crate::simulation) fn compacted(&mut self, horizon: Version) {
        self.now.horizon = horizon;
        self.now.steps.push(Step::Compacted(horizon));
    }

    pub(in crate::simulation) fn backed_up(&mut self) {
        self.backup = self.now.clone();
    }

    pub(in crate::simulation) fn restored(&mut self) {
        self.cut_to(self.backup.clone());
    }

    /// Another server takes over, on which the first `steps` of this one were repeated.
    pub(super) fn moved(&mut self, steps: usize) {
        let mut next = Timeline {
            server: self.now.server + 1,
            steps: self.now.steps[..steps].to_vec(),
            ..Timeline::default()
        };
        for step in &next.steps {
            match step {
                Step::Pushed(_, head) => next.log = self.now.log[..head.get() as usize].to_vec(),
                Step::Compacted(horizon) => next.horizon = *horizon,
            }
        }
        let verdicts = self.now.verdicts.iter();
        let copied = verdicts.filter(|(op, _)| next.find(op).is_some());
        next.verdicts = copied.map(|(op, it)| (op.clone(), it.clone())).collect();
        self.cut_to(next);
    }

    fn cut_to(&mut self, next: Timeline) {
        self.was_emptied |= next.log.is_empty();
        self.former.push(std::mem::replace(&mut self.now, next));
    }

    /// Takes in a push: its operations, its results, and what the log gained by it.
    pub(super) fn record(
        &mut self,
        author: Option<usize>,
        request: &PushRequest,
        results: &[OpResult],
        changes: Vec<Change>,
    ) -> Checked {
        for result in results {
            let id = &result.op_id;
            if result.status == OpStatus::Rejected || result.held_by.is_some() {
                self.refused.insert(id.clone());
            } else {
                self.refused.remove(id);
                let first = self.now.verdicts.entry(id.clone());
                first.or_insert_with(|| result.clone());
            }
        }
        let (commit, mut applied) = (self.head(), request.clone());
        (applied.ops).retain(|op| changes.iter().any(|it| it.stamp.op_id == op.stamp.op_id));
        let mut unit = None;
        for change in changes {
            let (id, version, due) = (&change.stamp.op_id, change.version, self.head().next());
            require!(
                AppliesOnce,
                version == due,
                "v{version} is logged where v{due} is due"
            );
            let (key, record) = (change.record_key(), change.live_payload().map(decode));
            let is_new = self.now.find(id).is_none();
            require!(
                AppliesOnce,
                is_new || self.now.follows_move(&change),
                "{} is logged twice",
                short(id)
            );
            let own = applied
                .ops
                .iter()
                .find(|op| is_new && op.stamp.op_id == *id);
            let starts_unit = own.is_some_and(|op| op.group.is_none() || op.group != unit);
            unit = own.map_or(unit, |op| op.group.clone());
            let is_deleter = |op: &&Operation| {
                op.kind == OperationKind::Delete && op.stamp.hlc == change.stamp.hlc
            };
            let cause = own.or(applied.ops.iter().find(is_deleter));
            self.serial += 1;
            let before = self.now.access_at(self.head());
            let access = self.has_realms.then(|| match is_new {
                true => Arc::new(before.after(&key, record.as_ref(), self.serial)),
                false => Arc::new(before.clone()),
            });
            self.now.log.push(Logged {
                key,
                record,
                is_operation: own.is_some(),
                starts_unit,
                access,
                commit,
                group: own.and_then(|op| op.group.clone()),
                author,
                cause: cause.map(|op| op.stamp.op_id.clone()),
                serial: self.serial,
                change,
            });
        }
        if self.head() > commit {
            self.now.steps.push(Step::Pushed(applied, self.head()));
        }
        self.check_orphans()
    }

    /// The change of the same record that `logged`, of the present timeline, came after.
    pub(super) fn before<'a>(&'a self, logged: &'a Logged) -> Option<&'a Logged> {
        (self.now.changes_of(&logged.key)).rfind(|earlier| earlier.serial < logged.serial)
    }

    fn check_orphans(&self) -> Checked {
        let state = self.state_at(&self.now, self.head());
        for (key, logged) in &state {
            for parent in logged.record.iter().flat_map(|record| parents(key, record)) {
                // Once its tombstone is compacted, a deleted parent is like one yet to come.
                let is_deleted = (state.get(&parent)).is_some_and(|last| {
                    last.record.is_none() && last.change.version > self.now.horizon
                });
                require!(
                    KeepsDeletes,
                    !is_deleted,
                    "{key} lives under the deleted {parent}"
                );
            }
        }
        Ok(())
    }

    /// The change that counts for each key once the log has been read up to `cursor`.
    pub(super) fn state_at<'a>(
        &self,
        timeline: &'a Timeline,
        cursor: Version,
    ) -> BTreeMap<&'a RecordKey, &'a Logged> {
        // Such a server may log the writes that lose, too.
        let by_stamp = !self.provider.has(Capability::Retention);
        let rank = |logged: &'a Logged| {
            let stamp = &logged.change.stamp;
            (stamp.clock, &stamp.hlc, &stamp.op_id)
        };
        let mut state = BTreeMap::new();
        for logged in timeline
            .log
            .iter()
            .take_while(|logged| logged.change.version <= cursor)
        {
            let holder = state.entry(&logged.key).or_insert(logged);
            if !by_stamp || rank(logged) > rank(holder) {
                *holder = logged;
            }
        }
        state
    }

    /// Whether a restore cut a write off, and compaction then passed its old version,
    /// so that its device must take it for settled history.
    pub(super) fn is_beyond_healing(&self, entry: &Entry) -> bool {
        let logged_in = |timeline: &Timeline| {
            (timeline.find(&entry.op_id))
                .is_some_and(|logged| Some(logged.change.version) == entry.version)
        };
        let mut later = self.former.iter().skip_while(|former| !logged_in(former));
        later.next().is_some()
            && (later.chain([&self.now])).any(|later| Some(later.horizon) >= entry.version)
    }

    /// Whether the server has let any of an operation lose, or found it contested.
    pub(super) fn has_lost(&self, op: &OpId) -> bool {
        let lost = |result: &OpResult| {
            matches!(result.status, OpStatus::Superseded | OpStatus::Conflict)
                || !result.lost_fields.is_empty()
        };
        let is_outranked = |logged: &Logged| {
            let state = self.state_at(&self.now, logged.change.version);
            state
                .get(&logged.key)
                .is_some_and(|holder| holder.change.version != logged.change.version)
        };
        self.now.verdicts.get(op).is_some_and(lost) || self.now.find(op).is_some_and(is_outranked)
    }
}

impl Timeline {
    /// The changes of one record, oldest first.
    pub(super) fn changes_of<'a>(
        &'a self,
        key: &'a RecordKey,
    ) -> impl DoubleEndedIterator<Item = &'a Logged> {
        self.log.iter().filter(move |logged| logged.key == *key)
    }

    /// Who may read what once `version` is logged.
    pub(super) fn access_at(&self, version: Version) -> &Access {
        let logged = self.log[..version.get() as usize].last();
        logged.and_then(|it| it.access.as_deref()).unwrap_or(&EMPTY)
    }

    /// The realm of the change `version`. A record that follows its parent is logged after the
    /// transaction, once for each move, so that change may be of any realm that it went to.
    pub(super) fn realms_of(&self, version: Version) -> Vec<&Realm> {
        let log = &self.log[..version.get() as usize];
        let Some(last) = log.last() else {
            return Vec::new();
        };
        let start = match last.is_operation || last.record.is_none() {
            true => log.len() - 1,
            false => log.iter().rposition(|it| it.starts_unit).unwrap_or(0),
        };
        let states = log[start..].iter().filter_map(|it| it.access.as_deref());
        states.map(|access| access.realm_of(&last.key)).collect()
    }

    /// Whether `change` repeats a record whose parent has just taken it to another realm.
    fn follows_move(&self, change: &Change) -> bool {
        let key = change.record_key();
        let is_same = |last: &Logged| {
            last.change.stamp == change.stamp && last.record == change.live_payload().map(decode)
        };
        let start = self.log.iter().rposition(|it| it.starts_unit).unwrap_or(0);
        let realm_at = |at: usize| self.access_at(Version::new(at as u64)).realm_of(&key);
        self.changes_of(&key).next_back().is_some_and(is_same)
            && (start..=self.log.len()).any(|at| realm_at(at) != realm_at(start))
    }

    pub(super) fn find(&self, op: &OpId) -> Option<&Logged> {
        self.log
            .iter()
            .find(|logged| logged.change.stamp.op_id == *op)
    }
}
