//! Judges a run by what users wrote, what crossed the network, and what the public
//! API shows. It shares no logic with the client.
//!
//! `record`, `access`, `sight`, `history` and `state` hold what the oracle knows. Each of the
//! other modules checks one kind of promise, and this one says when each check runs.

mod access;
mod audit;
mod cascades;
mod counters;
mod evictions;
mod history;
mod identity;
mod leaks;
mod losses;
mod missing;
mod permits;
mod reads;
mod record;
mod sight;
mod stamps;
mod state;
mod verdicts;

use std::collections::BTreeSet;

use synclane_client::Filter;
use synclane_core::{Change, OpResult, PushRequest};

pub(super) use self::history::Step;
pub(super) use self::record::{Edit, Record, Records, key_of};
pub(super) use self::sight::{Rights, Sight};
pub(super) use self::state::{DeviceState, Oracle, Subscribed, Write};
use super::plan::Workload;
use super::violation::Checked;

impl Oracle {
    /// What is different from the device's last sight, for the trace.
    pub(super) fn news(&self, device: usize, sight: &Sight) -> String {
        let last = self.devices[device].last.as_ref();
        last.map_or(String::new(), |last| sight.news_since(last))
    }

    /// The application has looked at its replica.
    pub(super) fn saw(&mut self, device: usize, sight: &Sight) -> Checked {
        let own = &mut self.devices[device];
        own.has_filtered |= sight.filter != Filter::all();
        own.has_had_project |= sight.filter.project.is_some();
        own.joined_late |= own.cursor().is_zero() && !self.history.now.horizon.is_zero();
        self.note_loss_reports(device, sight);
        self.devices[device].follow_unfolding(sight);
        match self.workload {
            // These checks assume that a device may read the whole log, and shows what it wrote.
            Workload::Records => self.check_reads(device, sight)?,
            Workload::Realms => self.note_erasable(device, sight),
            Workload::Counters => {}
        }
        self.check_missing(device, sight)?;
        self.note_confirmed_elsewhere(device, sight);
        self.devices[device].last = Some(sight.clone());
        Ok(())
    }

    /// A replica has accepted a write. `sight` is from just before it.
    pub(super) fn wrote(&mut self, device: usize, write: Write, sight: &Sight) -> Checked {
        self.check_fold(device, &write, sight)?;
        self.devices[device].writes.push(write);
        Ok(())
    }

    /// A push has left a device, for the server that holds the run's data.
    pub(super) fn sends(&mut self, device: usize, request: &PushRequest) -> Checked {
        for op in &request.ops {
            self.check_unaltered(device, op)?;
            self.check_device_id(device, op)?;
            let (timeline, own) = (self.history.former.len(), &mut self.devices[device]);
            if own.reads.known.0 == timeline {
                let first = own
                    .known_when_sent
                    .entry((timeline, op.stamp.op_id.clone()));
                first.or_insert(own.reads.known.1);
            }
        }
        Ok(())
    }

    /// The server has judged a push, and logged `changes`.
    pub(super) fn pushed(
        &mut self,
        author: Option<usize>,
        request: &PushRequest,
        results: &[OpResult],
        changes: Vec<Change>,
    ) -> Checked {
        let user = author.and_then(|device| self.user_of(device));
        match (request.ops.first().zip(results.first()), user) {
            (Some((op, result)), Some(user)) => self.check_refusal(user, op, result)?,
            (Some((op, result)), None) => self.check_verdict(op, result)?,
            (None, _) => {}
        }
        let before = self.history.head();
        self.history.record(author, request, results, changes)?;
        if let Some((device, user)) = author.zip(user) {
            self.check_allowed(user, before)?;
            return self.check_results(device, request, results, before);
        }
        for logged in &self.history.now.log[before.get() as usize..] {
            self.check_cascade(logged)?;
            self.check_replaced(logged)?;
            self.check_sum(logged)?;
        }
        Ok(())
    }

    /// Everything has settled. `sights` has each device that is still in use.
    pub(super) fn audit(&self, sights: &[(usize, Sight, Rights)]) -> Checked {
        for (device, sight, rights) in sights {
            if let Some(user) = self.user_of(*device) {
                self.audit_history(*device, user, sight)?;
                self.audit_records(*device, user, sight, rights)?;
            } else {
                self.agrees(*device, sight, &self.history.now, &BTreeSet::new())?;
            }
            if self.workload == Workload::Counters {
                self.audit_votes(*device, sight)?;
                continue;
            }
            self.audit_outbox(*device, sight)?;
            self.audit_log(*device, sight)?;
            self.audit_losses(*device, sight)?;
            self.audit_stamps(*device, sight)?;
        }
        Ok(())
    }
}
