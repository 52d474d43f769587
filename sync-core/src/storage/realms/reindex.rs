use std::collections::{BTreeMap, HashMap};

use crate::model::access::Access;
use crate::schema::Home;
use crate::{Change, RealmId, RecordKey, Schema, UserId};

/// Puts the records of one workspace in realms anew, after the rules have changed. No version
/// is used up, and nothing is logged.
///
/// 1. Clear `left_realm` of every change, and set `realm` to [`realm_of_history`](Self::realm_of_history).
/// 2. For each of the [`passes`](Self::passes), give [`place`](Self::place) the latest change of
///    each key whose table is in that pass, and store its `realm`.
/// 3. Replace the workspace's [`Access`] entries and its generation with what
///    [`finish`](Self::finish) gives.
#[derive(Debug)]
pub struct Reindex<'a> {
    schema: &'a Schema,
    parents: HashMap<RecordKey, RealmId>,
    access: BTreeMap<(RealmId, Option<UserId>), Access>,
}

impl<'a> Reindex<'a> {
    /// Starts on one workspace.
    pub fn new(schema: &'a Schema) -> Self {
        Self {
            schema,
            parents: HashMap::new(),
            access: BTreeMap::new(),
        }
    }

    /// The realm of every superseded change. No user reads those, since devices scan again.
    pub fn realm_of_history(&self) -> Option<RealmId> {
        self.schema.has_realms().then(RealmId::nowhere)
    }

    /// The passes, in order. Parents are placed in an earlier one than their children. There
    /// are none if the schema has no realms.
    pub fn passes(&self) -> std::ops::Range<usize> {
        let tables = self.schema.tables().filter(|(_, t)| t.realm.is_some());
        0..(tables.map(|(name, _)| self.pass_of(name) + 1).max()).unwrap_or(0)
    }

    /// The pass for the records of `table`.
    pub fn pass_of(&self, table: &str) -> usize {
        self.schema.ancestors(table).skip(1).count()
    }

    /// The realm of a key's latest change.
    pub fn place(&mut self, change: &Change) -> RealmId {
        let (schema, table) = (self.schema, &change.table);
        let Some(payload) = change.live_payload() else {
            return match schema.has_realm(table) {
                true => RealmId::nowhere(),
                false => RealmId::workspace(),
            };
        };
        let realm = match schema.home(table, payload) {
            Home::Workspace => RealmId::workspace(),
            Home::Own => RealmId::found_at(change.version, &change.stamp.op_id),
            Home::User(user) => RealmId::of_user(&user),
            Home::Parent(parent) => (self.parents.get(&parent))
                .map_or_else(RealmId::nowhere, |realm| schema.inherit(table, realm)),
            Home::Unknown => RealmId::nowhere(),
        };
        if schema.passes_realm_on(table) {
            self.parents.insert(change.record_key(), realm.clone());
        }
        let grants = schema.grants(table, payload);
        for (user, role) in grants.into_iter().filter(|_| realm.is_shared()) {
            let new = Access {
                since: change.version,
                version: change.version,
                ..Access::new(realm.clone(), user.clone())
            };
            let entry = self.access.entry((realm.clone(), user)).or_insert(new);
            entry.count(role, 1);
        }
        realm
    }

    /// The workspace's entries, and a random number as its new generation.
    pub fn finish(self) -> (Vec<Access>, i64) {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        (
            self.access.into_values().collect(),
            (high ^ low).cast_signed(),
        )
    }
}
