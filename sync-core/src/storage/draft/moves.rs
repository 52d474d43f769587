//! Puts each record in its realm, and has descendants follow a record that moves.

use std::collections::{HashSet, VecDeque};

use super::{Draft, Mode};
use crate::merge::Record;
use crate::schema::Home;
use crate::{Change, Error, ErrorKind, Operation, RealmId, RecordKey, Result, Role};

/// A record whose children have to go to another realm.
pub(super) struct Moved {
    key: RecordKey,
    /// Whether the caller may take grants along, as it stood before the move.
    may_move_grants: bool,
    /// Whether a member has taken the key of a deleted record. Its old children are not theirs.
    reuses_key: bool,
}

impl Draft<'_> {
    /// The realm of `record`, which is to replace `stored`. None if the workspace has no realms.
    pub(super) fn place(
        &self,
        key: &RecordKey,
        stored: Option<&Record>,
        record: &Record,
    ) -> Option<RealmId> {
        let schema = &self.rules.schema;
        if !self.has_realms {
            return None;
        } else if !schema.has_realm(&key.table) {
            return Some(RealmId::workspace());
        }
        let live = stored.and_then(|stored| stored.payload.as_ref().zip(stored.realm.clone()));
        let found = match record
            .payload
            .as_ref()
            .map(|json| schema.home(&key.table, json))
        {
            _ if *self.mode == Mode::Copy => None,
            // A tombstone stays where its readers are.
            None => stored.and_then(|stored| stored.realm.clone()),
            Some(Home::Own) => Some(match live {
                Some((_, realm)) => realm,
                None => RealmId::started_by(record.version, &record.stamp.op_id),
            }),
            Some(Home::User(user)) => Some(RealmId::of_user(&user)),
            Some(Home::Parent(parent)) if self.records.contains_key(&parent) => {
                Some(self.realm_under(&parent, &key.table))
            }
            // A parent that a patch does not name has not been loaded.
            Some(home) => live
                .filter(|(before, _)| schema.home(&key.table, before) == home)
                .map(|(_, realm)| realm),
        };
        Some(found.unwrap_or_else(RealmId::nowhere))
    }

    /// The realm of a record of `table` under `parent`.
    fn realm_under(&self, parent: &RecordKey, table: &str) -> RealmId {
        let realm = self.records.get(parent).and_then(live_realm);
        realm.map_or_else(RealmId::nowhere, |id| self.rules.schema.inherit(table, id))
    }

    /// Whether replacing `stored` with `record` changes the realm of its children.
    pub(super) fn note_move(
        &self,
        key: &RecordKey,
        stored: Option<&Record>,
        record: &Record,
    ) -> Option<Moved> {
        let (before, after) = (stored.and_then(live_realm), live_realm(record));
        if before == after
            || *self.mode == Mode::Copy
            || !self.rules.schema.passes_realm_on(&key.table)
        {
            return None;
        }
        let is_owner = |realm: &RealmId| {
            realm.first_version() == Some(record.version)
                || self.role_in(realm) == Some(Role::Owner)
        };
        Some(Moved {
            key: key.clone(),
            may_move_grants: before.into_iter().chain(after).all(is_owner),
            reuses_key: matches!(self.mode, Mode::Member(..))
                && stored.is_some_and(|record| record.payload.is_none()),
        })
    }

    /// Logs again, in its new realm, every record that takes its realm from the moved one.
    pub(super) fn move_descendants(
        &mut self,
        moved: Moved,
        op: &Operation,
        unit: &[usize],
    ) -> Result<()> {
        if !self.referrers.contains_key(&moved.key) {
            return Ok(());
        }
        let (schema, ops) = (&self.rules.schema, &self.request.ops);
        let mut own = None::<HashSet<RecordKey>>;
        let mut parents = VecDeque::from([moved.key]);
        while let Some(parent) = parents.pop_front() {
            let mut children = self.referrers.get(&parent).cloned().unwrap_or_default();
            children.sort_unstable();
            for key in children {
                let Some(
                    child @ Record {
                        payload: Some(payload),
                        ..
                    },
                ) = self.records.get(&key)
                else {
                    continue;
                };
                let realm = self.realm_under(&parent, &key.table);
                if child.realm.as_ref() == Some(&realm)
                    || schema.home(&key.table, payload) != Home::Parent(parent.clone())
                {
                    continue;
                }
                if moved.reuses_key {
                    let message = format!(
                        "{} was deleted and has left records behind; use another key",
                        op.record_key()
                    );
                    return Err(Error::new(ErrorKind::Forbidden, message));
                }
                self.permit_following(&key, child, &realm)?;
                if !moved.may_move_grants && !schema.grants(&key.table, payload).is_empty() {
                    let message = format!(
                        "records under {} give roles, so only an owner may take them to another realm",
                        op.record_key()
                    );
                    return Err(Error::new(ErrorKind::Forbidden, message));
                }
                let record = child.following_parent(realm, self.last_version().next());
                let mut change = Change {
                    changed_fields: Some(Vec::new()),
                    user: child.user().cloned(),
                    left_realm: child.realm.clone(),
                    ..record.to_change(key.clone())
                };
                let written = || unit.iter().map(|&index| ops[index].record_key()).collect();
                // A key that the unit itself writes must be logged in its true order.
                if own.get_or_insert_with(written).contains(&key) {
                    change.group.clone_from(&op.group);
                    self.log(change);
                } else {
                    self.unit.cascades.unlogged.push(change);
                }
                self.write(key.clone(), record);
                parents.push_back(key);
            }
        }
        Ok(())
    }
}

fn live_realm(record: &Record) -> Option<&RealmId> {
    record.realm.as_ref().filter(|_| record.payload.is_some())
}
