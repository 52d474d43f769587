//! The state of a workspace while a batch is being judged.

mod answers;
mod cascade;
mod grants;
mod moves;
mod permits;
mod unit;

use std::collections::HashMap;

use self::grants::Grants;
use self::unit::Unit;
use super::budget::PushBudget;
use super::commit::Commit;
use super::plan::{Plan, Receipt, RecordWrite};
use super::rules::Rules;
use crate::limits::at_most;
use crate::merge::{self, Applied, Outcome, Record};
use crate::model::access::Access;
use crate::{
    Change, ConflictPolicy, Error, ErrorKind, OpId, OpResult, OpStatus, Operation, OperationKind,
    PushRequest, PushResponse, RecordKey, Result, Role, Timestamp, UserId, Version,
};

/// What the provider has handed to the planner.
pub(super) struct Loaded {
    pub(super) records: HashMap<RecordKey, Record>,
    pub(super) receipts: HashMap<OpId, Receipt>,
    pub(super) referrers: HashMap<RecordKey, Vec<RecordKey>>,
    pub(super) access: Vec<Access>,
}

/// Whose writes a batch has, and so which checks apply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// No access rules apply.
    Server,
    /// A user with this role in the workspace.
    Member(UserId, Role),
    /// See [`Planner::for_outside_edits`](super::Planner::for_outside_edits).
    Outside,
    /// See [`Authority::Copy`](crate::Authority::Copy).
    Copy,
}

impl Mode {
    /// Whether the writes have already happened elsewhere, with all their consequences.
    fn is_given(&self) -> bool {
        matches!(self, Self::Outside | Self::Copy)
    }
}

/// Judges a batch one *unit* at a time. A unit is a set of operations that commit together:
/// a group, or a single operation that has no group.
pub(super) struct Draft<'a> {
    rules: &'a Rules,
    request: &'a PushRequest,
    refusals: &'a [Option<Error>],
    mode: &'a Mode,
    has_realms: bool,
    grants: Grants,
    head: Version,
    now: Timestamp,
    records: HashMap<RecordKey, Record>,
    receipts: HashMap<OpId, Receipt>,
    /// For each parent, a superset of the records that refer to it.
    referrers: HashMap<RecordKey, Vec<RecordKey>>,
    changes: Vec<Change>,
    /// Each write to `records`, with the state that it replaced.
    undo: Vec<(RecordKey, Option<Record>)>,
    /// The receipts that this batch has added to `receipts`.
    issued: Vec<OpId>,
    results: Vec<Option<OpResult>>,
    budget: PushBudget,
    unit: Unit,
}

impl<'a> Draft<'a> {
    pub(super) fn new(
        rules: &'a Rules,
        request: &'a PushRequest,
        refusals: &'a [Option<Error>],
        mode: &'a Mode,
        loaded: Loaded,
        head: Version,
        now: Timestamp,
    ) -> Self {
        let count = request.ops.len();
        Self {
            rules,
            request,
            refusals,
            mode,
            has_realms: rules.schema.has_realms(),
            grants: Grants::new(loaded.access),
            head,
            now,
            records: loaded.records,
            receipts: loaded.receipts,
            referrers: loaded.referrers,
            changes: Vec::with_capacity(count),
            undo: Vec::with_capacity(count),
            issued: Vec::with_capacity(count),
            results: vec![None; count],
            budget: PushBudget::new(&rules.limits, request),
            unit: Unit::default(),
        }
    }

    /// Judges the unit whose operations have the indexes `members`.
    pub(super) fn judge_unit(&mut self, members: &[usize]) {
        let ops = &self.request.ops;
        let id = |index: usize| ops[index].stamp.op_id.clone();
        if self.budget.is_spent() && *self.mode != Mode::Outside {
            for &index in members {
                self.results[index] = Some(PushBudget::deferred(id(index)));
            }
            return;
        }

        self.unit = Unit {
            changes_before: self.changes.len(),
            undo_before: self.undo.len(),
            issued_before: self.issued.len(),
            ..Unit::default()
        };
        let mut results = Vec::with_capacity(members.len());
        for &index in members {
            let result = self.judge(index, members);
            results.push(result.unwrap_or_else(|error| OpResult::rejected(id(index), &error)));
        }
        let culprit = self.find_culprit(members, &mut results);
        match &culprit {
            Some(culprit) => self.roll_back(culprit.status),
            None => {
                self.log_cascades(&ops[members[0]]);
                self.grants.commit(&self.records);
            }
        }

        let mut allowance = answers::Allowance::default();
        for (&index, mut result) in members.iter().zip(results) {
            let has_receipt = self.receipts.contains_key(&result.op_id);
            match &culprit {
                Some(culprit) if result.status != OpStatus::Rejected && !has_receipt => {
                    result = OpResult::held_back(result.op_id, culprit);
                }
                _ => {
                    let op = &ops[index];
                    let readable = || {
                        (self.records.get(&op.record_key())).filter(|record| self.may_read(record))
                    };
                    allowance.attach_current(&mut result, op, readable);
                }
            }
            self.budget.count_result(&result);
            self.results[index] = Some(result);
        }
    }

    pub(super) fn into_plan(mut self) -> Plan {
        let head = self.last_version();
        let schema = &self.rules.schema;
        let mut records = Vec::with_capacity(self.undo.len());
        // The first write to a key replaced what storage has.
        for (key, loaded) in self.undo {
            let Some(record) = self.records.remove(&key) else {
                continue;
            };
            let parents = |state: Option<&Record>| {
                let payload = state.and_then(|record| record.payload.as_ref());
                payload.map_or_else(Vec::new, |payload| schema.parents(&key.table, payload))
            };
            let (before, after) = (parents(loaded.as_ref()), parents(Some(&record)));
            records.push(RecordWrite {
                replaces: loaded.map(|record| record.version),
                parents_added: after
                    .iter()
                    .filter(|p| !before.contains(p))
                    .cloned()
                    .collect(),
                parents_removed: before.into_iter().filter(|p| !after.contains(p)).collect(),
                key,
                record,
            });
        }
        records.sort_by_key(|write| write.record.version);
        Plan {
            commit: (head > self.head).then(|| Commit::new(self.head.next(), head, self.now)),
            changes: self.changes,
            records,
            access: self.grants.into_changed(),
            receipts: self
                .issued
                .iter()
                .filter_map(|id| self.receipts.remove(id))
                .collect(),
            response: PushResponse::new(self.results.into_iter().flatten().collect(), head),
        }
    }

    /// The result that keeps the unit from committing, if there is one. When the unit fails
    /// as a whole, this turns the result of one member into the rejection.
    fn find_culprit(&self, members: &[usize], results: &mut [OpResult]) -> Option<OpResult> {
        let with = |status| results.iter().find(|result| result.status == status);
        if let Some(failed) = with(OpStatus::Rejected).or(with(OpStatus::Conflict)) {
            return Some(failed.clone());
        }
        // Only a group can fail as a whole.
        self.request.ops[members[0]].group.as_ref()?;
        let (place, rejection) = match self.check_group_size() {
            Err(error) => (0, OpResult::rejected(results[0].op_id.clone(), &error)),
            Ok(()) => self.find_unmeant_cascade(members, results)?,
        };
        results[place] = rejection.clone();
        Some(rejection)
    }

    /// A group has to fit a page. The histories of its records are written too, so they have
    /// a limit as well. It is wider, because a device cannot know their size.
    fn check_group_size(&self) -> Result<()> {
        if *self.mode == Mode::Outside {
            return Ok(());
        }
        let (unit, limit) = (&self.unit, self.rules.limits.page_bytes);
        at_most(
            "the group, as whole records,",
            unit.change_bytes,
            limit,
            "bytes",
        )?;
        at_most(
            "the history of the group's records",
            unit.history_bytes,
            limit.saturating_mul(4),
            "bytes",
        )
    }

    fn judge(&mut self, index: usize, unit: &[usize]) -> Result<OpResult> {
        let op = &self.request.ops[index];
        let key = op.record_key();
        let stored = self.records.get(&key);
        if stored.is_some_and(|record| !self.request.scope.covers(record.project.as_ref())) {
            return Err(outside_scope(&key));
        }
        if let Some(receipt) = self.receipts.get(&op.stamp.op_id) {
            let may_read = stored.is_none_or(|record| self.may_read(record));
            return answers::for_repeat(receipt, op, may_read);
        }
        if let Some(refusal) = &self.refusals[index] {
            return Err(refusal.clone());
        }
        self.check_may_reach(&key, stored)?;
        if stored.is_some_and(|record| op.project.is_some() && op.project != record.project) {
            let message = format!("{key} belongs to another project, and cannot be moved");
            return Err(Error::new(ErrorKind::Invalid, message));
        }

        if self.check_group_size().is_err() {
            // The group will be rejected, so no more records are built for it. This result
            // has no receipt, and is replaced when the group is held back.
            return Ok(OpResult::new(op.stamp.op_id.clone(), OpStatus::Superseded));
        }

        let outcome = match self.merge(stored, op)? {
            Outcome::Applied(applied) if self.is_orphan(&key, &applied.record) => orphaned(op)?,
            outcome => outcome,
        };
        let mut moved = None;
        let (status, lost_fields) = match outcome {
            Outcome::Applied(mut applied) => {
                applied.record.realm = self.place(&key, stored, &applied.record);
                moved = self.note_move(&key, stored, &applied.record);
                self.permit(&key, &applied.record)?;
                (OpStatus::Applied, self.apply(&key, *applied, op)?)
            }
            Outcome::Superseded { lost_fields } => (OpStatus::Superseded, lost_fields),
            Outcome::Conflict { contested_fields } => (OpStatus::Conflict, contested_fields),
        };
        if status != OpStatus::Applied {
            self.permit_attempt(&key, op)?;
        }
        let receipt = Receipt {
            lost_fields,
            ..Receipt::new(op.stamp.op_id.clone(), key, status, self.last_version())
        };
        if status == OpStatus::Applied && op.kind == OperationKind::Delete && !self.mode.is_given()
        {
            self.cascade(index, unit)?;
        }
        if let Some(moved) = moved {
            self.move_descendants(moved, op, unit)?;
        }
        let result = answers::for_receipt(&receipt, status, receipt.lost_fields.clone());
        self.issued.push(receipt.op_id.clone());
        self.receipts.insert(receipt.op_id.clone(), receipt);
        Ok(result)
    }

    /// Logs what applies, and gives back the fields that did not.
    fn apply(&mut self, key: &RecordKey, applied: Applied, op: &Operation) -> Result<Vec<String>> {
        if let Some(payload) = (applied.record.payload.as_ref()).filter(|_| !self.mode.is_given()) {
            if op.kind == OperationKind::Patch {
                let size = payload.as_str().len();
                at_most(
                    "the patched record",
                    size,
                    self.rules.limits.payload_bytes,
                    "bytes",
                )?;
            }
            self.rules.schema.validate(&key.table, payload)?;
        }
        // A record's history is stored once per push, however often the push changes it.
        if (self.records.get(key)).is_some_and(|stored| stored.version <= self.head) {
            let bytes = applied.record.history.size();
            self.unit.history_bytes += bytes;
            self.budget.count_written(bytes);
        }
        self.log(Change {
            group: op.group.clone(),
            changed_fields: applied.changed_fields,
            replaced: applied.replaced,
            left_realm: (self.records.get(key))
                .and_then(|stored| stored.realm.clone())
                .filter(|realm| Some(realm) != applied.record.realm.as_ref()),
            ..applied.record.to_change(key.clone())
        });
        self.write(key.clone(), applied.record);
        Ok(applied.lost_fields)
    }

    /// Whether `record` would live under a deleted parent. A parent never seen may
    /// yet arrive, and a record that refers to itself is its own live parent.
    fn is_orphan(&self, key: &RecordKey, record: &Record) -> bool {
        let parents = record
            .payload
            .iter()
            .filter(|_| !self.mode.is_given())
            .flat_map(|json| self.rules.schema.parents(&key.table, json));
        parents.filter(|parent| parent != key).any(|parent| {
            self.records
                .get(&parent)
                .is_some_and(|state| state.payload.is_none())
        })
    }

    /// Undoes the unit. In a conflict, the contested operations keep their receipts.
    ///
    /// The budget is not given back, because the work was done.
    fn roll_back(&mut self, cause: OpStatus) {
        self.budget
            .count_written(self.unit.cascades.unlogged_bytes());
        self.changes.truncate(self.unit.changes_before);
        self.grants.roll_back();
        for (key, previous) in self.undo.drain(self.unit.undo_before..).rev() {
            match previous {
                Some(record) => self.records.insert(key, record),
                None => self.records.remove(&key),
            };
        }
        let head = self.last_version();
        for id in self.issued.split_off(self.unit.issued_before) {
            match self.receipts.get_mut(&id) {
                Some(receipt) if cause == OpStatus::Conflict && receipt.status == cause => {
                    receipt.version = head;
                    self.issued.push(id);
                }
                _ => drop(self.receipts.remove(&id)),
            }
        }
    }

    fn log(&mut self, mut change: Change) {
        change.committed_at = Some(self.now);
        if !change.follows_parent() {
            change.user.clone_from(&self.request.user);
        }
        if !self.has_realms {
            change
                .replaced
                .iter_mut()
                .for_each(|write| write.user = None);
        }
        let bytes = change.size();
        self.unit.change_bytes += bytes;
        self.budget.count_written(bytes);
        self.changes.push(change);
    }

    fn write(&mut self, key: RecordKey, record: Record) {
        if self.has_realms && *self.mode != Mode::Copy {
            let schema = &self.rules.schema;
            self.grants
                .replace(schema, &key, self.records.get(&key), &record);
        }
        let previous = self.records.insert(key.clone(), record);
        self.undo.push((key, previous));
    }

    fn last_version(&self) -> Version {
        self.changes
            .last()
            .map_or(self.head, |change| change.version)
    }
}

/// The outcome of a write under a deleted parent.
fn orphaned(op: &Operation) -> Result<Outcome> {
    let fields = match op.kind {
        OperationKind::Patch => merge::patched_fields(op)?,
        _ => Vec::new(),
    };
    Ok(match op.on_conflict {
        Some(ConflictPolicy::Manual) => Outcome::Conflict {
            contested_fields: fields,
        },
        _ => Outcome::Superseded {
            lost_fields: fields,
        },
    })
}

pub(super) fn outside_scope(key: &RecordKey) -> Error {
    Error::new(
        ErrorKind::Forbidden,
        format!("{key} is outside the project of this scope"),
    )
}
