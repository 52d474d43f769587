//! Checks that a device keeps what may be the last copy of a record, when its server is
//! restored or replaced.

use synclane_client::{Entry, EntryState};
use synclane_core::{PushRequest, RecordKey};

use super::history::{Logged, Timeline};
use super::record::{Edit, Record, is_on, key_of, show};
use super::sight::Sight;
use super::state::{Oracle, Origin};
use crate::simulation::plan::is_child;
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// Another server takes over, on which the first `steps` of the old one were repeated.
    pub(in crate::simulation) fn moved(&mut self, steps: usize) {
        self.history.moved(steps);
        for device in 0..self.devices.len() {
            let own = &mut self.devices[device];
            own.has_lost_its_server = steps == 0 && !own.cursor().is_zero();
            if let Some(sight) = own.last.clone() {
                self.note_confirmed_elsewhere(device, &sight);
            }
        }
    }

    /// Whether the device may be unable to recognise the server. Otherwise it must go on
    /// with no decision. That includes a copy, if that still has a change which the device knows.
    pub(in crate::simulation) fn may_be_unknown(&self, device: usize, sight: &Sight) -> bool {
        let now = &self.history.now;
        let is_kept = |logged: &&Logged| {
            let is_latest = now
                .changes_of(&logged.key)
                .all(|it| it.serial <= logged.serial);
            logged.change.version > now.horizon || (is_latest && logged.record.is_some())
        };
        let is_known = |logged: &Logged| {
            let (key, op) = (&logged.key, &logged.change.stamp.op_id);
            let is_shown =
                logged.record.is_some() && sight.records.get(key) == logged.record.as_ref();
            let is_own = |entry: &Entry| entry.state == EntryState::Confirmed && entry.op_id == *op;
            let is_copied = self.history.former.iter().any(|it| it.find(op).is_some());
            (is_shown && is_copied && !sight.is_writing(key)) || sight.entries.iter().any(is_own)
        };
        let knows_the_copy =
            !self.devices[device].has_had_project && now.log.iter().filter(is_kept).any(is_known);
        self.may_share_no_start(device) || (now.server > 0 && !knows_the_copy)
    }

    /// Whether the server may have gone back to before the earliest change that the device
    /// could read. The device then cannot tell it from another server.
    fn may_share_no_start(&self, device: usize) -> bool {
        let (history, own) = (&self.history, &self.devices[device]);
        let is_compacted_copy = |it: &Timeline| it.server > 0 && !it.horizon.is_zero();
        let missed_start =
            own.joined_late || own.has_had_project || history.former.iter().any(is_compacted_copy);
        let was_restored = history
            .former
            .iter()
            .any(|it| it.server == history.now.server);
        history.was_emptied || (was_restored && missed_start)
    }

    /// Collects the confirmed writes that the present server need not get by healing.
    pub(super) fn note_confirmed_elsewhere(&mut self, device: usize, sight: &Sight) {
        let (history, is_new_start) = (&self.history, self.may_share_no_start(device));
        let own = &mut self.devices[device];
        for entry in (sight.entries.iter()).filter(|entry| entry.state == EntryState::Confirmed) {
            let last = history
                .timelines()
                .filter(|it| it.find(&entry.op_id).is_some());
            let is_elsewhere = last.last().is_some_and(|timeline| {
                let is_former = !std::ptr::eq(timeline, &history.now);
                timeline.server != history.now.server || (is_former && is_new_start)
            });
            if is_elsewhere {
                own.confirmed_elsewhere.insert(entry.op_id.clone());
            }
        }
    }

    /// Checks a push from a device that has connected to the present server anew, and so
    /// has had the chance to tell which server that is.
    pub(in crate::simulation) fn check_destination(
        &self,
        device: usize,
        request: &PushRequest,
    ) -> Checked {
        require!(
            KeepsLastCopy,
            !self.must_stop(device),
            "d{device} pushes to a server that it does not know"
        );
        let (own, now) = (&self.devices[device], &self.history.now);
        for op in request.ops.iter().map(|op| &op.stamp.op_id) {
            let mut timelines = self.history.timelines();
            let is_known_here =
                timelines.any(|it| it.server == now.server && it.find(op).is_some());
            require!(
                HealsOnSameServer,
                now.server == 0
                    || !own.confirmed_elsewhere.contains(op)
                    || is_known_here
                    || own.refills,
                "d{device} repeats {}, which another server had confirmed",
                short(op)
            );
        }
        Ok(())
    }

    /// Whether the device faces a server with nothing of its history, and has no decision.
    fn must_stop(&self, device: usize) -> bool {
        let (own, history) = (&self.devices[device], &self.history);
        let (old, new): (Vec<_>, Vec<_>) =
            (history.timelines()).partition(|timeline| timeline.server < history.now.server);
        let is_old = |it: &Logged| {
            old.iter()
                .any(|old| old.find(&it.change.stamp.op_id).is_some())
        };
        own.has_lost_its_server
            && !own.has_accepted
            && !new.iter().flat_map(|timeline| &timeline.log).any(is_old)
    }

    pub(super) fn check_missing(&mut self, device: usize, sight: &Sight) -> Checked {
        require!(
            KeepsLastCopy,
            sight.missing.is_empty() || self.history.was_cut(),
            "d{device} lists {:?} as missing, though the server has lost nothing",
            sight.missing.keys()
        );
        if !self.history.was_cut() {
            return Ok(());
        }
        self.note_put_back(device, sight)?;
        let decided = std::mem::take(&mut self.devices[device].decided);
        // Under realms a record also vanishes when it is evicted.
        let (Some(last), None) = (&self.devices[device].last, self.realms) else {
            return Ok(());
        };
        for (key, record) in &last.records {
            let is_kept = sight.missing.contains_key(key) || sight.is_writing(key);
            require!(
                KeepsLastCopy,
                is_kept || !self.has_vanished(key, record, last, sight),
                "d{device} no longer has {key} as {}, which nobody deleted or replaced",
                show(Some(record))
            );
        }
        for (key, record) in last
            .missing
            .iter()
            .filter(|(key, _)| !decided.contains(key))
        {
            let is_listed = sight.missing.contains_key(key);
            require!(
                KeepsLastCopy,
                is_listed
                    || sight.is_writing(key)
                    || !sight.holds(key)
                    || self.was_written_since(key, record),
                "d{device} dropped the missing {key}, which the server does not have again"
            );
            self.check_edits_wait(device, key, last, sight)?;
        }
        Ok(())
    }

    /// Whether a confirmed record is gone, or has gone back, with no later write to explain it.
    fn has_vanished(&self, key: &RecordKey, record: &Record, last: &Sight, sight: &Sight) -> bool {
        let shown = sight.records.get(key);
        if shown == Some(record)
            || last.is_writing(key)
            || !sight.holds(key)
            || !last.holds(key)
            || (shown.is_none() && sight.is_deleting() && is_child(key))
            || sight.status.scan.is_some()
            // The application wrote the record after the last sight.
            || (sight.entries.iter()).any(|entry| is_on(entry, key) && last.differs_on(entry))
        {
            return false;
        }
        let Some(first) = self.first_logged(key, record) else {
            return false;
        };
        let mut changes = self.history.timelines().flat_map(|it| it.changes_of(key));
        !changes.any(|later| later.serial > first && later.record.as_ref() == shown)
    }

    fn first_logged(&self, key: &RecordKey, record: &Record) -> Option<usize> {
        let changes = self.history.timelines().flat_map(|it| it.changes_of(key));
        let same = changes.filter(|logged| logged.record.as_ref() == Some(record));
        same.map(|logged| logged.serial).min()
    }

    /// Whether any server has logged a change of the record since it first logged `record`.
    fn was_written_since(&self, key: &RecordKey, record: &Record) -> bool {
        let mut changes = self.history.timelines().flat_map(|it| it.changes_of(key));
        let first = self.first_logged(key, record);
        changes.any(|logged| Some(logged.serial) > first)
    }

    /// An edit that was never sent must not be given up while its record is missing.
    fn check_edits_wait(
        &self,
        device: usize,
        key: &RecordKey,
        last: &Sight,
        sight: &Sight,
    ) -> Checked {
        let is_absent = self.history.now.changes_of(key).next().is_none();
        if !is_absent || !sight.missing.contains_key(key) {
            return Ok(());
        }
        for edit in last.open_on(key).filter(|entry| entry.blocked) {
            let state = sight.entry(edit.id).map(|entry| entry.state);
            require!(
                KeepsLastCopy,
                state != Some(EntryState::Superseded) || !matches!(Edit::of(edit), Edit::Patch(..)),
                "d{device} gave up #{} while {key} is missing",
                edit.id
            );
        }
        Ok(())
    }

    /// An entry that puts a record back must hold that record as a server once had it.
    fn note_put_back(&mut self, device: usize, sight: &Sight) -> Checked {
        for entry in &sight.entries {
            let own = &self.devices[device];
            if own.put_back.contains_key(&entry.id) || own.origin(entry) != Origin::PutBack {
                continue;
            }
            let (key, edit) = (key_of(entry), Edit::of(entry));
            let record: Record = edit.fields().map(|(a, b)| (a.clone(), b.clone())).collect();
            let was_asked = own.decided.contains(&key) || own.refills;
            require!(
                KeepsLastCopy,
                was_asked
                    && (own.has_filtered
                        || self.first_logged(&key, &record).is_some()
                        || self.was_evicted(device, entry)),
                "d{device} made #{} to {edit} in {key}, unasked or with values that it never had",
                entry.id
            );
            self.devices[device].put_back.insert(entry.id, record);
        }
        Ok(())
    }
}
