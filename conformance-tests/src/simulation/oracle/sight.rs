//! Judges what an application sees, each time that it looks.

use std::collections::{BTreeMap, BTreeSet};

use synclane_client::{Action, Entry, EntryState, Filter, ScanReason, Status};
use synclane_core::{Capability, RecordKey};

use super::history::Timeline;
use super::{Edit, Oracle, Record, is_on, parents, show};
use crate::simulation::plan::{REFERENCES, project_of};
use crate::simulation::trace::short;
use crate::simulation::{Checked, require};

/// A replica at one instant.
#[derive(Clone)]
pub(in crate::simulation) struct Sight {
    pub(in crate::simulation) status: Status,
    pub(in crate::simulation) filter: Filter,
    pub(in crate::simulation) entries: Vec<Entry>,
    pub(in crate::simulation) records: BTreeMap<RecordKey, Record>,
}

/// What an application has seen so far.
#[derive(Default)]
pub(super) struct Memory {
    last: Option<Sight>,
    /// Whether a first scan has ended, and no other begun.
    is_whole: bool,
    /// The values that it saw in a field, and then saw replaced.
    replaced: BTreeSet<(RecordKey, String, u64)>,
    /// The records that stayed for their open entries when the filter left them out.
    /// They miss what others write, until a scan has ended.
    lingering: BTreeSet<RecordKey>,
}

impl Sight {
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
        let is_open = |state: EntryState| state.is_underway() || state.needs_decision();
        (self.entries.iter()).filter(move |entry| is_open(entry.state) && is_on(entry, key))
    }

    fn is_writing(&self, key: &RecordKey) -> bool {
        self.open_on(key).any(|entry| entry.state.is_underway())
    }

    /// Whether a delete that is under way may be what takes `record` out of sight.
    fn may_hide(&self, key: &RecordKey, record: &Record) -> bool {
        let is_deleting = |entry: &Entry| {
            entry.state.is_underway() && matches!(entry.action, Action::Delete { .. })
        };
        self.entries.iter().any(is_deleting)
            && parents(key, record)
                .any(|parent| !self.records.contains_key(&parent) || self.is_writing(&parent))
    }
}

impl Oracle {
    /// What is different from the last sight, for the trace.
    pub(in crate::simulation) fn news(&self, device: usize, sight: &Sight) -> String {
        let Some(last) = self
            .memories
            .get(&device)
            .and_then(|memory| memory.last.as_ref())
        else {
            return String::new();
        };
        let mut news = Vec::new();
        if last.status.cursor != sight.status.cursor {
            news.push(format!("cursor v{}", sight.status.cursor));
        }
        for key in BTreeSet::from_iter(last.records.keys().chain(sight.records.keys())) {
            if last.records.get(key) != sight.records.get(key) {
                news.push(format!("{key} {}", show(sight.records.get(key))));
            }
        }
        for (at, entry) in sight.entries.iter().enumerate() {
            if last
                .entries
                .get(at)
                .is_none_or(|was| (was.state, &was.op_id) != (entry.state, &entry.op_id))
            {
                news.push(format!(
                    "#{} {} {}",
                    entry.id,
                    short(&entry.op_id),
                    entry.state
                ));
            }
        }
        news.join(", ")
    }

    pub(in crate::simulation) fn saw(&mut self, device: usize, sight: &Sight) -> Checked {
        let mut memory = self.memories.remove(&device).unwrap_or_default();
        memory.is_whole = (sight.status.scan)
            .is_none_or(|scan| memory.is_whole && scan.reason != ScanReason::FirstSync);
        memory.lingering.retain(|_| sight.status.scan.is_some());
        for write in self.writes.iter().filter(|write| write.device == device) {
            // Until its rescan ends, it shows what a restored server took over the lost state.
            let is_between = sight.status.scan.is_some() && self.history.restores() > 0;
            if is_between
                || (!sight.holds(&write.key) && sight.open_on(&write.key).next().is_some())
            {
                memory.lingering.insert(write.key.clone());
            }
        }
        if memory.is_whole {
            // A device that has yet to learn of a restore is rightly in a former timeline.
            let agrees = |timeline| self.agrees(device, sight, timeline, &memory.lingering);
            if !self
                .history
                .former
                .iter()
                .any(|former| agrees(former).is_ok())
            {
                agrees(&self.history.now)?;
            }
        }
        // A restore takes values back, and healing brings them again.
        if self.history.former.is_empty() {
            self.shows_own_writes(device, sight)?;
            self.only_goes_forward(device, sight, &mut memory)?;
        }
        memory.last = Some(sight.clone());
        self.memories.insert(device, memory);
        Ok(())
    }

    /// Where no write is under way, the replica shows the log at its cursor.
    pub(super) fn agrees(
        &self,
        device: usize,
        sight: &Sight,
        timeline: &Timeline,
        lingering: &BTreeSet<RecordKey>,
    ) -> Checked {
        let (cursor, is_scanning) = (sight.status.cursor, sight.status.scan.is_some());
        let (read, unread) = timeline
            .log
            .split_at(timeline.log.len().min(cursor.get() as usize));
        if self.history.provider.has(Capability::Groups) && !is_scanning {
            for seen in read
                .iter()
                .filter(|seen| seen.group.is_some() && sight.holds(&seen.key))
            {
                let is_split = (unread.iter()).any(|rest| {
                    (&rest.group, rest.commit) == (&seen.group, seen.commit)
                        && sight.holds(&rest.key)
                });
                let version = seen.change.version;
                require!(
                    KeepsTransactions,
                    !is_split,
                    "d{device} has v{version} without the rest of its transaction"
                );
            }
        }
        let state = self.history.state_at(timeline, cursor);
        for key in BTreeSet::from_iter(state.keys().copied().chain(sight.records.keys())) {
            let logged = state.get(key).and_then(|logged| logged.record.as_ref());
            let (due, shown) = (logged.filter(|_| sight.holds(key)), sight.records.get(key));
            // What a wider filter adds is missing until its scan ends.
            let may_miss = due.is_some_and(|record| is_scanning || sight.may_hide(key, record));
            let lingers = lingering.contains(key);
            require!(
                Converges,
                shown == due || sight.is_writing(key) || (shown.is_none() && may_miss) || lingers,
                "d{device} shows {key} as {}, and the log at its cursor v{cursor} has {}",
                show(shown),
                show(due)
            );
        }
        Ok(())
    }

    /// A record's last write shows until the server has had its say.
    fn shows_own_writes(&self, device: usize, sight: &Sight) -> Checked {
        let mut seen = BTreeSet::new();
        let mut writes: Vec<_> = self
            .writes
            .iter()
            .filter(|write| write.device == device)
            .collect();
        writes.sort_by_key(|write| write.entry);
        for write in writes
            .into_iter()
            .rev()
            .filter(|write| seen.insert(&write.key))
        {
            let Some(entry) = sight.entries.iter().find(|entry| entry.id == write.entry) else {
                continue;
            };
            if !entry.state.is_underway() || self.history.is_judged(&entry.op_id) {
                continue;
            }
            let (key, edit, shown) = (&write.key, Edit::of(entry), sight.records.get(&write.key));
            // An edit goes out of sight with its record, and any write with its parent.
            let may_miss = write.saw_record
                || self.kept.contains(&(device, entry.id))
                || matches!(&edit, Edit::Put(record) if sight.may_hide(key, record));
            require!(
                NeverFlickers,
                edit.shows_in(shown, &[]) || (shown.is_none() && may_miss),
                "d{device} shows {key} as {} while #{} is to {edit}",
                show(shown),
                entry.id
            );
        }
        Ok(())
    }

    /// A value that was replaced returns only if what replaced it is rolled back.
    fn only_goes_forward(&self, device: usize, sight: &Sight, memory: &mut Memory) -> Checked {
        let Some(last) = &memory.last else {
            return Ok(());
        };
        let (before, after) = (last.status.cursor, sight.status.cursor);
        require!(
            NeverFlickers,
            before <= after,
            "d{device} went back from v{before} to v{after}"
        );

        let setbacks = self.setbacks(last, sight);
        let state = self.history.state_at(&self.history.now, after);
        for key in BTreeSet::from_iter(last.records.keys().chain(sight.records.keys())) {
            let is_child = REFERENCES.iter().any(|(child, ..)| *child == key.table);
            if setbacks.iter().any(|entry| is_child || is_on(entry, key)) {
                memory.replaced.retain(|(record, ..)| record != key);
                continue;
            }
            let (was, is) = (last.records.get(key), sight.records.get(key));
            for (name, value) in self.values(is) {
                let returned = memory
                    .replaced
                    .contains(&(key.clone(), name.clone(), value));
                require!(
                    NeverFlickers,
                    !returned,
                    "d{device} shows {name} = {value} in {key} again"
                );
            }
            // Out of sight is not yet gone: the server may move a child away from a
            // parent that is being deleted, or create again a record that is being edited.
            let is_gone = match sight
                .open_on(key)
                .filter(|entry| entry.state.is_underway())
                .last()
            {
                Some(entry) => Edit::of(entry) == Edit::Delete,
                None => state.get(key).is_some_and(|logged| logged.record.is_none()),
            };
            if is.is_some() || (is_gone && sight.holds(key)) {
                let now: Vec<_> = self.values(is).collect();
                let replaced = self.values(was).filter(|value| !now.contains(value));
                (memory.replaced)
                    .extend(replaced.map(|(name, value)| (key.clone(), name.clone(), value)));
            }
        }
        // A rollback also frees the values of records that are out of sight.
        (memory.replaced).retain(|(key, ..)| !setbacks.iter().any(|entry| is_on(entry, key)));
        Ok(())
    }

    /// The entries that are being rolled back, or laid over again, between two sights.
    fn setbacks<'a>(&self, last: &Sight, sight: &'a Sight) -> Vec<&'a Entry> {
        let is_set_back =
            |entry: &Entry| !entry.state.is_underway() && entry.state != EntryState::Confirmed;
        let mut setbacks = Vec::new();
        for (at, entry) in sight.entries.iter().enumerate() {
            let was = last.entries.get(at);
            let has_moved =
                was.is_none_or(|was| (was.state, &was.op_id) != (entry.state, &entry.op_id));
            if (has_moved && (is_set_back(entry) || was.is_some_and(is_set_back)))
                || ((has_moved || entry.state.is_underway()) && self.history.has_lost(&entry.op_id))
                // A later write's echo can show the rollback before the answer tells of it.
                || (entry.state.is_underway() && self.history.is_refused(&entry.op_id))
            {
                setbacks.push(entry);
            }
        }
        setbacks
    }

    /// The fields of a record whose values were written only once.
    fn values<'a>(&'a self, record: Option<&'a Record>) -> impl Iterator<Item = (&'a String, u64)> {
        let has_patches = self.history.provider.has(Capability::Patch);
        (record.into_iter().flatten())
            .filter_map(|(name, value)| Some((name, value.as_u64()?)))
            .filter(move |(name, value)| {
                (has_patches || *name == "a") && !self.rewritten.contains(value)
            })
    }
}
