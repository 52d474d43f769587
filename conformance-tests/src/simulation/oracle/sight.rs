//! What the public API shows of a replica at one instant.

use std::collections::{BTreeMap, BTreeSet};

use synclane_client::{Action, Entry, EntryId, EntryState, Filter, Permissions, Status};
use synclane_core::{DeviceId, ErrorKind, RecordKey};

use super::record::{Record, Records, is_on, parents, show};
use crate::simulation::plan::project_of;
use crate::simulation::trace::short;

#[derive(Clone)]
pub(in crate::simulation) struct Sight {
    pub(in crate::simulation) id: DeviceId,
    pub(in crate::simulation) status: Status,
    pub(in crate::simulation) filter: Filter,
    pub(in crate::simulation) entries: Vec<Entry>,
    pub(in crate::simulation) records: Records,
    /// The records that the replica keeps because the server lost them.
    pub(in crate::simulation) missing: Records,
}

/// What a settled replica says of realms.
#[derive(Default)]
pub(in crate::simulation) struct Rights {
    pub(in crate::simulation) subscribed: BTreeSet<RecordKey>,
    pub(in crate::simulation) permissions: BTreeMap<RecordKey, Permissions>,
}

impl Sight {
    pub(super) fn entry(&self, id: EntryId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.id == id)
    }

    /// `entry` and the other entries of its transaction.
    pub(in crate::simulation) fn unit_of<'a>(
        &'a self,
        entry: &'a Entry,
    ) -> impl Iterator<Item = &'a Entry> + Clone {
        self.entries.iter().filter(|other| {
            other.id == entry.id || (other.group.is_some() && other.group == entry.group)
        })
    }

    /// Whether sync has stopped because the device does not know its server.
    pub(in crate::simulation) fn has_unknown_server(&self) -> bool {
        let problem = self.status.problem.as_ref();
        problem.is_some_and(|problem| problem.kind == ErrorKind::UnknownServer)
    }

    /// Whether the device's filter includes the record.
    pub(in crate::simulation) fn holds(&self, key: &RecordKey) -> bool {
        let Filter {
            tables, project, ..
        } = &self.filter;
        tables
            .as_ref()
            .is_none_or(|tables| tables.contains(&key.table))
            && (project.is_none() || *project == project_of(key))
    }

    pub(super) fn open_on(&self, key: &RecordKey) -> impl Iterator<Item = &Entry> {
        (self.entries.iter()).filter(move |entry| is_open(entry.state) && is_on(entry, key))
    }

    pub(in crate::simulation) fn is_writing(&self, key: &RecordKey) -> bool {
        self.open_on(key).any(|entry| entry.state.is_underway())
    }

    pub(super) fn is_deleting(&self) -> bool {
        (self.entries.iter())
            .any(|entry| entry.state.is_underway() && matches!(entry.action, Action::Delete { .. }))
    }

    /// Whether a delete that is under way may be what takes `record` out of sight.
    pub(super) fn may_hide(&self, key: &RecordKey, record: &Record) -> bool {
        self.is_deleting()
            && parents(key, record)
                .any(|parent| !self.records.contains_key(&parent) || self.is_writing(&parent))
    }

    /// What has changed since `last`, for the trace.
    pub(super) fn news_since(&self, last: &Self) -> String {
        let mut news = Vec::new();
        if last.id != self.id {
            news.push("a new device id".into());
        }
        if last.status.cursor != self.status.cursor {
            news.push(format!("cursor v{}", self.status.cursor));
        }
        for key in BTreeSet::from_iter(last.records.keys().chain(self.records.keys())) {
            if last.records.get(key) != self.records.get(key) {
                news.push(format!("{key} {}", show(self.records.get(key))));
            }
        }
        for key in BTreeSet::from_iter(last.missing.keys().chain(self.missing.keys())) {
            if last.missing.get(key) != self.missing.get(key) {
                news.push(format!("missing {key} {}", show(self.missing.get(key))));
            }
        }
        for entry in self.entries.iter().filter(|entry| last.differs_on(entry)) {
            let (id, op) = (entry.id, short(&entry.op_id));
            let reason = entry.reason.as_ref().filter(|_| !entry.state.is_underway());
            let reason = reason.map_or(String::new(), |reason| format!(" ({reason})"));
            news.push(format!("#{id} {op} {}{reason}", entry.state));
        }
        news.join(", ")
    }

    /// Whether this sight lacks `entry`, or has it in another state or as another operation.
    pub(super) fn differs_on(&self, entry: &Entry) -> bool {
        (self.entry(entry.id))
            .is_none_or(|own| (own.state, &own.op_id) != (entry.state, &entry.op_id))
    }
}

pub(super) fn is_open(state: EntryState) -> bool {
    state.is_underway() || state.needs_decision()
}
