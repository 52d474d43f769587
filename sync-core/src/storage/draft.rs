//! The state of a workspace while a batch is being judged.

use std::collections::{HashMap, HashSet, VecDeque};

use super::planner::outside_scope;
use super::{Commit, Plan, Receipt, RecordWrite, Rules};
use crate::limits::at_most;
use crate::merge::{self, Applied, Outcome, Record};
use crate::{
    Change, ConflictPolicy, Error, ErrorCode, ErrorKind, Fields, GroupId, OpId, OpResult, OpStatus,
    Operation, OperationKind, PushRequest, PushResponse, RecordKey, Result, Stamp, Timestamp,
    Version,
};

pub(super) type Loaded = (
    HashMap<RecordKey, Record>,
    HashMap<OpId, Receipt>,
    HashMap<RecordKey, Vec<RecordKey>>,
);

pub(super) struct Draft<'a> {
    rules: &'a Rules,
    request: &'a PushRequest,
    refusals: &'a [Option<Error>],
    head: Version,
    now: Timestamp,
    records: HashMap<RecordKey, Record>,
    receipts: HashMap<OpId, Receipt>,
    /// For each parent, a superset of the records that refer to it.
    referrers: HashMap<RecordKey, Vec<RecordKey>>,
    changes: Vec<Change>,
    /// Each write to `records`, with the state that it replaced.
    undo: Vec<(RecordKey, Option<Record>)>,
    /// Cascaded tombstones that are logged once the unit's own changes are.
    trailing: Vec<RecordKey>,
    issued: Vec<OpId>,
    results: Vec<Option<OpResult>>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(
        rules: &'a Rules,
        request: &'a PushRequest,
        refusals: &'a [Option<Error>],
        (records, receipts, referrers): Loaded,
        head: Version,
        now: Timestamp,
    ) -> Self {
        let count = request.ops.len();
        Self {
            rules,
            request,
            refusals,
            head,
            now,
            records,
            receipts,
            referrers,
            changes: Vec::with_capacity(count),
            undo: Vec::with_capacity(count),
            trailing: Vec::new(),
            issued: Vec::with_capacity(count),
            results: vec![None; count],
        }
    }

    /// Judges operations that commit together: a group, or one that has none.
    pub(super) fn judge_unit(&mut self, members: &[usize]) {
        let ops = &self.request.ops;
        let marks = (self.changes.len(), self.undo.len(), self.issued.len());
        let mut results: Vec<_> = (members.iter())
            .map(|&index| {
                self.judge(index, members).unwrap_or_else(|error| {
                    OpResult::rejected(ops[index].stamp.op_id.clone(), &error)
                })
            })
            .collect();

        let with = |status| results.iter().find(|result| result.status == status);
        let culprit = with(OpStatus::Rejected)
            .or(with(OpStatus::Conflict))
            .cloned();
        let culprit = culprit.or_else(|| {
            let error = self.close_unit(marks.0, &ops[members[0]]).err()?;
            results[0] = OpResult::rejected(results[0].op_id.clone(), &error);
            Some(results[0].clone())
        });
        if let Some(culprit) = &culprit {
            self.roll_back(marks, culprit.status);
        }

        for (&index, mut result) in members.iter().zip(results) {
            let has_receipt = self.receipts.contains_key(&result.op_id);
            match &culprit {
                Some(culprit) if result.status != OpStatus::Rejected && !has_receipt => {
                    result = OpResult::held_back(result.op_id, culprit);
                }
                _ => self.attach_current(&mut result, &ops[index]),
            }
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
            receipts: self
                .issued
                .iter()
                .filter_map(|id| self.receipts.remove(id))
                .collect(),
            response: PushResponse::new(self.results.into_iter().flatten().collect(), head),
        }
    }

    fn judge(&mut self, index: usize, unit: &[usize]) -> Result<OpResult> {
        let op = &self.request.ops[index];
        let key = op.record_key();
        let stored = self.records.get(&key);
        if stored.is_some_and(|record| !self.request.scope.covers(record.project.as_ref())) {
            return Err(outside_scope(&key));
        }
        if let Some(receipt) = self.receipts.get(&op.stamp.op_id) {
            return repeat(receipt, &key);
        }
        if let Some(refusal) = &self.refusals[index] {
            return Err(refusal.clone());
        }
        if stored.is_some_and(|record| op.project.is_some() && op.project != record.project) {
            let message = format!("{key} belongs to another project, and cannot be moved");
            return Err(Error::new(ErrorKind::Invalid, message));
        }

        let outcome = match merge::merge(stored, op, self.last_version().next())? {
            Outcome::Applied(applied) if self.is_orphan(&key, &applied.record) => orphaned(op)?,
            outcome => outcome,
        };
        let (status, lost_fields) = match outcome {
            Outcome::Applied(applied) => (OpStatus::Applied, self.apply(&key, *applied, op)?),
            Outcome::Superseded { lost_fields } => (OpStatus::Superseded, lost_fields),
            Outcome::Conflict { contested_fields } => (OpStatus::Conflict, contested_fields),
        };
        let receipt = Receipt {
            lost_fields,
            ..Receipt::new(op.stamp.op_id.clone(), key, status, self.last_version())
        };
        if status == OpStatus::Applied && op.kind == OperationKind::Delete {
            self.cascade(&receipt.record, op, unit)?;
        }
        let result = answer(&receipt, status);
        self.issued.push(receipt.op_id.clone());
        self.receipts.insert(receipt.op_id.clone(), receipt);
        Ok(result)
    }

    /// Logs what applies, and gives back the fields that did not.
    fn apply(&mut self, key: &RecordKey, applied: Applied, op: &Operation) -> Result<Vec<String>> {
        if let Some(payload) = &applied.record.payload {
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
        self.log(
            key,
            &applied.record,
            op.group.clone(),
            applied.changed_fields,
        );
        self.write(key.clone(), applied.record);
        Ok(applied.lost_fields)
    }

    /// Whether `record` would live under a deleted parent. A parent never seen may
    /// yet arrive, and a record that refers to itself is its own live parent.
    fn is_orphan(&self, key: &RecordKey, record: &Record) -> bool {
        let parents = record
            .payload
            .iter()
            .flat_map(|json| self.rules.schema.parents(&key.table, json));
        parents.filter(|parent| parent != key).any(|parent| {
            self.records
                .get(&parent)
                .is_some_and(|state| state.payload.is_none())
        })
    }

    /// Deletes all that refers to `root`, to any depth.
    fn cascade(&mut self, root: &RecordKey, op: &Operation, unit: &[usize]) -> Result<()> {
        if !self.referrers.contains_key(root) {
            return Ok(());
        }
        let ops = &self.request.ops;
        let own: HashSet<_> = unit.iter().map(|&index| ops[index].record_key()).collect();
        let mut parents = VecDeque::from([root.clone()]);
        while let Some(parent) = parents.pop_front() {
            let mut children = self.referrers.get(&parent).cloned().unwrap_or_default();
            // Storage hands children over in any order; the log should not depend on it.
            children.sort_unstable();
            for key in children {
                let Some(child) = self.live_child(&key, &parent) else {
                    continue;
                };
                if !self.request.scope.covers(child.project.as_ref()) {
                    let message =
                        format!("deleting {root} would delete records of another project");
                    return Err(Error::new(ErrorKind::Forbidden, message));
                }
                let stamp = cascaded_stamp(&op.stamp, &key, child);
                let tombstone = child.succeeded_by(None, &stamp, self.last_version().next())?;
                // A key that the unit itself writes must be logged in its true order.
                match own.contains(&key) {
                    true => self.log(&key, &tombstone, op.group.clone(), None),
                    false => self.trailing.push(key.clone()),
                }
                self.write(key.clone(), tombstone);
                parents.push_back(key);
            }
        }
        Ok(())
    }

    fn live_child(&self, key: &RecordKey, parent: &RecordKey) -> Option<&Record> {
        let record = self.records.get(key)?;
        let parents = self
            .rules
            .schema
            .parents(&key.table, record.payload.as_ref()?);
        parents.contains(parent).then_some(record)
    }

    /// Checks that the unit fits a page, and logs its trailing tombstones: in its
    /// group if they all fit, since a cascade has no limit and a group has.
    fn close_unit(&mut self, start: usize, first: &Operation) -> Result<()> {
        if first.group.is_none() && self.trailing.is_empty() {
            return Ok(());
        }
        let limits = self.rules.limits;
        let bytes = |changes: &[Change]| changes.iter().map(Change::size).sum();
        at_most(
            "the group, as whole records,",
            bytes(&self.changes[start..]),
            limits.page_bytes,
            "bytes",
        )?;

        let own_end = self.changes.len();
        for key in std::mem::take(&mut self.trailing) {
            let version = self.last_version().next();
            if let Some(tombstone) = self.records.get_mut(&key) {
                tombstone.version = version;
                let tombstone = tombstone.clone();
                self.log(&key, &tombstone, None, None);
            }
        }
        let unit = &mut self.changes[start..];
        if unit.len() <= limits.batch_ops {
            let group = first
                .group
                .clone()
                .unwrap_or_else(|| first.stamp.op_id.as_str().into());
            unit.iter_mut()
                .for_each(|change| change.group = Some(group.clone()));
            if bytes(unit) > limits.page_bytes {
                let (own, trailing) = unit.split_at_mut(own_end - start);
                own.iter_mut()
                    .for_each(|change| change.group.clone_from(&first.group));
                trailing.iter_mut().for_each(|change| change.group = None);
            }
        }
        Ok(())
    }

    /// Undoes a unit. In a conflict, the contested operations keep their receipts.
    fn roll_back(&mut self, (changes, undo, issued): (usize, usize, usize), cause: OpStatus) {
        self.changes.truncate(changes);
        self.trailing.clear();
        for (key, previous) in self.undo.drain(undo..).rev() {
            match previous {
                Some(record) => self.records.insert(key, record),
                None => self.records.remove(&key),
            };
        }
        let head = self.last_version();
        for id in self.issued.split_off(issued) {
            match self.receipts.get_mut(&id) {
                Some(receipt) if cause == OpStatus::Conflict && receipt.status == cause => {
                    receipt.version = head;
                    self.issued.push(id);
                }
                _ => drop(self.receipts.remove(&id)),
            }
        }
    }

    fn attach_current(&self, result: &mut OpResult, op: &Operation) {
        let lost_whole = matches!(result.status, OpStatus::Superseded | OpStatus::Conflict);
        if lost_whole || !result.lost_fields.is_empty() {
            let key = op.record_key();
            result.current = self.records.get(&key).map(|record| record.to_change(key));
        }
    }

    fn log(
        &mut self,
        key: &RecordKey,
        record: &Record,
        group: Option<GroupId>,
        changed_fields: Option<Vec<String>>,
    ) {
        self.changes.push(Change {
            group,
            changed_fields,
            committed_at: Some(self.now),
            user: self.request.user.clone(),
            ..record.to_change(key.clone())
        });
    }

    fn write(&mut self, key: RecordKey, record: Record) {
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
        OperationKind::Patch => {
            merge::touched(&Fields::of_optional(op.payload.as_ref())?, &op.unset)
        }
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

/// The deleter's stamp, one revision past `child`, under an id of its own.
fn cascaded_stamp(deleter: &Stamp, key: &RecordKey, child: &Record) -> Stamp {
    let name = format!("{}\0{}\0{}", deleter.op_id, key.table, key.key);
    let id = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, name.as_bytes());
    Stamp {
        op_id: id.to_string().into(),
        clock: (child.stamp.clock + 1).min(Stamp::MAX_CLOCK),
        ..deleter.clone()
    }
}

fn repeat(receipt: &Receipt, key: &RecordKey) -> Result<OpResult> {
    if receipt.record != *key {
        let message = format!(
            "the opId {:?} was already used for another record",
            receipt.op_id
        );
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    Ok(match receipt.status {
        OpStatus::Applied => answer(receipt, OpStatus::Duplicate),
        status => answer(receipt, status),
    })
}

fn answer(receipt: &Receipt, status: OpStatus) -> OpResult {
    let mut result = OpResult::new(receipt.op_id.clone(), status);
    result.lost_fields.clone_from(&receipt.lost_fields);
    match status {
        OpStatus::Applied | OpStatus::Duplicate => result.version = Some(receipt.version),
        OpStatus::Conflict => {
            result.code = Some(ErrorCode::Conflict);
            result.error = Some(format!("another write to {} came first", receipt.record));
        }
        OpStatus::Superseded | OpStatus::Rejected => {}
    }
    result
}
