//! Checks that the server takes the writes that a user may make, and no others (P19).

use synclane_core::{ErrorKind, OpResult, Operation, OperationKind, Version};

use super::record::{Edit, decode, parents, show};
use super::state::Oracle;
use crate::simulation::trace::short;
use crate::simulation::users::User;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// Checks what a push of `user` has logged after `before`.
    pub(super) fn check_allowed(&self, user: User, before: Version) -> Checked {
        let (now, mut started) = (&self.history.now, Vec::new());
        for logged in &now.log[before.get() as usize..] {
            let (key, version, record) =
                (&logged.key, logged.change.version, logged.record.as_ref());
            let access = now.access_at(version.previous());
            if logged.starts_unit {
                started.clear();
            }
            // A record that follows a move or a delete was judged with its parent.
            if !logged.is_operation && (record.is_some() || !access.records.contains_key(key)) {
                continue;
            }
            require!(
                JudgesWrites,
                access.allows(user, key, record, &started),
                "v{version} makes {key} {}, which {} may not do",
                show(record),
                user.name
            );
            if key.table == "lists" && record.is_some() && !access.records.contains_key(key) {
                started.push(now.access_at(version).realm_of(key).clone());
            }
        }
        Ok(())
    }

    /// Checks the first operation of a push, before the history has taken that push in.
    pub(super) fn check_refusal(&self, user: User, op: &Operation, result: &OpResult) -> Checked {
        let (access, key) = (
            self.history.now.access_at(self.history.head()),
            op.record_key(),
        );
        if result.code != Some(ErrorKind::Forbidden.code())
            || result.held_by.is_some()
            || (op.kind != OperationKind::Put && !access.records.contains_key(&key))
        {
            return Ok(());
        }
        let edit = match (op.kind, op.payload.as_ref().map(decode)) {
            (OperationKind::Put, Some(record)) => Edit::Put(record),
            (OperationKind::Patch, set) => Edit::Patch(set.unwrap_or_default(), op.unset.clone()),
            _ => Edit::Delete,
        };
        let mut records = access.records.clone();
        edit.apply(&key, &mut records);
        // Users may not take along a record that they wrote last and could not write there.
        let carries_own = access.records.iter().any(|(child, record)| {
            let last = self.history.now.changes_of(child).next_back();
            parents(child, record).any(|parent| parent == key)
                && last.is_some_and(|last| last.change.user == Some(user.name.into()))
                && record
                    .get("created_by")
                    .is_some_and(|author| author != user.name)
        });
        require!(
            JudgesWrites,
            carries_own || !access.allows(user, &key, records.get(&key), &[]),
            "{} may {edit} in {key}, and {} was refused: {:?}",
            user.name,
            short(&op.stamp.op_id),
            result.error
        );
        Ok(())
    }
}
