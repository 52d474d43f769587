//! A second implementation of the merge rule, which shares no logic with the core.
//! It keeps every write, and answers each question by looking back through them.

use std::collections::{BTreeMap, BTreeSet};

use synclane_core::ConflictPolicy::{ClientWins, Lww, Manual};
use synclane_core::OpStatus::{self, Applied, Conflict, Duplicate, Rejected, Superseded};
use synclane_core::{OpId, Operation, OperationKind, Stamp};

use crate::ops::{Value, json, rank};

type Object = BTreeMap<String, serde_json::Value>;

/// A status, and the version if the operation is in the log.
pub(super) type Answer = (OpStatus, Option<u64>);

#[derive(Clone)]
struct Write {
    op: Operation,
    version: u64,
    logged_as: Stamp,
    /// The fields that it set or removed.
    fields: BTreeSet<String>,
    record: Option<Object>,
}

#[derive(Clone, Default)]
pub(super) struct Model {
    writes: Vec<Write>,
    answers: BTreeMap<OpId, (String, Answer)>,
    /// Whether an operation was judged as only P20 demands. A provider that does not declare
    /// that guarantee may judge it either way.
    pub(super) relies_on_p20: bool,
}

impl Model {
    pub(super) fn push(&mut self, batch: &[Operation]) -> Vec<Answer> {
        let units = batch.chunk_by(|a, b| a.group.is_some() && a.group == b.group);
        units.flat_map(|unit| self.push_unit(unit)).collect()
    }

    pub(super) fn log(&self) -> impl Iterator<Item = (String, Option<Value>, Stamp)> {
        self.writes.iter().map(|write| {
            let value = write
                .record
                .as_ref()
                .map(|record| Value(json(&serde_json::json!(record).to_string())));
            (write.op.key.clone(), value, write.logged_as.clone())
        })
    }

    pub(super) fn state(&self) -> BTreeMap<String, Value> {
        let latest: BTreeMap<_, _> = self.log().map(|(key, value, _)| (key, value)).collect();
        latest
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .collect()
    }

    /// The version and the clock of each write of `key`, newest first.
    pub(super) fn revisions(&self, key: &str) -> Vec<(u64, u64)> {
        self.past(key)
            .map(|write| (write.version, write.logged_as.clock))
            .collect()
    }

    fn push_unit(&mut self, unit: &[Operation]) -> Vec<Answer> {
        let mut trial = self.clone();
        let answers: Vec<_> = unit.iter().map(|op| trial.answer(op)).collect();
        self.relies_on_p20 = trial.relies_on_p20;
        let has = |status| answers.iter().any(|answer| answer.0 == status);
        let Some(cause) = [Rejected, Conflict].into_iter().find(|status| has(*status)) else {
            *self = trial;
            return answers;
        };
        let held = unit.iter().zip(answers).map(|(op, answer)| {
            let id = &op.stamp.op_id;
            if answer.0 == Conflict && cause == Conflict {
                self.answers.insert(id.clone(), (op.key.clone(), answer));
            }
            if answer.0 == Rejected || self.answers.contains_key(id) {
                answer
            } else {
                (cause, None)
            }
        });
        held.collect()
    }

    fn answer(&mut self, op: &Operation) -> Answer {
        match self.answers.get(&op.stamp.op_id) {
            Some((key, _)) if *key != op.key => return (Rejected, None),
            Some((_, (Applied, version))) => return (Duplicate, *version),
            Some((_, answer)) => return *answer,
            None => {}
        }
        let Ok(payload) = op
            .payload
            .as_ref()
            .map(|payload| payload.decode::<Object>())
            .transpose()
        else {
            return (Rejected, None);
        };
        let judged = match op.kind {
            OperationKind::Patch => self.patch(op, &payload.unwrap_or_default()),
            _ => self.replace(op, payload),
        };
        let answer = match judged {
            Ok((fields, record)) => (Applied, Some(self.append(op, fields, record))),
            Err(status) => (status, None),
        };
        self.answers
            .insert(op.stamp.op_id.clone(), (op.key.clone(), answer));
        answer
    }

    fn replace(
        &mut self,
        op: &Operation,
        record: Option<Object>,
    ) -> Result<(BTreeSet<String>, Option<Object>), OpStatus> {
        let (policy, base) = terms(op);
        let last = self.past(&op.key).next();
        let newer = last.is_none_or(|last| rank(&op.stamp) > rank(&last.logged_as));
        let before = last.and_then(|last| last.record.as_ref());
        let contested = self
            .life(&op.key)
            .any(|write| write.version > base && write.op.stamp.device != op.stamp.device);
        let is_put = record.is_some();
        let is_forced_create = is_put && before.is_none() && policy == ClientWins && base == 0;
        let is_same_put = is_put && before == record.as_ref() && policy == Manual;
        let relies_on_p20 = (is_forced_create && !newer) || (is_same_put && contested);
        let (applies, otherwise) = match before {
            _ if relies_on_p20 => (is_forced_create, Superseded),
            Some(_) if policy == Lww => (newer, Superseded),
            Some(_) => (!contested || policy == ClientWins, loss(op)),
            None if record.is_some() && base > 0 => (policy == ClientWins, loss(op)),
            None => (newer, Superseded),
        };
        let fields = before
            .into_iter()
            .chain(&record)
            .flat_map(Object::keys)
            .cloned()
            .collect();
        self.relies_on_p20 |= relies_on_p20;
        if applies {
            Ok((fields, record))
        } else {
            Err(otherwise)
        }
    }

    fn patch(
        &self,
        op: &Operation,
        set: &Object,
    ) -> Result<(BTreeSet<String>, Option<Object>), OpStatus> {
        let (policy, base) = terms(op);
        let mut record = self
            .life(&op.key)
            .find_map(|write| write.record.clone())
            .ok_or(loss(op))?;
        let mut won = BTreeSet::new();
        for field in set.keys().chain(&op.unset) {
            let rival = self.setter(&op.key, field).filter(|(version, stamp)| {
                *version > base
                    && stamp.device != op.stamp.device
                    && record.get(field) != set.get(field)
            });
            match (rival, policy) {
                (Some(_), Manual) => return Err(Conflict),
                (None, _) | (_, ClientWins) => {}
                (Some((_, stamp)), Lww) if rank(&op.stamp) > rank(stamp) => {}
                _ => continue,
            }
            record.remove(field);
            record.extend(set.get(field).map(|value| (field.clone(), value.clone())));
            won.insert(field.clone());
        }
        if won.is_empty() {
            Err(Superseded)
        } else {
            Ok((won, Some(record)))
        }
    }

    /// The version and stamp of the write that last set `field`, back to the last put.
    fn setter<'a>(&'a self, key: &'a str, field: &str) -> Option<(u64, &'a Stamp)> {
        let is_put = |write: &Write| write.op.kind == OperationKind::Put;
        let write = self
            .life(key)
            .find(|write| is_put(write) || write.fields.contains(field))?;
        let stamp = if is_put(write) {
            &write.logged_as
        } else {
            &write.op.stamp
        };
        write
            .fields
            .contains(field)
            .then_some((write.version, stamp))
    }

    fn append(&mut self, op: &Operation, fields: BTreeSet<String>, record: Option<Object>) -> u64 {
        let mut logged_as = op.stamp.clone();
        if let Some(last) = self
            .past(&op.key)
            .next()
            .filter(|last| rank(&last.logged_as) > rank(&op.stamp))
        {
            logged_as.clock = last.logged_as.clock + 1;
        }
        let version = self.writes.len() as u64 + 1;
        self.writes.push(Write {
            op: op.clone(),
            version,
            logged_as,
            fields,
            record,
        });
        version
    }

    /// The writes of `key`, newest first.
    fn past<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a Write> {
        self.writes
            .iter()
            .rev()
            .filter(move |write| write.op.key == key)
    }

    /// The writes of `key` since it was last created, newest first.
    fn life<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a Write> {
        self.past(key).take_while(|write| write.record.is_some())
    }
}

fn terms(op: &Operation) -> (synclane_core::ConflictPolicy, u64) {
    (
        op.on_conflict.unwrap_or(Lww),
        op.base_version.map_or(0, |version| version.get()),
    )
}

fn loss(op: &Operation) -> OpStatus {
    if op.on_conflict == Some(Manual) {
        Conflict
    } else {
        Superseded
    }
}
