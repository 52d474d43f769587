//! Deletes the records that refer to a deleted record (P14).

use std::collections::{HashSet, VecDeque};

use super::Draft;
use super::unit::DeletedChild;
use crate::merge::{Author, Knowledge, Record};
use crate::{
    Change, Error, ErrorCode, ErrorKind, Fields, OpResult, OpStatus, Operation, OperationKind,
    Payload, RecordKey, Result, Stamp,
};

impl Draft<'_> {
    /// Deletes all that refers, to any depth, to the record that the operation at `index`
    /// has just deleted.
    pub(super) fn cascade(&mut self, index: usize, unit: &[usize]) -> Result<()> {
        let ops = &self.request.ops;
        let (op, root) = (&ops[index], ops[index].record_key());
        if !self.referrers.contains_key(&root) {
            return Ok(());
        }
        let own: HashSet<_> = unit.iter().map(|&index| ops[index].record_key()).collect();
        let mut parents = VecDeque::from([root.clone()]);
        while let Some(parent) = parents.pop_front() {
            let mut children = self.referrers.get(&parent).cloned().unwrap_or_default();
            // Storage hands children over in any order; the log should not depend on it.
            children.sort_unstable();
            for key in children {
                let Some((child, payload)) = self.live_child(&key, &parent) else {
                    continue;
                };
                if !self.request.scope.covers(child.project.as_ref()) {
                    let message =
                        format!("deleting {root} would delete records of another project");
                    return Err(Error::new(ErrorKind::Forbidden, message));
                }
                let (tombstone, mut change) = self.delete_child(op, &key, child)?;
                if own.contains(&key) {
                    let deleted = DeletedChild {
                        delete: index,
                        parent: parent.clone(),
                        payload: payload.clone(),
                    };
                    self.unit.cascades.written_too.insert(key.clone(), deleted);
                    // A key that the unit itself writes must be logged in its true order.
                    change.group.clone_from(&op.group);
                    self.log(change);
                } else {
                    self.unit.cascades.unlogged.push(change);
                }
                self.write(key.clone(), tombstone);
                parents.push_back(key);
            }
        }
        Ok(())
    }

    /// Logs what remains of the unit's cascades and moves. They join its group only if they all fit,
    /// since a cascade has no limit and a group has. `first` is the unit's first operation.
    pub(super) fn log_cascades(&mut self, first: &Operation) {
        let unlogged = std::mem::take(&mut self.unit.cascades.unlogged);
        if unlogged.is_empty() {
            return;
        }
        let own_count = self.changes.len() - self.unit.changes_before;
        for mut change in unlogged {
            change.version = self.last_version().next();
            if let Some(record) = self.records.get_mut(&change.record_key()) {
                record.version = change.version;
            }
            self.log(change);
        }

        let limits = self.rules.limits;
        let unit = &mut self.changes[self.unit.changes_before..];
        if unit.len() > limits.batch_ops {
            return;
        }
        let group = (first.group.clone()).unwrap_or_else(|| first.stamp.op_id.as_str().into());
        for change in unit.iter_mut() {
            change.group = Some(group.clone());
        }
        if unit.iter().map(Change::size).sum::<usize>() > limits.page_bytes {
            for (place, change) in unit.iter_mut().enumerate() {
                change.group = first.group.clone().filter(|_| place < own_count);
            }
        }
    }

    /// Looks for a record that a delete of the group took although the group meant to move it
    /// away, because that move lost (P20). Gives the delete's place in the group, and its
    /// rejection.
    pub(super) fn find_unmeant_cascade(
        &self,
        members: &[usize],
        results: &[OpResult],
    ) -> Option<(usize, OpResult)> {
        let ops = &self.request.ops;
        members.iter().zip(results).find_map(|(&index, result)| {
            let key = ops[index].record_key();
            let child = self.unit.cascades.written_too.get(&key)?;
            let meant = had_it_won(&ops[index], result, &child.payload)?;
            let meant_parents = self.rules.schema.parents(&key.table, &meant);
            if meant_parents.contains(&child.parent) {
                return None;
            }
            let delete = &ops[child.delete];
            let reason = format!(
                "deleting {} would also delete {key}, whose move away from {} lost to another write",
                delete.record_key(),
                child.parent,
            );
            let error = Error::new(ErrorKind::Invalid, reason);
            let mut rejection = OpResult::rejected(delete.stamp.op_id.clone(), &error);
            rejection.code = Some(ErrorCode::Conflict);
            let place = members.iter().position(|&member| member == child.delete)?;
            Some((place, rejection))
        })
    }

    fn live_child(&self, key: &RecordKey, parent: &RecordKey) -> Option<(&Record, &Payload)> {
        let record = self.records.get(key)?;
        let payload = record.payload.as_ref()?;
        let parents = self.rules.schema.parents(&key.table, payload);
        parents.contains(parent).then_some((record, payload))
    }

    /// The tombstone that `delete` leaves of `child`, and its change.
    fn delete_child(
        &self,
        delete: &Operation,
        key: &RecordKey,
        child: &Record,
    ) -> Result<(Record, Change)> {
        let (device, user) = (&delete.stamp.device, self.request.user.as_ref());
        let stamp = cascaded_stamp(&delete.stamp, key, child);
        let tombstone = child.succeeded_by(None, &stamp, user, self.last_version().next());
        let mut change = tombstone.to_change(key.clone());
        if let Some(seen) = delete.seen_version {
            let author = Author { device, user };
            change.replaced = Knowledge::new(author, seen).replaced_by_delete(child)?;
        }
        Ok((tombstone, change))
    }
}

/// What `record` would be with the part of `op` that lost. None if no value of `op` lost.
fn had_it_won(op: &Operation, result: &OpResult, record: &Payload) -> Option<Payload> {
    match op.kind {
        OperationKind::Put if result.status == OpStatus::Superseded => op.payload.clone(),
        OperationKind::Patch if !result.lost_fields.is_empty() => {
            let mut fields = Fields::of(record).ok()?;
            let mut lost = Fields::of_optional(op.payload.as_ref()).ok()?;
            let names: HashSet<_> = result.lost_fields.iter().map(String::as_str).collect();
            lost.retain(|name| names.contains(name));
            fields.remove_all(&result.lost_fields);
            fields.set_all(&lost);
            fields.to_payload().ok()
        }
        _ => None,
    }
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
