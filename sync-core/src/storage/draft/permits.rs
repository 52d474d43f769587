//! Holds each write to the access rules (P19), and keeps results from showing what the caller
//! may not read (P17).

use super::{Draft, Mode};
use crate::merge::{self, Outcome, Record};
use crate::permission::Write;
use crate::{
    Authority, ConflictPolicy, Error, ErrorKind, Operation, OperationKind, RealmId, RecordKey,
    Result, Role, WriteAttempt,
};

impl Draft<'_> {
    /// The caller's role in `realm` at this point of the batch. Server code may do all that an
    /// owner may.
    pub(super) fn role_in(&self, realm: &RealmId) -> Option<Role> {
        let Mode::Member(user, role) = self.mode else {
            return Some(Role::Owner);
        };
        if !realm.is_shared() {
            realm.implied_role(user, *role)
        } else if !self.unit.started.is_empty() && self.unit.started.contains(&realm.main_part()) {
            Some(Role::Owner)
        } else {
            self.grants.standing(realm, user).role
        }
    }

    /// Whether the caller may see a record, or a tombstone that was made in their time.
    pub(super) fn may_read(&self, record: &Record) -> bool {
        match (self.mode, &record.realm) {
            (Mode::Member(user, role), Some(realm)) => {
                let standing = self.grants.standing(realm, user);
                let is_current = record.payload.is_some() || record.version >= standing.since;
                is_current && standing.role.or(realm.implied_role(user, *role)).is_some()
            }
            (Mode::Member(..), None) => !self.has_realms,
            _ => true,
        }
    }

    /// Refuses any write to a live record of a realm in which the caller has no role. This comes
    /// before the merge, whose outcome would tell them about the record.
    pub(super) fn check_may_reach(&self, key: &RecordKey, stored: Option<&Record>) -> Result<()> {
        match (self.mode, stored.filter(|record| record.payload.is_some())) {
            (Mode::Member(user, _), Some(record)) if self.role_at(record).is_none() => {
                let message =
                    format!("{user:?} may not write {key}: they have no role in its realm");
                Err(Error::new(ErrorKind::Forbidden, message))
            }
            _ => Ok(()),
        }
    }

    /// The merge rule, with an exception for tombstones in realms. A device may never have been
    /// sent one, or has dropped it with its realm, so it cannot give a create a higher clock.
    /// Such a create applies if it was made after the delete.
    pub(super) fn merge(&self, stored: Option<&Record>, op: &Operation) -> Result<Outcome> {
        let (user, version) = (self.request.user.as_ref(), self.last_version().next());
        let is_member = matches!(self.mode, Mode::Member(..));
        let Some(tombstone) = stored.filter(|record| {
            record.payload.is_none() && is_member && self.rules.schema.has_realm(&op.table)
        }) else {
            return merge::merge_for_user(stored, op, user, version);
        };
        let is_hidden = !self.may_read(tombstone);
        if op.kind == OperationKind::Delete && is_hidden {
            return Ok(Outcome::Superseded {
                lost_fields: Vec::new(),
            });
        }
        let is_create =
            op.kind == OperationKind::Put && op.base_version.unwrap_or_default().is_zero();
        let is_later = op.seen_version >= Some(tombstone.version)
            || (is_hidden && op.stamp.hlc > tombstone.stamp.hlc);
        let forced =
            (is_create && is_later).then(|| op.clone().with_policy(ConflictPolicy::ClientWins));
        merge::merge_for_user(stored, forced.as_ref().unwrap_or(op), user, version)
    }

    /// Checks a write that would leave `result`, which has its realm.
    pub(super) fn permit(&mut self, key: &RecordKey, result: &Record) -> Result<()> {
        if self.mode.is_given() {
            return Ok(());
        }
        let realm = result.realm.as_ref();
        if let (Mode::Member(user, _), Some(realm)) = (self.mode, realm) {
            if result.payload.is_some() && *realm == RealmId::nowhere() {
                let message = format!(
                    "the realm of {key} cannot be found: it must name a user or a parent that exists"
                );
                return Err(Error::new(ErrorKind::NotFound, message));
            }
            if realm.first_version() == Some(result.version) {
                self.unit.started.insert(realm.clone());
                self.grants.note_founder(realm.clone(), user.clone());
            }
        }
        let stored = self
            .records
            .get(key)
            .filter(|record| record.payload.is_some());
        let role = self.check_rules(key, stored, result)?;
        self.rules.schema.run_write_check(&WriteAttempt {
            user: self.request.user.as_ref(),
            role,
            record: key,
            stored: stored.and_then(|record| record.payload.as_ref()),
            result: result.payload.as_ref(),
        })
    }

    /// Refuses to carry a record that the caller wrote last into a realm where they could not
    /// have written it. Otherwise they could edit anything by way of a realm of their own.
    pub(super) fn permit_following(
        &self,
        key: &RecordKey,
        child: &Record,
        realm: &RealmId,
    ) -> Result<()> {
        let Mode::Member(user, workspace_role) = self.mode else {
            return Ok(());
        };
        if child.user() != Some(user) {
            return Ok(());
        }
        let (payload, role) = (child.payload.as_ref(), self.role_in(realm));
        let write = Write {
            user,
            workspace_role: *workspace_role,
            record: key,
            before: payload,
            after: payload,
            role_before: role,
            role_after: role,
            moves: true,
        };
        write.check(&self.rules.schema)
    }

    /// A write that lost is still refused if its author could not have made it.
    pub(super) fn permit_attempt(&self, key: &RecordKey, op: &Operation) -> Result<()> {
        let Some(stored) = self
            .records
            .get(key)
            .filter(|record| record.payload.is_some())
        else {
            return Ok(());
        };
        let mut meant = Record::new(stored.payload.clone(), op.stamp.clone(), stored.version);
        meant.payload.take_if(|_| op.kind == OperationKind::Delete);
        meant.realm.clone_from(&stored.realm);
        self.check_rules(key, Some(stored), &meant).map(drop)
    }

    /// Checks the schema's rules, and gives the role by which the write is made.
    fn check_rules(
        &self,
        key: &RecordKey,
        stored: Option<&Record>,
        result: &Record,
    ) -> Result<Option<Role>> {
        let Mode::Member(user, workspace_role) = self.mode else {
            return Ok(match self.request.authority {
                Authority::Member(role) => Some(role),
                _ => self.request.user.as_ref().map(|_| Role::Editor),
            });
        };
        let role_after = match (stored, &result.payload, &result.realm) {
            // The delete of a key that has never existed touches no realm.
            (None, None, Some(realm)) if *realm == RealmId::nowhere() => Some(Role::Owner),
            _ => self.role_at(result),
        };
        let write = Write {
            user,
            workspace_role: *workspace_role,
            record: key,
            before: stored.and_then(|record| record.payload.as_ref()),
            after: result.payload.as_ref(),
            role_before: stored.map_or(role_after, |record| self.role_at(record)),
            role_after,
            moves: stored.is_some_and(|record| record.realm != result.realm),
        };
        write.check(&self.rules.schema)?;
        Ok(write.role_before.min(role_after))
    }

    /// The caller's role where `record` is.
    fn role_at(&self, record: &Record) -> Option<Role> {
        match &record.realm {
            Some(realm) => self.role_in(realm),
            None if self.has_realms => None,
            None => self.role_in(&RealmId::workspace()),
        }
    }
}
