//! Keeps the index of grants in step with the records, while a batch is being judged.

use std::collections::{BTreeSet, HashMap};

use crate::merge::Record;
use crate::model::access::{Access, Standing};
use crate::{RealmId, RecordKey, Schema, UserId};

type Grantee = (RealmId, Option<UserId>);

pub(super) struct Grants {
    entries: HashMap<Grantee, Access>,
    /// The entries that the current unit has touched: each as it was before, and the last
    /// record that touched it.
    touched: HashMap<Grantee, (Access, RecordKey)>,
    /// Those whose grantee started the realm in the current unit.
    founders: Vec<Grantee>,
    changed: BTreeSet<Grantee>,
}

impl Grants {
    pub(super) fn new(loaded: Vec<Access>) -> Self {
        let keyed = |entry: Access| ((entry.realm.clone(), entry.user.clone()), entry);
        Self {
            entries: loaded.into_iter().map(keyed).collect(),
            touched: HashMap::new(),
            founders: Vec::new(),
            changed: BTreeSet::new(),
        }
    }

    pub(super) fn standing(&self, realm: &RealmId, user: &UserId) -> Standing {
        let grantees = [Some(user.clone()), None].map(|user| (realm.main_part(), user));
        let entries = grantees.iter().filter_map(|key| self.entries.get(key));
        entries.fold(Standing::default(), Standing::with)
    }

    /// Whoever starts a realm reads it from its first change, if the same unit gives them a role.
    pub(super) fn note_founder(&mut self, realm: RealmId, user: UserId) {
        self.founders.push((realm, Some(user)));
    }

    /// Counts the grants of `after` in place of those of `before`.
    pub(super) fn replace(
        &mut self,
        schema: &Schema,
        key: &RecordKey,
        before: Option<&Record>,
        after: &Record,
    ) {
        for (record, difference) in [(before, -1), (Some(after), 1)] {
            let Some(Record {
                payload: Some(payload),
                realm: Some(realm),
                ..
            }) = record
            else {
                continue;
            };
            let grants = schema.grants(&key.table, payload);
            for (user, role) in grants.into_iter().filter(|_| realm.is_shared()) {
                let grantee = (realm.clone(), user.clone());
                let none = || Access::new(realm.clone(), user);
                let entry = self.entries.entry(grantee.clone()).or_insert_with(none);
                let first_touch = || (entry.clone(), key.clone());
                let (_, last) = self.touched.entry(grantee).or_insert_with(first_touch);
                last.clone_from(key);
                entry.count(role, difference);
            }
        }
    }

    /// Ends a unit that commits, whose `records` have their final versions. Only its net effect
    /// counts, so a grant that it replaced by another is no break in access.
    pub(super) fn commit(&mut self, records: &HashMap<RecordKey, Record>) {
        let founders = BTreeSet::from_iter(self.founders.drain(..));
        for (grantee, (before, key)) in self.touched.drain() {
            let (Some(entry), Some(record)) = (self.entries.get_mut(&grantee), records.get(&key))
            else {
                continue;
            };
            if entry.role() != before.role() {
                entry.version = record.version;
            }
            if entry.role().is_some() != before.role().is_some() {
                let start = entry
                    .realm
                    .first_version()
                    .filter(|_| founders.contains(&grantee));
                entry.since = start.unwrap_or(record.version);
            }
            if *entry != before {
                self.changed.insert(grantee);
            }
        }
    }

    pub(super) fn roll_back(&mut self) {
        self.founders.clear();
        let before = self.touched.drain().map(|(key, (entry, _))| (key, entry));
        self.entries.extend(before);
    }

    pub(super) fn into_changed(mut self) -> Vec<Access> {
        let changed = self.changed.iter();
        changed.filter_map(|key| self.entries.remove(key)).collect()
    }
}
