//! Which realm each record is in and who has a role there, worked out from the records alone.
//! The rules of `realms.toml` are spelled out here, and no realm id of the server is used.

use std::collections::BTreeMap;

use serde_json::Value;
use synclane_core::{RecordKey, Role};

use super::record::{Edit, Record, Records, parents};
use crate::simulation::users::User;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Realm {
    Workspace,
    Private(String),
    /// That of a list, with the serial number of the change that created the list.
    Shared(RecordKey, usize),
    Nowhere,
}

/// The workspace after one change, with all that follows from that change. The server logs a
/// cascade or a move record by record, but here it happens at once.
#[derive(Clone)]
pub(super) struct Access {
    pub(super) records: Records,
    /// A deleted record stays in its last realm.
    realms: BTreeMap<RecordKey, Realm>,
}

pub(super) static EMPTY: Access = Access {
    records: Records::new(),
    realms: BTreeMap::new(),
};

impl Access {
    /// The workspace once `key` has been written, or deleted if there is no `record`.
    pub(super) fn after(&self, key: &RecordKey, record: Option<&Record>, serial: usize) -> Self {
        let mut next = self.clone();
        let edit = record.cloned().map_or(Edit::Delete, Edit::Put);
        edit.apply(key, &mut next.records);
        if key.table == "lists" && record.is_some() && !self.records.contains_key(key) {
            (next.realms).insert(key.clone(), Realm::Shared(key.clone(), serial));
        }
        let found = Vec::from_iter(next.records.keys().map(|key| (key.clone(), next.find(key))));
        next.realms.extend(found);
        next
    }

    fn find(&self, key: &RecordKey) -> Realm {
        let Some(record) = self.records.get(key) else {
            return Realm::Nowhere;
        };
        match key.table.as_str() {
            "countries" | "lists" => self.realm_of(key).clone(),
            "drafts" => {
                text(record, "author_id").map_or(Realm::Nowhere, |it| Realm::Private(it.into()))
            }
            _ => (parents(key, record).next()).map_or(Realm::Nowhere, |parent| self.find(&parent)),
        }
    }

    pub(super) fn realm_of(&self, key: &RecordKey) -> &Realm {
        match key.table.as_str() {
            "countries" => &Realm::Workspace,
            _ => self.realms.get(key).unwrap_or(&Realm::Nowhere),
        }
    }

    pub(super) fn role(&self, user: User, realm: &Realm) -> Option<Role> {
        match realm {
            Realm::Workspace => Some(user.role),
            Realm::Private(name) => (name == user.name).then_some(Role::Owner),
            Realm::Nowhere => None,
            Realm::Shared(..) => (self.records.iter())
                .filter(|(key, _)| self.realm_of(key) == realm)
                .flat_map(|(key, record)| grants(key, record))
                .filter(|(name, _)| name.is_none_or(|name| name == user.name))
                .map(|(_, role)| role)
                .max(),
        }
    }

    pub(super) fn is_public(&self, realm: &Realm) -> bool {
        let (name, role) = ("a member with no grant", Role::Viewer);
        matches!(realm, Realm::Shared(..)) && self.role(User { name, role }, realm).is_some()
    }

    /// The user's role where the record is, or was when it was deleted.
    pub(super) fn role_at(&self, user: User, key: &RecordKey) -> Option<Role> {
        self.role(user, self.realm_of(key))
    }

    /// Whether `user` may leave `key` as `record`, or delete it. Their transaction has
    /// started the realms in `started`.
    pub(super) fn allows(
        &self,
        user: User,
        key: &RecordKey,
        record: Option<&Record>,
        started: &[Realm],
    ) -> bool {
        let before = self.records.get(key);
        if user.role == Role::Viewer {
            return false;
        } else if key.table == "countries" {
            return user.role == Role::Owner;
        } else if before.is_none() && (record.is_none() || key.table == "lists") {
            return true;
        }
        let next = self.after(key, record, 0);
        let to = next.realm_of(key);
        let from = before.map_or(to, |_| self.realm_of(key));
        let role_in = |realm| match started.contains(realm) {
            true => Some(Role::Owner),
            false => self.role(user, realm),
        };
        let role = role_in(from).min(role_in(to));
        let [had, has] = [before, record].map(|it| it.map_or(Vec::new(), |it| grants(key, it)));
        let changes_roles = had != has || (from != to && !has.is_empty());
        let names_user = |record: Option<&Record>, field| {
            record.and_then(|record| text(record, field)) == Some(user.name)
        };
        let needed = match (key.table.as_str(), before, record) {
            ("members", _, None) if names_user(before, "user_id") => return true,
            ("lists", _, None) => Role::Owner,
            ("comments", None, _) if !names_user(record, "created_by") => return false,
            ("comments", Some(old), Some(new))
                if old.get("created_by") != new.get("created_by") =>
            {
                return false;
            }
            ("comments", Some(_), _) if !names_user(before, "created_by") => Role::Owner,
            _ if changes_roles => Role::Owner,
            _ => Role::Editor,
        };
        role >= Some(needed)
    }
}

/// The roles that a record gives, each to a user or else to every member.
fn grants<'a>(key: &RecordKey, record: &'a Record) -> Vec<(Option<&'a str>, Role)> {
    let to = |field, role: Option<Role>| text(record, field).map(Some).zip(role);
    match key.table.as_str() {
        "lists" => {
            let is_public = record.get("is_public") == Some(&Value::Bool(true));
            let everyone = is_public.then_some((None, Role::Viewer));
            to("owner_id", Some(Role::Owner))
                .into_iter()
                .chain(everyone)
                .collect()
        }
        "members" => {
            let role = text(record, "role").and_then(|name| name.parse().ok());
            Vec::from_iter(to("user_id", role))
        }
        _ => Vec::new(),
    }
}

fn text<'a>(record: &'a Record, field: &str) -> Option<&'a str> {
    record.get(field)?.as_str()
}
