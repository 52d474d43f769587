//! Checks that a write keeps its own time and its place in the order.

use synclane_core::{ConflictPolicy, HlcClock, Operation};

use super::record::Edit;
use super::sight::Sight;
use super::state::{Oracle, Write};
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// A write that shares an entry with earlier ones must not pass a write that was made
    /// between them, nor carry an old edit's value along under its own, newer stamp.
    pub(super) fn check_fold(&self, device: usize, write: &Write, sight: &Sight) -> Checked {
        let (own, id) = (&self.devices[device], write.entry);
        let folded = own.writes_of(id);
        let Some(first) = folded.first() else {
            return Ok(());
        };
        let is_unsettled = |other: &&Write| {
            (sight.entry(other.entry)).is_some_and(|entry| entry.state.is_underway())
        };
        let mut between = own.writes.iter().rev().take_while(|it| it.entry != id);
        let passed = between.find(is_unsettled).map(|other| other.entry);
        require!(
            KeepsStamps,
            passed.is_none(),
            "d{device} folded a write into #{id}, ahead of {passed:?}"
        );

        // While a record is only being created, nobody else has edits that these could beat.
        let creates = first.saw.is_none() || own.kept.contains(&id);
        let edits = folded.iter().map(|earlier| earlier.edit.clone());
        let all = edits.reduce(|all, next| all.then(&next));
        let all = all.map_or(Edit::Delete, |all| all.then(&write.edit));
        let is_own = |field| write.edit.fields().any(|own| own == field);
        require!(
            KeepsStamps,
            creates || all.fields().all(is_own),
            "d{device} folded {} into #{id}, which now is to {all} under one stamp",
            write.edit
        );
        Ok(())
    }

    /// An operation that is sent again must be the same, because the first may have arrived.
    pub(super) fn check_unaltered(&mut self, device: usize, op: &Operation) -> Checked {
        let (mut op, id) = (op.clone(), &op.stamp.op_id);
        let (was_cut, was_refilled) = (self.history.was_cut(), self.was_refilled(id));
        // The project may travel in the scope instead.
        op.project = None;
        let has_clone = self.devices[device].has_clone;
        let first = self.devices[device].sent.entry(id.clone());
        let first = first.or_insert_with(|| op.clone());
        // A restore voids the versions that an operation names.
        if was_cut {
            op.base_version = first
                .base_version
                .and(op.base_version)
                .and(first.base_version);
            op.seen_version = first.seen_version;
        }
        // A replica that finds that it was cloned sends its outbox as a new device, which must
        // neither conflict with its own earlier writes nor insist against those of its clone.
        if has_clone {
            op.stamp.device = first.stamp.device.clone();
            op.base_version = op.base_version.min(first.base_version);
            if first.on_conflict == Some(ConflictPolicy::ClientWins) {
                op.on_conflict = first.on_conflict;
            }
        }
        require!(
            AppliesOnce,
            *first == op || was_refilled,
            "{} was altered after it was sent, from {first:?} to {op:?}",
            short(id)
        );
        Ok(())
    }

    /// A write that is made while the clock is right must not be stamped far ahead, or it
    /// would win against later writes of other devices.
    pub(super) fn audit_stamps(&self, device: usize, sight: &Sight) -> Checked {
        let own = &self.devices[device];
        for entry in sight.entries.iter().filter(|it| !own.kept.contains(&it.id)) {
            let times = own.writes_of(entry.id).into_iter().map(|write| write.at);
            let at = times
                .collect::<Option<Vec<_>>>()
                .and_then(|mut all| all.pop());
            let (Some(at), Some(op)) = (at, own.sent.get(&entry.op_id)) else {
                continue;
            };
            require!(
                KeepsStamps,
                !HlcClock::is_far_ahead(&op.stamp.hlc, at),
                "d{device} wrote #{} with its clock right, and stamped it far ahead",
                entry.id
            );
        }
        Ok(())
    }
}
