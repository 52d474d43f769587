//! Records and edits, as the oracle models them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;
use synclane_client::{Action, Entry};
use synclane_core::{Payload, RecordKey};

use crate::simulation::plan::REFERENCES;

pub(in crate::simulation) type Record = BTreeMap<String, Value>;
pub(in crate::simulation) type Records = BTreeMap<RecordKey, Record>;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::simulation) enum Edit {
    Put(Record),
    Patch(Record, Vec<String>),
    Delete,
}

impl Edit {
    /// What an entry says that it does.
    pub(super) fn of(entry: &Entry) -> Self {
        match &entry.action {
            Action::Put { payload, .. } => Self::Put(decode(payload)),
            Action::Patch { payload, unset, .. } => Self::Patch(decode(payload), unset.clone()),
            _ => Self::Delete,
        }
    }

    /// One edit that does what this and then `next` do.
    pub(super) fn then(self, next: &Self) -> Self {
        let Self::Patch(set, unset) = next else {
            return next.clone();
        };
        let patched = |mut record: Record| {
            record.retain(|name, _| !unset.contains(name));
            record.extend(set.clone());
            record
        };
        match self {
            Self::Put(record) => Self::Put(patched(record)),
            Self::Patch(record, mut removed) => {
                removed.retain(|name| !set.contains_key(name) && !unset.contains(name));
                removed.extend(unset.iter().cloned());
                Self::Patch(patched(record), removed)
            }
            Self::Delete => Self::Delete,
        }
    }

    /// The fields that this edit sets.
    pub(super) fn fields(&self) -> impl Iterator<Item = (&String, &Value)> {
        let fields = match self {
            Self::Put(fields) | Self::Patch(fields, _) => Some(fields),
            Self::Delete => None,
        };
        fields.into_iter().flatten()
    }

    /// Changes `records` as this edit of `key` does, with its cascade.
    pub(in crate::simulation) fn apply(&self, key: &RecordKey, records: &mut Records) {
        let before = records.remove(key).unwrap_or_default();
        if let Self::Put(after) = Self::Put(before).then(self) {
            records.insert(key.clone(), after);
            return;
        }
        let links = records.iter().flat_map(|(child, record)| {
            parents(child, record).map(move |parent| (child.clone(), parent))
        });
        let deleted = with_descendants(key, &links.collect::<Vec<_>>());
        records.retain(|key, _| !deleted.contains(key));
    }

    /// Whether `record` is as this edit leaves it, but for the `lost` fields.
    pub(super) fn shows_in(&self, record: Option<&Record>, lost: &[String]) -> bool {
        match (self, record) {
            (Self::Put(put), Some(record)) => put == record,
            (Self::Patch(set, unset), Some(record)) => (set.keys().chain(unset))
                .all(|name| lost.contains(name) || record.get(name) == set.get(name)),
            (edit, record) => *edit == Self::Delete && record.is_none(),
        }
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Put(record) => write!(f, "put {}", show(Some(record))),
            Self::Patch(set, unset) if unset.is_empty() => write!(f, "patch {}", show(Some(set))),
            Self::Patch(set, unset) => write!(f, "patch {} unset {unset:?}", show(Some(set))),
            Self::Delete => f.write_str("delete"),
        }
    }
}

pub(super) fn decode(payload: &Payload) -> Record {
    payload.decode().unwrap_or_default()
}

pub(super) fn show(record: Option<&Record>) -> String {
    (record.and_then(|record| serde_json::to_string(record).ok())).unwrap_or("nothing".into())
}

/// The record that an entry writes. The simulation makes no calls, which have none.
pub(in crate::simulation) fn key_of(entry: &Entry) -> RecordKey {
    match &entry.action {
        Action::Put { table, key, .. }
        | Action::Patch { table, key, .. }
        | Action::Delete { table, key, .. } => RecordKey::new(table, key),
        _ => RecordKey::new("", ""),
    }
}

pub(super) fn is_on(entry: &Entry, record: &RecordKey) -> bool {
    key_of(entry) == *record
}

pub(super) fn parents<'a>(
    key: &'a RecordKey,
    record: &'a Record,
) -> impl Iterator<Item = RecordKey> + 'a {
    let references = REFERENCES.iter().filter(|(child, ..)| *child == key.table);
    references
        .filter_map(|(_, field, table)| Some(RecordKey::new(*table, record.get(*field)?.as_str()?)))
        .filter(move |parent| parent != key)
}

/// `root` and every record below it. Each link is a child and one of its parents.
pub(super) fn with_descendants(
    root: &RecordKey,
    links: &[(RecordKey, RecordKey)],
) -> BTreeSet<RecordKey> {
    let (mut found, mut queue) = (BTreeSet::new(), vec![root]);
    while let Some(next) = queue.pop() {
        if found.insert(next.clone()) {
            let below = links.iter().filter(|(_, parent)| parent == next);
            queue.extend(below.map(|(child, _)| child));
        }
    }
    found
}
