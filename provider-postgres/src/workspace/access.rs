//! The entries of the table `access` that a transaction has loaded or changed.

use std::collections::{HashMap, HashSet};

use synclane_core::storage::{Access, AccessWanted};
use synclane_core::{RealmId, Result, UserId};

use super::LockedWorkspace;
use crate::batch::Batch;
use crate::realms::{AccessKey, Lookups};
use crate::rows::EVERY_MEMBER;

#[derive(Default)]
pub(super) struct LoadedAccess {
    /// The present state of each entry that was loaded or written, by realm and user.
    entries: HashMap<RealmId, HashMap<Option<UserId>, Access>>,
    /// The [`AccessKey`]s that have been looked up.
    looked_up: HashSet<(String, Option<String>)>,
    /// The entries that have not been sent to Postgres yet.
    staged: HashMap<(RealmId, Option<UserId>), Access>,
}

impl LoadedAccess {
    /// The entries that `wanted` names, which must have been loaded.
    pub(super) fn entries(&self, wanted: &AccessWanted) -> Vec<&Access> {
        let realms = wanted.realms.iter().filter_map(|id| self.entries.get(id));
        let Some(users) = &wanted.users else {
            return realms.flat_map(HashMap::values).collect();
        };
        let users = Vec::from_iter(users.iter().cloned().map(Some).chain([None]));
        realms
            .flat_map(|realm| users.iter().filter_map(|user| realm.get(user)))
            .collect()
    }

    pub(super) fn stage(&mut self, entry: Access) {
        let realm = self.entries.entry(entry.realm.clone()).or_default();
        realm.insert(entry.user.clone(), entry.clone());
        (self.staged).insert((entry.realm.clone(), entry.user.clone()), entry);
    }

    /// Takes the staged entries, as the JSON that the SQL function `store_access` reads.
    pub(super) fn take_staged(&mut self) -> Option<String> {
        let staged = Vec::from_iter(std::mem::take(&mut self.staged).into_values());
        (!staged.is_empty()).then(|| serde_json::json!(staged).to_string())
    }
}

impl LockedWorkspace<'_> {
    /// Loads each caller's roles in the realms of the records that their push names. Pushes
    /// that share a transaction would otherwise take a round trip each for that.
    pub(crate) async fn preload_roles(&mut self, batches: &[Batch<'_>]) -> Result<()> {
        if batches.len() < 2 || !self.rules.rules.schema.has_realms() {
            return Ok(());
        }
        let mut pairs = Vec::new();
        for batch in batches {
            let user = batch.planner.request().user.as_ref();
            for key in batch.keys() {
                let realm = self.record(key).and_then(|record| record.realm.as_ref());
                pairs.extend(realm.map(|realm| (realm.main_part(), user)));
            }
        }
        let mut keys = Vec::new();
        for (realm, user) in &pairs {
            keys.push((realm.as_str(), Some(EVERY_MEMBER)));
            keys.extend(user.map(|user| (realm.as_str(), Some(user.as_str()))));
        }
        self.load_access(keys).await
    }

    /// Loads those of `keys` that have not been looked up yet.
    pub(super) async fn load_access(&mut self, mut keys: Vec<AccessKey<'_>>) -> Result<()> {
        let looked_up = &mut self.access.looked_up;
        keys.retain(|&(realm, user)| looked_up.insert((realm.into(), user.map(Into::into))));
        let mut lookups = Lookups {
            backend: self.backend,
            conn: self.conn,
            id: self.id,
        };
        for entry in lookups.load_access(&keys).await? {
            // An entry that is in memory already may have been changed there.
            let realm = self.access.entries.entry(entry.realm.clone()).or_default();
            realm.entry(entry.user.clone()).or_insert(entry);
        }
        Ok(())
    }
}
