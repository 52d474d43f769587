//! Accounts for every write, once all is settled.
//!
//! Every confirmed write must be in the final log, also after a restore, unless the
//! restored server compacted past its old version before its device came back. A write
//! that had lost may apply after all, when a late copy meets a server that has forgotten.

use std::collections::BTreeSet;

use synclane_client::{Entry, EntryState};
use synclane_core::Capability;

use super::{Edit, Oracle, Sight, Write, show};
use crate::simulation::trace::short;
use crate::simulation::{Checked, require};

impl Oracle {
    /// `sights` are those of all devices, in order.
    pub(in crate::simulation) fn audit(&self, sights: &[Sight]) -> Checked {
        for (device, sight) in sights.iter().enumerate() {
            self.agrees(device, sight, &self.history.now, &BTreeSet::new())?;
            for write in self.writes.iter().filter(|write| write.device == device) {
                let is_kept = sight.entries.iter().any(|entry| entry.id == write.entry);
                require!(
                    AppliesOnce,
                    is_kept,
                    "d{device} has forgotten #{}",
                    write.entry
                );
            }
            for entry in &sight.entries {
                self.account_for(device, entry)?;
                self.check_revival(device, entry, sight)?;
            }
        }
        self.check_transactions(sights)?;
        self.check_authors(sights)
    }

    fn writes_of(&self, device: usize, entry: &Entry) -> Vec<&Write> {
        let writes = self.writes.iter();
        writes
            .filter(|write| (write.device, write.entry) == (device, entry.id))
            .collect()
    }

    fn account_for(&self, device: usize, entry: &Entry) -> Checked {
        let (id, state, writes) = (entry.id, entry.state, self.writes_of(device, entry));
        let edits = writes.iter().map(|write| write.edit.clone());
        // An entry with no write is the copy that a resolution leaves in the history.
        let Some(written) = edits.reduce(|all, next| all.then(&next)) else {
            require!(
                AppliesOnce,
                state == EntryState::Discarded,
                "nobody wrote #{id} of d{device}"
            );
            return Ok(());
        };
        let (kept, was_resolved) = (Edit::of(entry), self.resolved.contains(&(device, id)));
        let is_faithful = match (&kept, &written) {
            (Edit::Put(whole), Edit::Patch(..)) => written.shows_in(Some(whole), &[]),
            _ => kept == written || state == EntryState::Cancelled,
        };
        require!(
            AppliesOnce,
            is_faithful || was_resolved,
            "#{id} of d{device} was to {written}, and says {kept}"
        );

        let history = &self.history;
        let (logged, has_lost) = (
            history.now.find(&entry.op_id),
            history.has_lost(&entry.op_id),
        );
        let is_true = match state {
            EntryState::Confirmed if logged.is_none() => history.is_beyond_healing(entry),
            EntryState::Confirmed => {
                logged
                    .is_some_and(|logged| kept.shows_in(logged.record.as_ref(), &entry.lost_fields))
                    && (history.now.verdicts.get(&entry.op_id))
                        .is_some_and(|verdict| verdict.lost_fields == entry.lost_fields)
            }
            EntryState::Superseded => match logged {
                _ if history.restores() > 0 => true,
                Some(_) => has_lost && entry.lost_fields.is_empty(),
                None => has_lost || entry.reason.is_some(),
            },
            EntryState::Cancelled => {
                written == Edit::Delete
                    && (!writes[0].saw_record || was_resolved)
                    && logged.is_none()
            }
            EntryState::Discarded => {
                self.discarded.contains(&(device, id)) && entry.version.is_none()
            }
            _ => false,
        };
        let logged = logged.map_or("is not logged".into(), |logged| {
            format!(
                "is v{}, {}",
                logged.change.version,
                show(logged.record.as_ref())
            )
        });
        let (op, lost) = (short(&entry.op_id), &entry.lost_fields);
        require!(
            AppliesOnce,
            is_true,
            "d{device} says that #{id} ({op}, {kept}) is {state}, less {lost:?}; it {logged}"
        );
        Ok(())
    }

    /// An edit of a record that the server had must not be what ends its being deleted.
    fn check_revival(&self, device: usize, entry: &Entry, sight: &Sight) -> Checked {
        let (history, writes) = (&self.history, self.writes_of(device, entry));
        let (Some(logged), Some(first)) = (history.now.find(&entry.op_id), writes.first()) else {
            return Ok(());
        };
        let before = history.state_at(&history.now, logged.change.version.previous());
        let revives = logged.record.is_some()
            && before
                .get(&logged.key)
                .is_some_and(|last| last.record.is_none());
        // Without base versions, stamps alone decide between an edit and a delete.
        if !revives
            || !history.provider.has(Capability::Patch)
            || !first.saw_record
            || first.insists
        {
            return Ok(());
        }
        // What the author saw may have been its own creation, which then never applied.
        let is_creation = |write: &&Write| {
            (write.device, &write.key) == (device, &first.key)
                && write.entry < entry.id
                && (!write.saw_record
                    || (write.insists && matches!(write.edit, Edit::Put(_)))
                    || self.kept.contains(&(device, write.entry)))
                && write.edit != Edit::Delete
        };
        let creation = self.writes.iter().rfind(is_creation);
        let applied = creation.map(|write| {
            let entry = sight.entries.iter().find(|entry| entry.id == write.entry);
            entry.and_then(|entry| history.now.find(&entry.op_id))
        });
        let is_own = applied.is_some_and(|creation| {
            creation.is_none_or(|c| c.change.version > logged.change.version)
        });
        // A delete of its own that came earlier, and was resolved late, takes its old place.
        let follows_own_delete = sight.entries.iter().any(|earlier| {
            let deleted_by = before.get(&logged.key).map(|last| &last.change.stamp.op_id);
            earlier.id < entry.id
                && Some(&earlier.op_id) == deleted_by
                && self.resolved.contains(&(device, earlier.id))
        });
        require!(
            KeepsDeletes,
            is_own || follows_own_delete || self.kept.contains(&(device, entry.id)),
            "#{} of d{device} is an edit, and brought {} back as v{}",
            entry.id,
            logged.key,
            logged.change.version
        );
        Ok(())
    }

    fn check_transactions(&self, sights: &[Sight]) -> Checked {
        if !self.history.provider.has(Capability::Groups) {
            return Ok(());
        }
        let timeline = &self.history.now;
        for (device, ids) in &self.transactions {
            let entries = sights[*device]
                .entries
                .iter()
                .filter(|entry| ids.contains(&entry.id));
            let mut commits = BTreeSet::new();
            let mut left_out = None;
            for entry in entries {
                let was_settled = entry.state == EntryState::Superseded
                    || self.resolved.contains(&(*device, entry.id));
                match timeline.find(&entry.op_id) {
                    // It had lost or was resolved, and a late copy met a server that had forgotten.
                    Some(_) if was_settled && self.history.restores() > 0 => {}
                    Some(logged) => drop(commits.insert(logged.commit)),
                    None if entry.state == EntryState::Superseded
                        || self.history.has_lost(&entry.op_id) => {}
                    None => left_out = Some(entry.id),
                }
            }
            require!(
                KeepsTransactions,
                commits.len() + usize::from(left_out.is_some()) <= 1,
                "the transaction {ids:?} of d{device} was committed after {commits:?}, without {left_out:?}"
            );
        }
        Ok(())
    }

    /// Every live record in the log is the work of an entry, so none was sent under two ids.
    fn check_authors(&self, sights: &[Sight]) -> Checked {
        let entries = sights.iter().flat_map(|sight| &sight.entries);
        let known: BTreeSet<_> = entries.map(|entry| &entry.op_id).collect();
        for logged in self
            .history
            .now
            .log
            .iter()
            .filter(|logged| logged.record.is_some())
        {
            let (op, version) = (&logged.change.stamp.op_id, logged.change.version);
            let was_forgotten = self
                .history
                .former
                .iter()
                .any(|former| former.verdicts.contains_key(op));
            require!(
                AppliesOnce,
                known.contains(op) || was_forgotten,
                "no entry accounts for v{version}"
            );
        }
        Ok(())
    }
}
