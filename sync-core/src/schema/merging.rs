//! Fields whose concurrent edits are merged, and what else a table says to devices alone.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::{Hook, RealmRule, Schema, Table, invalid, wrong_key};
use crate::model::delta::{count_of, elements_of, wrong_type};
use crate::{Delta, Fields, Operation, Patch, Payload, Result};

/// How concurrent edits of a field are merged. Without one, a conflict policy picks one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MergeKind {
    /// A number. Everyone's increments add up exactly.
    Counter,
    /// An array of distinct values. Everyone's additions and removals hold.
    Set,
    /// An object, which merges member by member, to any depth.
    Object,
    /// A string. Edits to different words both hold.
    Text,
    /// Any value, which [a function of the application's](Table::with_merge_function) merges.
    Custom,
}

/// What a [merge function](Table::with_merge_function) sees. A value is none if the field is absent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MergeInput {
    /// The value that this device edited.
    pub base: Option<Payload>,
    /// The value that it wrote.
    pub mine: Option<Payload>,
    /// The value that the server has now.
    pub theirs: Option<Payload>,
}

impl MergeInput {
    /// An input from its parts, for testing a merge function.
    pub fn new(base: Option<Payload>, mine: Option<Payload>, theirs: Option<Payload>) -> Self {
        Self { base, mine, theirs }
    }
}

impl MergeKind {
    fn check(self, field: &str, value: &str) -> Result<()> {
        match self {
            _ if value == "null" => Ok(()),
            Self::Counter => count_of(field, Some(value)).map(drop),
            Self::Set => elements_of(field, Some(value)).map(drop),
            Self::Object if !value.starts_with('{') => {
                Err(wrong_type(field, "an object", "an object"))
            }
            Self::Text if !value.starts_with('"') => Err(wrong_type(field, "a text", "a string")),
            _ => Ok(()),
        }
    }
}

/// Refuses `fields` if one of them has a value of the wrong type for its [`MergeKind`].
pub fn check_kinds(table: &Table, fields: &Payload) -> Result<()> {
    let fields = Fields::of(fields)?;
    table.merge.iter().try_for_each(|(name, kind)| {
        (fields.get(name)).map_or(Ok(()), |value| kind.check(name, value))
    })
}

/// Turns the counters and sets that `patch` sets into differences from those of `shown`. A value
/// stays plain if it is `null`, or replaces one of the wrong type.
pub fn to_deltas(table: &Table, shown: &Payload, mut patch: Patch) -> Result<Patch> {
    let Some(plain) = patch.set.take() else {
        return Ok(patch);
    };
    let (shown, mut set) = (Fields::of(shown)?, Fields::of(&plain)?);
    for (name, kind) in &table.merge {
        let (before, after) = (
            shown.get(name),
            set.get(name).filter(|json| *json != "null"),
        );
        let delta = match kind {
            _ if after.is_none() || patch.deltas.contains_key(name) => continue,
            _ if before.is_some_and(|json| kind.check(name, json).is_err()) => continue,
            MergeKind::Counter => {
                Delta::between_counts(name, count_of(name, before)?, count_of(name, after)?)?
            }
            MergeKind::Set => {
                Delta::between_sets(&elements_of(name, before)?, &elements_of(name, after)?)?
            }
            _ => continue,
        };
        // Zero, or an empty set, where there was no value.
        let is_new = before.is_none_or(|json| json == "null");
        let start = is_new.then(|| match kind {
            MergeKind::Counter => Payload::parse("0").map(Delta::counter),
            _ => Ok(Delta::default()),
        });
        let delta = delta.map(Ok).or(start).transpose()?;
        patch
            .deltas
            .extend(delta.map(|delta| (name.clone(), delta)));
        set.retain(|other| other != name);
    }
    patch.set = Some(set.to_payload()?);
    Ok(patch)
}

/// Runs the merge function of `field`, if it has one.
pub fn run_function(
    table: &Table,
    field: &str,
    input: &MergeInput,
) -> Option<Result<Payload, String>> {
    (table.merge_functions.get(field)).map(|Hook(merge)| merge(input))
}

impl Table {
    /// Whether `field` says where a record belongs or who may use it. The server must see such
    /// a value before it loads anything, and half of one edit with half of another names nobody.
    fn places_by(&self, field: &str) -> bool {
        let of_grants = (self.grants.iter())
            .flat_map(|grant| [&grant.user, &grant.members_if, &grant.role_field]);
        self.references.contains_key(field)
            || matches!(&self.realm, Some(RealmRule::User(name)) if name == field)
            || (of_grants.chain([&self.author]).flatten()).any(|name| name == field)
    }
}

impl Schema {
    /// Refuses an operation for a table that never syncs, and deltas that the table cannot take.
    pub(crate) fn check_sent(&self, op: &Operation) -> Result<()> {
        self.check_table(&op.table)?;
        let Some(table) = self.table(&op.table) else {
            return Ok(());
        };
        if table.local {
            return Err(invalid(format!(
                "the table {} is local to each device",
                op.table
            )));
        }
        match op.deltas.keys().find(|field| table.places_by(field)) {
            Some(field) => Err(invalid(format!(
                "the field {field:?} holds a reference, a user or a role, and takes no delta"
            ))),
            None => Ok(()),
        }
    }

    /// Checks the keys `merge`, `search` and `local`.
    pub(super) fn check_device_keys(&self) -> Result<()> {
        let mut searched = HashSet::new();
        for (name, table) in self.tables() {
            let is_local = |parent: &&String| self.table(parent).is_some_and(|table| table.local);
            let is_synced = !table.references.is_empty()
                || !table.merge.is_empty()
                || table.has_access_rules()
                || table.postgres.is_some();
            let (key, fault) = if let Some(field) = table.merge.keys().find(|f| table.places_by(f))
            {
                (
                    "merge",
                    format!("names {field:?}, which holds a reference, a user or a role"),
                )
            } else if table.local && is_synced {
                (
                    "local",
                    "rules out references, merging, access rules and Postgres".into(),
                )
            } else if let Some(parent) = table.references.values().find(is_local) {
                ("references", format!("names the local table {parent}"))
            } else if !table.search.is_empty() && !searched.insert(name.to_lowercase()) {
                (
                    "search",
                    "clashes with that of a table whose name differs only in case".into(),
                )
            } else {
                continue;
            };
            return Err(wrong_key(name, key, fault));
        }
        Ok(())
    }
}
