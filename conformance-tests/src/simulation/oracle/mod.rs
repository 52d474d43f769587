//! Judges a run by what users wrote, what crossed the network, and what the public
//! API shows. It shares no logic with the client.

mod audit;
mod history;
mod sight;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;
use synclane_client::{Action, Conflict, Entry, EntryId, Resolution};
use synclane_core::{Payload, ProviderInfo, RecordKey};

use self::history::History;
use self::sight::Memory;
pub(super) use self::sight::Sight;
use super::plan::REFERENCES;

pub(super) type Record = BTreeMap<String, Value>;

/// An entry of one device's outbox.
type Owned = (usize, EntryId);

pub(super) struct Oracle {
    pub(super) history: History,
    pub(super) writes: Vec<Write>,
    pub(super) transactions: Vec<(usize, Vec<EntryId>)>,
    pub(super) discarded: BTreeSet<Owned>,
    /// The entries that were contested when their record's conflict was resolved.
    resolved: BTreeSet<Owned>,
    /// The entries that a resolution kept, which are then writes made knowingly.
    kept: BTreeSet<Owned>,
    /// The values that a resolution wrote again.
    rewritten: BTreeSet<u64>,
    memories: BTreeMap<usize, Memory>,
    last_value: u64,
}

/// A write that a replica accepted.
pub(super) struct Write {
    pub(super) device: usize,
    pub(super) entry: EntryId,
    pub(super) key: RecordKey,
    pub(super) edit: Edit,
    pub(super) saw_record: bool,
    /// Whether its policy is `client_wins`.
    pub(super) insists: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Edit {
    Put(Record),
    Patch(Record, Vec<String>),
    Delete,
}

impl Oracle {
    pub(super) fn new(provider: ProviderInfo) -> Self {
        Self {
            history: History::new(provider),
            writes: Vec::new(),
            transactions: Vec::new(),
            discarded: BTreeSet::new(),
            resolved: BTreeSet::new(),
            kept: BTreeSet::new(),
            rewritten: BTreeSet::new(),
            memories: BTreeMap::new(),
            last_value: 0,
        }
    }

    pub(super) fn fresh_value(&mut self) -> u64 {
        self.last_value += 1;
        self.last_value
    }

    pub(super) fn resolved(
        &mut self,
        device: usize,
        conflict: &Conflict,
        how: &Resolution,
        sight: &Sight,
    ) {
        self.resolved
            .extend(conflict.entries.iter().map(|id| (device, *id)));
        if *how == Resolution::Theirs {
            return;
        }
        let key = RecordKey::new(&conflict.table, &conflict.key);
        self.kept
            .extend(sight.open_on(&key).map(|entry| (device, entry.id)));
        let mine = conflict.mine.as_ref().map(decode).unwrap_or_default();
        self.rewritten
            .extend(mine.values().filter_map(Value::as_u64));
    }
}

impl Edit {
    /// What an entry says that it does.
    fn of(entry: &Entry) -> Self {
        match &entry.action {
            Action::Put { payload, .. } => Self::Put(decode(payload)),
            Action::Patch { payload, unset, .. } => Self::Patch(decode(payload), unset.clone()),
            _ => Self::Delete,
        }
    }

    /// One edit that does what this and then `next` do.
    fn then(self, next: &Self) -> Self {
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

    /// Whether `record` is as this edit leaves it, but for the `lost` fields.
    fn shows_in(&self, record: Option<&Record>, lost: &[String]) -> bool {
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

fn decode(payload: &Payload) -> Record {
    payload.decode().unwrap_or_default()
}

fn show(record: Option<&Record>) -> String {
    (record.and_then(|record| serde_json::to_string(record).ok())).unwrap_or("nothing".into())
}

fn is_on(entry: &Entry, record: &RecordKey) -> bool {
    match &entry.action {
        Action::Put { table, key, .. }
        | Action::Patch { table, key, .. }
        | Action::Delete { table, key, .. } => *table == record.table && *key == record.key,
        _ => false,
    }
}

fn parents<'a>(key: &'a RecordKey, record: &'a Record) -> impl Iterator<Item = RecordKey> + 'a {
    let references = REFERENCES.iter().filter(|(child, ..)| *child == key.table);
    references
        .filter_map(|(_, field, table)| Some(RecordKey::new(*table, record.get(*field)?.as_str()?)))
        .filter(move |parent| parent != key)
}
