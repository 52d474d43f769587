//! Who may see what, worked out from the records alone.
//!
//! The rules of `realms.toml` are written out here, so that the suite does not rely on the code
//! that it tests. The model is told only which writes applied.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value};
use synclane_core::{Operation, OperationKind, RealmRule, RecordKey, Role, Schema};

use super::users::{MEMBERS, User};

pub(super) type Fields = Map<String, Value>;
pub(super) type Words = BTreeSet<String>;

/// The fields that refer to other records, with the tables of those.
const REFERENCES: [(&str, &str); 4] = [
    ("list_id", "lists"),
    ("todo_id", "todos"),
    ("channel_id", "channels"),
    ("blocker_id", "todos"),
];

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Realm {
    Workspace,
    /// The one that the write with this mark started.
    Shared(String),
    Private(String),
    #[default]
    Nowhere,
}

#[derive(Clone, Default)]
struct Entry {
    /// None once it is deleted.
    fields: Option<Fields>,
    realm: Realm,
    /// The mark of the write that created it.
    created_by: String,
    /// What its latest change may say: its key, fields, stamp, author and group.
    words: Words,
}

#[derive(Clone, Default)]
pub(super) struct Model {
    /// Whether the realms are switched off, so that every member reads everything.
    is_open: bool,
    /// The field that names whose a draft is.
    draft_field: String,
    entries: BTreeMap<RecordKey, Entry>,
    roles: BTreeMap<(Realm, User), Role>,
    /// For each user and record, the words of the states that it had while they could read it.
    seen: BTreeMap<(User, RecordKey), Words>,
}

impl Model {
    /// Takes in the writes of one transaction, or a single write, which `author` made.
    pub(super) fn apply(&mut self, author: User, unit: &[&Operation]) {
        // A transaction has no "before the grant": who gains a realm in it may see all its steps.
        let mut steps = Vec::new();
        for op in unit {
            if op.group.is_some() {
                steps.push(self.entries.clone());
            }
            match op.kind {
                OperationKind::Delete => self.delete(author, op),
                _ => self.write(author, op),
            }
        }
        for (key, entry) in steps.iter().flatten() {
            self.show(key, entry);
        }
    }

    /// Takes in the two things in which the cases vary the rules.
    pub(super) fn set_rules(&mut self, schema: &Schema) {
        self.is_open = !schema.has_realms();
        if let Some(Some(RealmRule::User(field))) = schema.table("drafts").map(|t| &t.realm) {
            self.draft_field.clone_from(field);
        }
        self.settle("");
    }

    /// The role that `user` has in the realm of the record `key`.
    pub(super) fn role(&self, user: User, key: &RecordKey) -> Option<Role> {
        self.role_in(user, &self.entries.get(key)?.realm)
    }

    pub(super) fn live(&self, key: &RecordKey) -> Option<&Fields> {
        self.entries.get(key)?.fields.as_ref()
    }

    /// What a device of `user` holds, if it has subscribed to these channels.
    pub(super) fn view(
        &self,
        user: User,
        subscribed: &BTreeSet<RecordKey>,
    ) -> BTreeMap<RecordKey, Fields> {
        let held = self.entries.iter().filter_map(|(key, entry)| {
            let fields = entry.fields.as_ref()?;
            self.role_in(user, &entry.realm)?;
            let is_wanted = key.table != "messages"
                || self.is_open
                || references(fields).any(|channel| subscribed.contains(&channel));
            is_wanted.then(|| (key.clone(), fields.clone()))
        });
        held.collect()
    }

    /// The words that `user` may be sent now. Of a record that they have lost, that is only the
    /// key, which its eviction has to name.
    pub(super) fn allowed_words(&self, user: User) -> Words {
        let mut allowed = Words::from([user.to_owned()]);
        for ((_, key), words) in self.seen.iter().filter(|((who, _), _)| *who == user) {
            allowed.insert(key.key.clone());
            if self.role(user, key).is_some() {
                allowed.extend(words.iter().cloned());
            }
        }
        allowed
    }

    fn write(&mut self, author: User, op: &Operation) {
        let (key, mark) = (op.record_key(), op.stamp.device.as_str());
        let entry = self.entries.entry(key.clone()).or_default();
        if entry.fields.is_none() {
            entry.created_by = mark.into();
        }
        let kept = entry.fields.take();
        let mut fields = kept
            .filter(|_| op.kind == OperationKind::Patch)
            .unwrap_or_default();
        fields.extend(fields_of(op));
        let text = format!(
            "{} {mark} {author} {}",
            key.key,
            Value::from(fields.clone())
        );
        (entry.fields, entry.words) = (Some(fields), words(&text));
        if op.table == "comments" {
            // Nothing depends on a comment, and some cases write very many.
            self.place(&key, mark);
            self.show_current(&key);
        } else {
            self.settle(mark);
        }
    }

    fn delete(&mut self, author: User, op: &Operation) {
        let mark = op.stamp.device.as_str();
        let mut doomed = vec![op.record_key()];
        while let Some(key) = doomed.pop() {
            let is_child = |fields: &Fields| references(fields).any(|parent| parent == key);
            let entry = self.entries.entry(key.clone()).or_default();
            (entry.fields, entry.words) = (None, words(&format!("{} {mark} {author}", key.key)));
            self.show_current(&key);
            let children = (self.entries.iter())
                .filter(|(_, entry)| entry.fields.as_ref().is_some_and(is_child));
            doomed.extend(children.map(|(child, _)| child.clone()));
        }
        self.settle(mark);
    }

    /// Works out every realm and role anew, after the write with this mark.
    fn settle(&mut self, mark: &str) {
        let keys = Vec::from_iter(self.entries.keys().cloned());
        keys.iter().for_each(|key| self.place(key, mark));
        self.roles.clear();
        for (key, entry) in &self.entries {
            for user in MEMBERS {
                let given = (entry.fields.as_ref()).and_then(|f| role_given(&key.table, f, user));
                if let Some(given) = given {
                    let role = self
                        .roles
                        .entry((entry.realm.clone(), user))
                        .or_insert(given);
                    *role = given.max(*role);
                }
            }
        }
        for key in &keys {
            match self.live(key) {
                Some(_) => self.show_current(key),
                // A member may learn that a key of their realm was once taken, but no more.
                None => {
                    let realm = self.entries[key].realm.clone();
                    self.show(
                        key,
                        &Entry {
                            realm,
                            ..Entry::default()
                        },
                    );
                }
            }
        }
    }

    /// A deleted record stays in the realm where it was.
    fn place(&mut self, key: &RecordKey, mark: &str) {
        let realm = self.realm_of(key);
        if let (Some(realm), Some(entry)) = (realm, self.entries.get_mut(key))
            && entry.realm != realm
        {
            entry.realm = realm;
            entry.words.insert(mark.into());
        }
    }

    /// The realm of a live record.
    fn realm_of(&self, key: &RecordKey) -> Option<Realm> {
        let fields = self.live(key)?;
        let realm = match key.table.as_str() {
            _ if self.is_open => Some(Realm::Workspace),
            "notices" | "countries" | "prices" | "posts" => Some(Realm::Workspace),
            "lists" | "channels" => Some(Realm::Shared(self.entries[key].created_by.clone())),
            "drafts" => text(fields, &self.draft_field).map(|user| Realm::Private(user.into())),
            _ => (references(fields).next()).and_then(|parent| self.realm_of(&parent)),
        };
        Some(realm.unwrap_or(Realm::Nowhere))
    }

    fn role_in(&self, user: User, realm: &Realm) -> Option<Role> {
        match realm {
            Realm::Workspace => Some(Role::Viewer),
            Realm::Shared(_) => self.roles.get(&(realm.clone(), user)).copied(),
            Realm::Private(owner) => (owner == user).then_some(Role::Owner),
            Realm::Nowhere => None,
        }
    }

    fn show_current(&mut self, key: &RecordKey) {
        self.show(key, &self.entries[key].clone());
    }

    /// Notes that the readers of its realm may have seen this state of `key`.
    fn show(&mut self, key: &RecordKey, entry: &Entry) {
        for user in MEMBERS {
            if self.role_in(user, &entry.realm).is_some() {
                let seen = self.seen.entry((user, key.clone())).or_default();
                seen.extend(entry.words.iter().cloned());
            }
        }
    }
}

/// The role that a record of `table` gives to `user`.
fn role_given(table: &str, fields: &Fields, user: User) -> Option<Role> {
    let is_named = |field| text(fields, field) == Some(user);
    match (table, text(fields, "role")) {
        ("lists" | "channels", _) if is_named("owner_id") => Some(Role::Owner),
        ("lists", _) if fields.get("is_public") == Some(&Value::Bool(true)) => Some(Role::Viewer),
        _ if !is_named("user_id") => None,
        ("list_members" | "channel_members", Some(role)) => role.parse().ok(),
        ("assignees", Some("lead")) => Some(Role::Owner),
        ("assignees", Some("member")) => Some(Role::Editor),
        _ => None,
    }
}

/// The records that these fields refer to. The parent that gives the realm comes first.
fn references(fields: &Fields) -> impl Iterator<Item = RecordKey> {
    let named = |(field, table): (&str, &str)| Some(RecordKey::new(table, text(fields, field)?));
    REFERENCES.into_iter().filter_map(named)
}

fn text<'a>(fields: &'a Fields, name: &str) -> Option<&'a str> {
    fields.get(name)?.as_str()
}

pub(super) fn fields_of(op: &Operation) -> Fields {
    let decoded = op.payload.as_ref().and_then(|json| json.decode().ok());
    decoded.unwrap_or_default()
}

pub(super) fn words(text: &str) -> Words {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.map(String::from).collect()
}
