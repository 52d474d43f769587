//! Checks that a cascade takes only what the deleter meant.

use synclane_core::{RecordKey, Version};

use super::history::Logged;
use super::record::{Edit, parents, with_descendants};
use super::state::{Oracle, Write};
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// A cascade must not take a record that its author still saw after making the delete,
    /// if the device knew where the server had that record when it sent the delete.
    pub(super) fn check_cascade(&self, tombstone: &Logged) -> Checked {
        let (Some(device), Some(op)) = (tombstone.author, &tombstone.cause) else {
            return Ok(());
        };
        let (own, now) = (&self.devices[device], &self.history.now);
        let (Some(write), Some(delete)) = (self.writes_behind(device, op).pop(), now.find(op))
        else {
            return Ok(());
        };
        // A later write of the same user may have deleted the record after all.
        let mut since = own.writes.iter().filter(|later| later.entry >= write.entry);
        let is_deleted = |later: &Write| {
            later.edit == Edit::Delete && !later.spared.contains_key(&tombstone.key)
        };
        // The user has agreed to delete both, by retrying another delete of the same parent.
        let is_agreed = |other: &Write| {
            other.key == write.key
                && other.spared.contains_key(&tombstone.key)
                && own.forced.contains(&other.entry)
        };
        if *op == tombstone.change.stamp.op_id
            || own.writes.iter().any(is_agreed)
            || since.any(is_deleted)
            || own.forced.contains(&write.entry)
            // A device cannot know of the records that its filter leaves out.
            || own.has_filtered
        {
            return Ok(());
        }
        // If the user had only been creating a record under that key, the cascade took another
        // device's record of the same name, which the user had not seen anywhere.
        let is_unapplied_create = |earlier: &Write| {
            let entry = own.last.as_ref().and_then(|last| last.entry(earlier.entry));
            let is_logged = entry.is_some_and(|entry| now.find(&entry.op_id).is_some());
            earlier.saw.is_none() && !is_logged
        };
        let earlier = own
            .writes
            .iter()
            .filter(|it| it.entry < write.entry && it.key == tombstone.key);
        let mut unread = earlier.filter(|it| {
            now.changes_of(&it.key)
                .any(|logged| logged.change.version > it.cursor)
        });
        // The same goes for a record that another device deleted and created anew.
        let is_recreated = now.changes_of(&tombstone.key).any(|logged| {
            logged.record.is_none()
                && logged.change.version > write.cursor
                && logged.serial < tombstone.serial
        });
        if is_recreated || unread.any(is_unapplied_create) {
            return Ok(());
        }
        let sent = (self.history.former.len(), op.clone());
        let known = own.known_when_sent.get(&sent).copied().unwrap_or_default();
        let at_delete = delete.change.version.previous();

        // The links to parents that have stood unchanged since a version that the device read.
        let mut links = Vec::new();
        for (key, logged) in self.history.state_at(now, known.min(at_delete)) {
            let is_since = |it: &&Logged| in_range(it, logged.change.version, at_delete);
            for parent in logged.record.iter().flat_map(|record| parents(key, record)) {
                let has_parent = |it: &Logged| {
                    (it.record.iter()).any(|record| parents(key, record).any(|p| p == parent))
                };
                if now.changes_of(key).filter(is_since).all(has_parent) {
                    links.push((key.clone(), parent));
                }
            }
        }
        let (deleted, shown) = (
            with_descendants(&delete.key, &links),
            write.spared.get(&tombstone.key),
        );
        let is_unseen_parent = |(child, parent): &(RecordKey, RecordKey)| {
            *child == tombstone.key
                && child != parent
                && deleted.contains(parent)
                && shown.is_some_and(|shown| parents(child, shown).all(|seen| seen != *parent))
        };
        require!(
            CascadesAsMeant,
            !links.iter().any(is_unseen_parent),
            "d{device} deleted {} as #{} when it showed {} elsewhere, and the cascade took that as v{}",
            delete.key,
            write.entry,
            tombstone.key,
            tombstone.change.version
        );
        Ok(())
    }
}

fn in_range(logged: &Logged, first: Version, last: Version) -> bool {
    (first..=last).contains(&logged.change.version)
}
