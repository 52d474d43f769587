//! Checks that a settled replica holds what its user may read and has subscribed to, and has
//! nothing left of the rest (P18).

use std::collections::BTreeSet;

use synclane_client::{Entry, EntryState};
use synclane_core::RecordKey;

use super::access::Realm;
use super::record::{Edit, key_of, show};
use super::sight::{Rights, Sight, is_open};
use super::state::{Oracle, Subscribed};
use crate::simulation::users::User;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    pub(super) fn audit_records(
        &self,
        device: usize,
        user: User,
        sight: &Sight,
        rights: &Rights,
    ) -> Checked {
        for (list, due) in &self.devices[device].subscriptions {
            let is = rights.subscribed.contains(list);
            require!(
                HoldsWhatItMay,
                *due == Subscribed::Perhaps || is == (*due == Subscribed::Yes),
                "d{device} says {is} to being subscribed to {list}"
            );
        }
        let access = self.history.now.access_at(self.history.head());
        let is_wanted = |key: &RecordKey| match access.realm_of(key) {
            Realm::Shared(list, _) if self.is_on_demand(key) => rights.subscribed.contains(list),
            _ => true,
        };
        for key in BTreeSet::from_iter(access.records.keys().chain(sight.records.keys())) {
            let (role, shown) = (access.role_at(user, key), sight.records.get(key));
            let due = (access.records.get(key)).filter(|_| role.is_some() && is_wanted(key));
            require!(
                HoldsWhatItMay,
                shown == due,
                "d{device} shows {key} as {}, and should show {}: {} is {role:?} in {:?}",
                show(shown),
                show(due),
                user.name,
                access.realm_of(key)
            );
        }
        for (key, told) in &rights.permissions {
            let can_edit = access.allows(user, key, access.records.get(key), &[]);
            let due = (can_edit, access.allows(user, key, None, &[]));
            require!(
                HoldsWhatItMay,
                (told.can_edit, told.can_delete) == due && told.role == access.role_at(user, key),
                "d{device} has {told:?} for {key}, where {} is {:?}",
                user.name,
                access.role_at(user, key)
            );
        }
        Ok(())
    }

    /// Notes the entries that an eviction must empty: those that are confirmed, with all of
    /// their transaction, while the device has their record.
    pub(super) fn note_erasable(&mut self, device: usize, sight: &Sight) {
        let erasable = &mut self.devices[device].erasable;
        for entry in &sight.entries {
            let mut unit = sight.unit_of(entry);
            let key = key_of(entry);
            if entry.state != EntryState::Confirmed || unit.any(|it| is_open(it.state)) {
                erasable.remove(&entry.id);
            } else if sight.records.contains_key(&key) && !sight.is_writing(&key) {
                erasable.insert(entry.id);
            }
        }
    }

    /// No such entry keeps the values of a record that has left the user's sight.
    pub(super) fn audit_history(&self, device: usize, user: User, sight: &Sight) -> Checked {
        // Healing opens entries again.
        if self.history.was_cut() {
            return Ok(());
        }
        let (now, head) = (&self.history.now, self.history.head());
        let access = now.access_at(head);
        for entry in
            (sight.entries.iter()).filter(|it| self.devices[device].erasable.contains(&it.id))
        {
            let Some(logged) = now.find(&entry.op_id).filter(|it| it.record.is_some()) else {
                continue;
            };
            // What is created under the key after a delete is another record.
            let mut later = now
                .changes_of(&logged.key)
                .filter(|it| it.serial > logged.serial);
            let deleted_at = later
                .find(|it| it.record.is_none())
                .map(|it| it.change.version);
            let realm_at = |version| now.access_at(version).realm_of(&logged.key);
            let realm = realm_at(deleted_at.unwrap_or(head));
            let may_have_moved_unseen = self.is_on_demand(&logged.key)
                && (logged.change.version.get()..=head.get())
                    .any(|at| realm_at(at.into()) != realm);
            if may_have_moved_unseen || deleted_at.is_some_and(|version| version <= now.horizon) {
                continue;
            }
            require!(
                HoldsWhatItMay,
                is_emptied(entry)
                    || access.role(user, realm).is_some()
                    || access.role_at(user, &logged.key).is_some(),
                "#{} of d{device} still says {}, though {} may not read {}",
                entry.id,
                Edit::of(entry),
                user.name,
                logged.key
            );
        }
        Ok(())
    }

    /// Whether an eviction may have emptied the entry. Its user must have lacked a role in a realm
    /// that the record had been in, unless the device could not learn where the record went.
    /// Compaction hides that. So does a change between a public role and one's own, which the
    /// server treats as a new grant.
    pub(super) fn was_evicted(&self, device: usize, entry: &Entry) -> bool {
        let (Some(user), key) = (
            self.user_of(device).filter(|_| is_emptied(entry)),
            key_of(entry),
        ) else {
            return false;
        };
        let mut may_be_hidden = self.history.timelines().any(|it| !it.horizon.is_zero());
        let log = self.history.timelines().flat_map(|it| &it.log);
        let mut realms = Vec::new();
        log.filter_map(|it| it.access.as_deref()).any(|access| {
            let realm = access
                .records
                .contains_key(&key)
                .then(|| access.realm_of(&key));
            realms.extend(realm.filter(|realm| !realms.contains(realm)));
            let has_left = realms.iter().any(|earlier| Some(*earlier) != realm);
            may_be_hidden |= realms.iter().any(|realm| access.is_public(realm));
            (may_be_hidden && has_left)
                || realms
                    .iter()
                    .any(|realm| access.role(user, realm).is_none())
        })
    }

    fn is_on_demand(&self, key: &RecordKey) -> bool {
        self.realms.is_some_and(|realms| realms.on_demand)
            && matches!(key.table.as_str(), "todos" | "comments")
    }
}

fn is_emptied(entry: &Entry) -> bool {
    Edit::of(entry).fields().next().is_none() && entry.theirs.is_none()
}
