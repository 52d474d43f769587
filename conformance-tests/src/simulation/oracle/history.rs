//! All that the server ever logged and answered, which compaction does not touch.

use std::collections::{BTreeMap, HashMap, HashSet};

use synclane_client::Entry;
use synclane_core::{
    Capability, Change, GroupId, OpId, OpResult, OpStatus, Operation, ProviderInfo, RecordKey,
    Version,
};

use super::{Record, decode, parents};
use crate::simulation::trace::short;
use crate::simulation::{Checked, require};

#[derive(Clone)]
pub(super) struct Logged {
    pub(super) change: Change,
    pub(super) key: RecordKey,
    pub(super) record: Option<Record>,
    /// The head before the push that logged it.
    pub(super) commit: Version,
    /// The group that its operation was sent with.
    pub(super) group: Option<GroupId>,
}

/// The server from its start to now, or to when it was restored.
#[derive(Clone, Default)]
pub(super) struct Timeline {
    pub(super) log: Vec<Logged>,
    /// The first answer that settled each operation.
    pub(super) verdicts: HashMap<OpId, OpResult>,
    horizon: Version,
}

pub(in crate::simulation) struct History {
    pub(super) provider: ProviderInfo,
    pub(super) now: Timeline,
    /// The timelines that restores cut off.
    pub(super) former: Vec<Timeline>,
    backup: Timeline,
    sent: HashMap<OpId, Operation>,
    /// The operations whose last answer was a refusal, their own or their group's.
    refused: HashSet<OpId>,
}

impl History {
    pub(super) fn new(provider: ProviderInfo) -> Self {
        Self {
            provider,
            now: Timeline::default(),
            former: Vec::new(),
            backup: Timeline::default(),
            sent: HashMap::new(),
            refused: HashSet::new(),
        }
    }

    pub(in crate::simulation) fn head(&self) -> Version {
        Version::new(self.now.log.len() as u64)
    }

    pub(in crate::simulation) fn restores(&self) -> usize {
        self.former.len()
    }

    pub(in crate::simulation) fn is_judged(&self, op: &OpId) -> bool {
        self.now.verdicts.contains_key(op)
    }

    pub(super) fn is_refused(&self, op: &OpId) -> bool {
        self.refused.contains(op)
    }

    pub(in crate::simulation) fn compacted(&mut self, horizon: Version) {
        self.now.horizon = horizon;
    }

    pub(in crate::simulation) fn backed_up(&mut self) {
        self.backup = self.now.clone();
    }

    pub(in crate::simulation) fn restored(&mut self) {
        let cut_off = std::mem::replace(&mut self.now, self.backup.clone());
        self.former.push(cut_off);
    }

    /// Takes in a push: its operations, its results, and what the log gained by it.
    pub(in crate::simulation) fn record(
        &mut self,
        ops: &[Operation],
        results: &[OpResult],
        changes: Vec<Change>,
    ) -> Checked {
        for (op, result) in ops.iter().zip(results) {
            let id = &op.stamp.op_id;
            // The project may travel in the scope instead.
            let mut op = op.clone();
            op.project = None;
            let first = self.sent.entry(id.clone()).or_insert_with(|| op.clone());
            // A restore voids the version that an edit names as its base.
            if !self.former.is_empty() && first.base_version.is_some() {
                op.base_version = op.base_version.and(first.base_version);
            }
            require!(
                AppliesOnce,
                *first == op,
                "{} was altered after it was sent",
                short(id)
            );
            if result.status == OpStatus::Rejected || result.held_by.is_some() {
                self.refused.insert(id.clone());
            } else {
                self.refused.remove(id);
                self.now
                    .verdicts
                    .entry(id.clone())
                    .or_insert_with(|| result.clone());
            }
        }
        let commit = self.head();
        for change in changes {
            let (id, version, due) = (&change.stamp.op_id, change.version, self.head().next());
            require!(
                AppliesOnce,
                version == due,
                "v{version} is logged where v{due} is due"
            );
            require!(
                AppliesOnce,
                self.now.find(id).is_none(),
                "{} is logged twice",
                short(id)
            );
            self.now.log.push(Logged {
                key: change.record_key(),
                record: change.live_payload().map(decode),
                commit,
                group: self.sent.get(id).and_then(|op| op.group.clone()),
                change,
            });
        }
        self.check_orphans()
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
    pub(super) fn find(&self, op: &OpId) -> Option<&Logged> {
        self.log
            .iter()
            .find(|logged| logged.change.stamp.op_id == *op)
    }
}
