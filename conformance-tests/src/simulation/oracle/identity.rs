//! Checks replicas whose file was restored from a backup, or cloned.

use synclane_core::Operation;

use super::record::Edit;
use super::state::{DeviceState, Oracle};
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// A backup of `original`'s file is put to use. Gives the number of the new device.
    pub(in crate::simulation) fn cloned(
        &mut self,
        original: usize,
        mut backup: DeviceState,
    ) -> usize {
        let entries = backup.last.iter().flat_map(|sight| &sight.entries);
        for entry in entries.filter(|it| it.state.is_underway() || it.state.needs_decision()) {
            self.may_repeat(&Edit::of(entry));
            for write in backup.writes.iter().filter(|write| write.entry == entry.id) {
                self.may_repeat(&write.edit);
            }
            self.devices[original].shared.insert(entry.id);
            backup.shared.insert(entry.id);
        }
        (self.devices[original].has_clone, backup.has_clone) = (true, true);
        backup.restored_at = self.history.serial;
        self.devices.push(backup);
        self.devices.len() - 1
    }

    /// The server finds no conflict between writes under one device id. So a device must
    /// not write a record under its id once another file has, if it could have known that.
    pub(super) fn check_device_id(&self, device: usize, op: &Operation) -> Checked {
        let (own, key) = (&self.devices[device], op.record_key());
        let Some(last) = self.history.now.changes_of(&key).next_back() else {
            return Ok(());
        };
        let mut entries = own.last.iter().flat_map(|sight| &sight.entries);
        let is_foreign = last.change.stamp.device == op.stamp.device
            && last.author.is_some_and(|author| author != device)
            && last.record.is_some()
            && !entries.any(|entry| entry.op_id == last.change.stamp.op_id);
        let could_know = last.serial <= own.restored_at || last.change.version <= own.reads.known.1;
        require!(
            NoticesRollback,
            !(is_foreign && could_know) || own.has_filtered || self.history.was_cut(),
            "d{device} sends {} under the device id of v{}, which it did not write",
            short(&op.stamp.op_id),
            last.change.version
        );
        Ok(())
    }
}
