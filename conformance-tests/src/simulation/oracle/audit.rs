//! Accounts for every write, once all is settled.
//!
//! Every confirmed write must be in the final log, also after a restore. There are two
//! exceptions: it was confirmed by another server, or the restored server compacted past its
//! old version before its device came back. A write that had lost may apply after all, when
//! a late copy of its request reaches a server that has forgotten it.

use std::collections::BTreeSet;

use synclane_client::{Entry, EntryState};
use synclane_core::Capability;

use super::record::{Edit, key_of, show};
use super::sight::Sight;
use super::state::{Oracle, Origin, Write};
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    pub(super) fn audit_outbox(&self, device: usize, sight: &Sight) -> Checked {
        for write in &self.devices[device].writes {
            let id = write.entry;
            require!(
                AppliesOnce,
                sight.entry(id).is_some(),
                "d{device} has forgotten #{id}"
            );
        }
        for entry in &sight.entries {
            self.account_for(device, entry)?;
            self.check_revival(device, entry, sight)?;
        }
        self.check_transactions(device, sight)
    }

    fn account_for(&self, device: usize, entry: &Entry) -> Checked {
        let (own, id, kept) = (&self.devices[device], entry.id, Edit::of(entry));
        let writes = own.writes_of(id);
        let written = match own.origin(entry) {
            Origin::Resolution | Origin::LossReport => return Ok(()),
            Origin::PutBack if self.was_evicted(device, entry) => return Ok(()),
            Origin::PutBack => own.put_back.get(&id).cloned().map(Edit::Put),
            Origin::User => {
                let edits = writes.iter().map(|write| write.edit.clone());
                edits.reduce(|all, next| all.then(&next))
            }
        };
        let is_faithful = written
            .as_ref()
            .is_some_and(|written| match (&kept, written) {
                (Edit::Put(whole), Edit::Patch(..)) => written.shows_in(Some(whole), &[]),
                _ => kept == *written || entry.state == EntryState::Cancelled,
            });
        let edits: Vec<_> = writes.iter().map(|write| write.edit.to_string()).collect();
        require!(
            AppliesOnce,
            is_faithful || own.resolved.contains(&id) || self.was_evicted(device, entry),
            "#{id} of d{device} was to do {edits:?}, and says {kept}"
        );

        let logged = self.history.now.find(&entry.op_id);
        let logged = logged.map_or("is not logged".into(), |logged| {
            let record = show(logged.record.as_ref());
            format!("is v{}, {record}", logged.change.version)
        });
        let (op, state, lost) = (short(&entry.op_id), entry.state, &entry.lost_fields);
        require!(
            AppliesOnce,
            written.is_some_and(|written| self.state_is_true(device, entry, &written)),
            "d{device} says that #{id} ({op}, {kept}) is {state}, less {lost:?}; it {logged}"
        );
        Ok(())
    }

    /// Whether the final state of an entry is what became of `written` on the server.
    fn state_is_true(&self, device: usize, entry: &Entry, written: &Edit) -> bool {
        let (history, own) = (&self.history, &self.devices[device]);
        let (id, op) = (entry.id, &entry.op_id);
        // A clone has the same entry, and may have sent what this device gave up.
        let is_shared = own.shared.contains(&id);
        match (entry.state, history.now.find(op)) {
            (EntryState::Confirmed, None) if entry.version.is_none() => {
                self.was_already_stored(entry) || self.was_evicted(device, entry)
            }
            (EntryState::Confirmed, None) => {
                // A transaction heals whole or not at all.
                let mut unit = own.last.iter().flat_map(|sight| sight.unit_of(entry));
                history.is_beyond_healing(entry)
                    || own.confirmed_elsewhere.contains(op)
                    || (history.was_cut() && unit.any(|member| self.was_evicted(device, member)))
            }
            // The new server may have it from a refill, as a put of the whole record.
            (EntryState::Confirmed, Some(_)) if self.was_refilled(op) => true,
            (EntryState::Confirmed, Some(_)) if own.confirmed_elsewhere.contains(op) => true,
            (EntryState::Confirmed, Some(logged)) if self.was_evicted(device, entry) => {
                own.resolved.contains(&id)
                    || written.shows_in(logged.record.as_ref(), &entry.lost_fields)
            }
            (EntryState::Confirmed, Some(logged)) => {
                // Without patches, a clone may have merged the same edit into another record.
                let kept = Edit::of(entry);
                let edit = if is_shared && !own.resolved.contains(&id) {
                    written
                } else {
                    &kept
                };
                edit.shows_in(logged.record.as_ref(), &entry.lost_fields)
                    && (history.now.verdicts.get(op))
                        .is_some_and(|verdict| verdict.lost_fields == entry.lost_fields)
            }
            (EntryState::Superseded, _) if history.was_cut() || is_shared => true,
            (EntryState::Superseded, Some(_)) => {
                history.has_lost(op) && entry.lost_fields.is_empty()
            }
            // The device may end an entry without asking the server. It must say why.
            (EntryState::Superseded, None) => {
                history.has_lost(op) || (entry.reason.is_some() && !history.is_judged(op))
            }
            (EntryState::Cancelled, logged) => {
                let created = own.writes_of(id).first().is_some_and(|it| it.saw.is_none());
                *written == Edit::Delete
                    && (created || own.resolved.contains(&id))
                    && (logged.is_none() || is_shared)
            }
            (EntryState::Discarded, _) => own.discarded.contains(&id) && entry.version.is_none(),
            _ => false,
        }
    }

    /// Whether the server has held just what the entry writes, so that it had nothing to log.
    fn was_already_stored(&self, entry: &Entry) -> bool {
        let (key, edit) = (key_of(entry), Edit::of(entry));
        self.history.timelines().any(|timeline| {
            (timeline.changes_of(&key)).any(|logged| edit.shows_in(logged.record.as_ref(), &[]))
        })
    }

    /// An edit of a record that the server had must not be what ends its being deleted.
    fn check_revival(&self, device: usize, entry: &Entry, sight: &Sight) -> Checked {
        let (history, own) = (&self.history, &self.devices[device]);
        let writes = own.writes_of(entry.id);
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
            || first.saw.is_none()
            || first.insists
            || self.was_refilled(&entry.op_id)
        {
            return Ok(());
        }
        // What the author saw may have been its own creation, which then never applied.
        let is_creation = |write: &&Write| {
            write.key == first.key
                && write.entry < entry.id
                && (write.saw.is_none()
                    || (write.insists && matches!(write.edit, Edit::Put(_)))
                    || own.kept.contains(&write.entry))
                && write.edit != Edit::Delete
        };
        let was_shown = |write: &&Write| {
            let seen = |(name, value)| {
                first
                    .saw
                    .as_ref()
                    .is_some_and(|saw| saw.get(name) == Some(value))
            };
            write
                .edit
                .fields()
                .filter(|(_, value)| value.is_u64())
                .any(seen)
        };
        let left_early = (own.sent.get(&entry.op_id)).is_some_and(|op| op.base_version.is_none());
        let creations = || own.writes.iter().filter(is_creation);
        let mut seen = creations()
            .next_back()
            .into_iter()
            .chain(creations().filter(was_shown))
            // It may have left before the server had answered for any creation.
            .chain(creations().filter(|_| left_early));
        let is_own = seen.any(|write| {
            let applied = sight
                .entry(write.entry)
                .and_then(|it| history.now.find(&it.op_id));
            applied.is_none_or(|creation| creation.change.version > logged.change.version)
        });
        // A delete of its own that came earlier, and was resolved late, takes its old place.
        let follows_own_delete = sight.entries.iter().any(|earlier| {
            let deleted_by = before.get(&logged.key).map(|last| &last.change.stamp.op_id);
            earlier.id < entry.id
                && Some(&earlier.op_id) == deleted_by
                && own.resolved.contains(&earlier.id)
        });
        require!(
            KeepsDeletes,
            is_own || follows_own_delete || own.kept.contains(&entry.id),
            "#{} of d{device} is an edit, and brought {} back as v{}",
            entry.id,
            logged.key,
            logged.change.version
        );
        Ok(())
    }

    fn check_transactions(&self, device: usize, sight: &Sight) -> Checked {
        let (history, own) = (&self.history, &self.devices[device]);
        if !history.provider.has(Capability::Groups) {
            return Ok(());
        }
        for ids in &own.transactions {
            let entries: Vec<_> = ids.iter().filter_map(|id| sight.entry(*id)).collect();
            // A clone may resolve it in another way, and a refill sends records one by one.
            let is_sent_by_others =
                |entry: &&Entry| own.shared.contains(&entry.id) || self.was_refilled(&entry.op_id);
            if entries.iter().any(is_sent_by_others) {
                continue;
            }
            let mut commits = BTreeSet::new();
            let mut left_out = None;
            for entry in entries {
                let has_lost = entry.state == EntryState::Superseded
                    || (entry.state == EntryState::Confirmed && entry.version.is_none());
                let was_settled = has_lost || own.resolved.contains(&entry.id);
                match history.now.find(&entry.op_id) {
                    // It had lost or was resolved, and a late copy met a server that had forgotten.
                    Some(_) if was_settled && history.was_cut() => {}
                    Some(logged) => drop(commits.insert(logged.commit)),
                    None if has_lost || history.has_lost(&entry.op_id) => {}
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

    /// Every live record that a device pushed is the work of an entry that it still has, so
    /// no write was sent under two operation ids.
    pub(super) fn audit_log(&self, device: usize, sight: &Sight) -> Checked {
        let log = self.history.now.log.iter();
        for logged in
            log.filter(|it| it.record.is_some() && it.is_operation && it.author == Some(device))
        {
            let (op, version) = (&logged.change.stamp.op_id, logged.change.version);
            let is_known = sight.entries.iter().any(|entry| entry.op_id == *op);
            let was_forgotten = (self.history.former.iter()).any(|it| it.verdicts.contains_key(op));
            require!(
                AppliesOnce,
                is_known || was_forgotten,
                "no entry accounts for v{version}"
            );
        }
        Ok(())
    }
}
