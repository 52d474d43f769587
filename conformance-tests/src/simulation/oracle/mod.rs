//! Judges a run by what users wrote, what crossed the network, and what the public
//! API shows. It shares no logic with the client.
//!
//! `record`, `sight`, `history` and `state` hold what the oracle knows. Each of the other
//! modules checks one kind of promise, and this one says when each check runs.

mod audit;
mod cascades;
mod history;
mod identity;
mod losses;
mod missing;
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
pub(super) use self::sight::Sight;
pub(super) use self::state::{DeviceState, Oracle, Write};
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
        self.check_reads(device, sight)?;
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
        if let Some((op, result)) = request.ops.first().zip(results.first()) {
            self.check_verdict(op, result)?;
        }
        let start = self.history.now.log.len();
        self.history.record(author, request, results, changes)?;
        for logged in &self.history.now.log[start..] {
            self.check_cascade(logged)?;
            self.check_replaced(logged)?;
        }
        Ok(())
    }

    /// Everything has settled. `sights` has each device that is still in use.
    pub(super) fn audit(&self, sights: &[(usize, Sight)]) -> Checked {
        for (device, sight) in sights {
            self.agrees(*device, sight, &self.history.now, &BTreeSet::new())?;
            self.audit_outbox(*device, sight)?;
            self.audit_log(*device, sight)?;
            self.audit_losses(*device, sight)?;
            self.audit_stamps(*device, sight)?;
        }
        Ok(())
    }
}
