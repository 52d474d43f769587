//! Checks that every loss is reported, and only a loss.

use std::collections::BTreeSet;

use serde_json::Value;
use synclane_client::{Entry, EntryState};
use synclane_core::{Capability, OpId};

use super::history::Logged;
use super::record::{Edit, decode, show};
use super::sight::Sight;
use super::state::{Oracle, Origin};
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// The server must not call a value replaced that is unchanged, or that the writer saw.
    pub(super) fn check_replaced(&self, logged: &Logged) -> Checked {
        let (version, before) = (logged.change.version, self.history.before(logged));
        for replaced in &logged.change.replaced {
            let victim = self.history.now.find(&replaced.op_id);
            require!(
                ReportsLosses,
                victim.is_some_and(|victim| victim.key == logged.key),
                "v{version} says that it replaced {}, which is no write of its record",
                short(&replaced.op_id)
            );
            for name in &replaced.fields {
                let old = before.and_then(|before| field(before, name));
                let saw_it = victim.is_some_and(|victim| self.certainly_saw(logged, victim));
                require!(
                    ReportsLosses,
                    old != field(logged, name) && !saw_it,
                    "v{version} reports {name} = {old:?} as lost, though it kept or saw that"
                );
            }
        }
        Ok(())
    }

    /// Finds the entries that nobody wrote, and that name a write which was replaced.
    pub(super) fn note_loss_reports(&mut self, device: usize, sight: &Sight) {
        for entry in sight
            .entries
            .iter()
            .filter(|it| it.state == EntryState::Superseded)
        {
            let own = &self.devices[device];
            let is_new = own
                .last
                .as_ref()
                .is_none_or(|last| last.entry(entry.id).is_none());
            if is_new && own.writes_of(entry.id).is_empty() && self.times_replaced(&entry.op_id) > 0
            {
                self.devices[device].loss_reports.insert(entry.id);
            }
        }
    }

    pub(super) fn audit_losses(&self, device: usize, sight: &Sight) -> Checked {
        let own = &self.devices[device];
        for entry in sight.entries.iter().filter(|entry| entry.has_lost()) {
            let (id, edit) = (entry.id, Edit::of(entry));
            require!(
                ReportsLosses,
                entry.reason.as_ref().is_some_and(|text| !text.is_empty()),
                "d{device} gives no reason why #{id} lost"
            );
            let theirs = entry.theirs.as_ref().map(decode);
            // A repeated request gets its first answer, with the record as it is by then.
            let mut verdicts = self
                .history
                .timelines()
                .filter_map(|it| it.verdicts.get(&entry.op_id));
            let did_differ = verdicts.any(|verdict| {
                let current = verdict.current.as_ref();
                current
                    .is_some_and(|it| !edit.shows_in(it.live_payload().map(decode).as_ref(), &[]))
            });
            require!(
                ReportsLosses,
                theirs.is_none()
                    || !edit.shows_in(theirs.as_ref(), &[])
                    || did_differ
                    || own.resolved.contains(&id),
                "d{device} says that #{id} ({edit}) lost to the same values, {}",
                show(theirs.as_ref())
            );
            if own.origin(entry) == Origin::LossReport {
                let reports = self.reports(device, sight, &entry.op_id).count();
                require!(
                    ReportsLosses,
                    reports <= self.times_replaced(&entry.op_id),
                    "d{device} reports {} as replaced more often than it was, in #{id}",
                    short(&entry.op_id)
                );
            }
        }
        // Versions of different timelines do not say what a writer had seen.
        if !self.history.provider.has(Capability::ReplacedWrites)
            || self.history.was_cut()
            || own.has_filtered
            || self.realms.is_some()
        {
            return Ok(());
        }
        let log = self.history.now.log.iter();
        log.filter(|logged| logged.change.version > own.scanned_to)
            .try_for_each(|logged| self.check_reported(device, sight, logged))
    }

    /// `device` must have a report for each of its values that `logged` replaced unseen.
    fn check_reported(&self, device: usize, sight: &Sight, logged: &Logged) -> Checked {
        let Some(before) = self.history.before(logged) else {
            return Ok(());
        };
        for (name, value) in before.record.iter().flatten() {
            let is_traceable = (value.as_u64()).is_some_and(|n| !self.repeated_values.contains(&n));
            let mut changes = self.history.now.changes_of(&logged.key);
            let Some(victim) = changes.find(|it| field(it, name) == Some(value)) else {
                continue;
            };
            if !is_traceable
                || field(logged, name) == Some(value)
                || victim.author != Some(device)
                || victim.change.stamp.device != sight.id
                || logged.change.stamp.device == sight.id
                || !self.certainly_missed(logged, victim)
            {
                continue;
            }
            let mut reports = self.reports(device, sight, &victim.change.stamp.op_id);
            let tells_it = |report: &Entry| {
                Edit::of(report).fields().any(|it| it == (name, value))
                    && report.theirs.as_ref().map(decode) == logged.record
            };
            require!(
                ReportsLosses,
                reports.any(tells_it),
                "v{} replaced {name} = {value} of v{} unseen, and d{device} was not told",
                logged.change.version,
                victim.change.version
            );
        }
        Ok(())
    }

    fn reports<'a>(
        &'a self,
        device: usize,
        sight: &'a Sight,
        op: &'a OpId,
    ) -> impl Iterator<Item = &'a Entry> {
        sight.entries.iter().filter(move |entry| {
            (entry.state, &entry.op_id) == (EntryState::Superseded, op)
                && self.devices[device].origin(entry) == Origin::LossReport
        })
    }

    fn times_replaced(&self, op: &OpId) -> usize {
        let changes = self.history.timelines().flat_map(|timeline| &timeline.log);
        let names_it = |it: &&Logged| it.change.replaced.iter().any(|write| write.op_id == *op);
        let serials = changes.filter(names_it).map(|logged| logged.serial);
        serials.collect::<BTreeSet<_>>().len()
    }

    /// Whether the author of `logged` wrote before its device had read `earlier`.
    fn certainly_missed(&self, logged: &Logged, earlier: &Logged) -> bool {
        let (Some(author), Some(op)) = (logged.author, &logged.cause) else {
            return false;
        };
        let last = self.writes_behind(author, op).pop();
        last.is_some_and(|write| write.cursor < earlier.change.version)
    }

    /// Whether the author of `logged` wrote over a record that showed `earlier`, with no
    /// write of its own under way to hide any of it.
    fn certainly_saw(&self, logged: &Logged, earlier: &Logged) -> bool {
        let Some(author) = logged.author.filter(|_| !self.history.was_cut()) else {
            return false;
        };
        let writes = self.writes_behind(author, &logged.change.stamp.op_id);
        !self.devices[author].has_filtered
            && writes.first().is_some_and(|write| {
                write.saw.is_some() && !write.was_writing && write.cursor >= earlier.change.version
            })
    }
}

fn field<'a>(logged: &'a Logged, name: &str) -> Option<&'a Value> {
    logged.record.as_ref()?.get(name)
}
