//! Checks the records that an application reads, each time that it looks.

use std::collections::BTreeSet;

use synclane_client::{Entry, EntryState, ScanReason};
use synclane_core::{Capability, RecordKey, Version};

use super::history::Timeline;
use super::record::{Edit, Record, is_on, show};
use super::sight::Sight;
use super::state::{Oracle, ReadHistory};
use crate::simulation::plan::is_child;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    pub(super) fn check_reads(&mut self, device: usize, sight: &Sight) -> Checked {
        let mut memory = std::mem::take(&mut self.devices[device].reads);
        let (scan, history) = (sight.status.scan, &self.history);
        memory.is_whole =
            scan.is_none_or(|scan| memory.is_whole && scan.reason != ScanReason::FirstSync);
        memory.lingering.retain(|_| scan.is_some());
        for write in &self.devices[device].writes {
            // Until its rescan ends, it shows what a restored server took over the lost state.
            let is_between = scan.is_some() && history.was_cut();
            if is_between
                || (!sight.holds(&write.key) && sight.open_on(&write.key).next().is_some())
            {
                memory.lingering.insert(write.key.clone());
            }
        }
        memory.known = (history.former.len(), Version::ZERO);
        if memory.is_whole {
            // A device that has yet to learn of a restore is rightly in a former timeline.
            let agrees = |timeline| self.agrees(device, sight, timeline, &memory.lingering);
            if !history.former.iter().any(|former| agrees(former).is_ok()) {
                agrees(&history.now)?;
                if scan.is_none() {
                    memory.known.1 = sight.status.cursor;
                }
            }
        }
        // A restore takes values back, and healing brings them again.
        if !history.was_cut() {
            self.shows_own_writes(device, sight)?;
            self.only_goes_forward(device, sight, &mut memory)?;
        }
        self.devices[device].reads = memory;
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
        let own = &self.devices[device];
        let mut writes: Vec<_> = own.writes.iter().collect();
        writes.sort_by_key(|write| write.entry);
        for write in writes
            .into_iter()
            .rev()
            .filter(|write| seen.insert(&write.key))
        {
            let Some(entry) = sight.entry(write.entry) else {
                continue;
            };
            if !entry.state.is_underway() || self.history.is_judged(&entry.op_id) {
                continue;
            }
            let (key, edit, shown) = (&write.key, Edit::of(entry), sight.records.get(&write.key));
            // An edit goes out of sight with its record, and any write with its parent.
            let may_miss = write.saw.is_some()
                || own.kept.contains(&entry.id)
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
    fn only_goes_forward(&self, device: usize, sight: &Sight, memory: &mut ReadHistory) -> Checked {
        let Some(last) = &self.devices[device].last else {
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
            if setbacks
                .iter()
                .any(|entry| is_child(key) || is_on(entry, key))
            {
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
        for entry in &sight.entries {
            let (was, has_moved) = (last.entry(entry.id), last.differs_on(entry));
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
                (has_patches || *name == "a") && !self.repeated_values.contains(value)
            })
    }
}
