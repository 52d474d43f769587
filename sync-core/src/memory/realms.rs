//! The indexes and look-ups that realms need.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::merge::Record;
use crate::storage::{Access, AccessWanted, LogRange, Logged, RealmLookups};
use crate::{Change, RealmId, RecordKey, Result, UserId, Version};

#[derive(Clone, Debug, Default)]
pub(super) struct RealmIndex {
    pub(super) generation: i64,
    /// The changes that are in each realm, or left it.
    versions: HashMap<RealmId, BTreeSet<Version>>,
    access: HashMap<RealmId, BTreeMap<Option<UserId>, Access>>,
    by_user: HashMap<Option<UserId>, BTreeSet<(Version, RealmId)>>,
}

impl RealmIndex {
    pub(super) fn new<'a>(
        log: impl Iterator<Item = &'a Change>,
        (access, generation): (Vec<Access>, i64),
    ) -> Self {
        let mut index = Self {
            generation,
            ..Self::default()
        };
        log.for_each(|change| index.add_change(change));
        access.into_iter().for_each(|entry| index.set_access(entry));
        index
    }

    pub(super) fn add_change(&mut self, change: &Change) {
        for realm in change.realm.iter().chain(&change.left_realm) {
            self.versions
                .entry(realm.clone())
                .or_default()
                .insert(change.version);
        }
    }

    pub(super) fn set_access(&mut self, entry: Access) {
        let of_user = self.by_user.entry(entry.user.clone()).or_default();
        let place = (entry.version, entry.realm.clone());
        let of_realm = self.access.entry(entry.realm.clone()).or_default();
        if let Some(old) = of_realm.insert(entry.user.clone(), entry) {
            of_user.remove(&(old.version, old.realm));
        }
        of_user.insert(place);
    }

    pub(super) fn access(&self, wanted: &AccessWanted) -> Vec<Access> {
        let is_wanted = |entry: &&Access| match (&wanted.users, &entry.user) {
            (Some(users), Some(user)) => users.contains(user),
            _ => true,
        };
        let realms = wanted.realms.iter().filter_map(|id| self.access.get(id));
        realms
            .flat_map(BTreeMap::values)
            .filter(is_wanted)
            .cloned()
            .collect()
    }

    /// Drops the changes that are no longer in `log`, and the lost roles up to `horizon`.
    pub(super) fn compact(&mut self, horizon: Version, log: &BTreeMap<Version, Change>) {
        let entries = self.access.values().flat_map(BTreeMap::values);
        let kept = entries.filter(|entry| entry.role().is_some() || entry.version > horizon);
        *self = Self::new(log.values(), (kept.cloned().collect(), self.generation));
    }
}

pub(super) struct Lookups<'a> {
    pub(super) log: &'a BTreeMap<Version, Change>,
    pub(super) records: &'a HashMap<RecordKey, Record>,
    pub(super) index: &'a RealmIndex,
}

impl RealmLookups for Lookups<'_> {
    async fn log(&mut self, range: &LogRange<'_>) -> Result<Vec<Logged>> {
        let span = range.after.next()..=range.until;
        let versions: Box<dyn Iterator<Item = &Version>> = match range.realms {
            None => Box::new(self.log.range(span).map(|(version, _)| version)),
            Some(realms) => {
                let sets = realms.iter().filter_map(|id| self.index.versions.get(id));
                Box::new(
                    BTreeSet::from_iter(sets.flat_map(|set| set.range(span.clone()))).into_iter(),
                )
            }
        };
        let found = versions.filter_map(|version| {
            let change = self.log.get(version)?.clone();
            let record = self.records.get(&change.record_key())?;
            match record.version == *version {
                true => Some(Logged::latest(change)),
                false if range.latest_only && change.left_realm.is_none() => None,
                false => Some(Logged::superseded(change, record.realm.clone())),
            }
        });
        Ok(found.take(range.count).collect())
    }

    async fn access(&mut self, wanted: &AccessWanted) -> Result<Vec<Access>> {
        Ok(self.index.access(wanted))
    }

    async fn access_of_user(
        &mut self,
        user: &UserId,
        after: Version,
        until: Version,
        limit: usize,
    ) -> Result<Vec<Access>> {
        let span = (after.next(), RealmId::from(""))..(until.next(), RealmId::from(""));
        let mut found = Vec::new();
        for user in [Some(user.clone()), None] {
            let places = self.index.by_user.get(&user).into_iter();
            let realms = places.flat_map(|set| set.range(span.clone()));
            found.extend(realms.filter_map(|(_, id)| self.index.access.get(id)?.get(&user)));
        }
        found.sort_by_key(|entry| entry.version);
        Ok(found.into_iter().take(limit).cloned().collect())
    }
}
