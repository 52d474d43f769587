//! The fields of a record that access rules read.

use std::iter::successors;

use synclane_core::{Fields, Payload, RealmRule, RecordKey, Result, Schema};

/// The fields that decide the realm, the grants and the author of a record of `table`. Each
/// comes with the key of the schema that names it.
pub(crate) fn of<'a>(schema: &'a Schema, table: &str) -> Vec<(&'static str, &'a String)> {
    let Some(table) = schema.table(table) else {
        return Vec::new();
    };
    let realm = match &table.realm {
        Some(RealmRule::Parent(field) | RealmRule::User(field)) => Some(("realm", field)),
        _ => None,
    };
    let grants = (table.grants.iter())
        .flat_map(|grant| [&grant.user, &grant.members_if, &grant.role_field])
        .flatten()
        .map(|field| ("grants", field));
    let author = table.author.iter().map(|field| ("author", field));
    realm.into_iter().chain(grants).chain(author).collect()
}

/// Those fields of `after` that mean something else to the rules than they do in `before`.
/// `None` if there are none.
pub(crate) fn changed(
    schema: &Schema,
    table: &str,
    before: &Payload,
    after: &Payload,
) -> Result<Option<Payload>> {
    let names = of(schema, table);
    if names.is_empty() {
        return Ok(None);
    }
    let (before, mut after) = (Fields::of(before)?, Fields::of(after)?);
    let differs = |name: &&String| meaning(before.get(name)) != meaning(after.get(name));
    let changed = Vec::from_iter(names.into_iter().map(|(_, name)| name).filter(differs));
    after.retain(|name| changed.iter().any(|field| *field == name));
    (!changed.is_empty())
        .then(|| after.to_payload())
        .transpose()
}

/// The records that `payload` refers to in the table from which it takes its realm.
pub(crate) fn realm_parents(schema: &Schema, table: &str, payload: &Payload) -> Vec<RecordKey> {
    let Some(parent_table) = parent_table(schema, table) else {
        return Vec::new();
    };
    let mut parents = schema.parents(table, payload);
    parents.retain(|parent| parent.table == parent_table);
    parents
}

/// How many ancestors a record of `table` takes its realm through.
pub(crate) fn depth(schema: &Schema, table: &str) -> usize {
    successors(parent_table(schema, table), |t| parent_table(schema, t)).count()
}

fn parent_table<'a>(schema: &'a Schema, table: &str) -> Option<&'a str> {
    let table = schema.table(table)?;
    match &table.realm {
        Some(RealmRule::Parent(field)) => table.references.get(field).map(String::as_str),
        _ => None,
    }
}

/// What a field says to a rule.
#[derive(PartialEq)]
enum Meaning {
    Nothing,
    True,
    /// A key, a user or a role. An integer stands for its digits.
    Name(String),
}

fn meaning(json: Option<&str>) -> Meaning {
    let is_integer =
        |json: &str| (json.trim_start_matches('-').bytes()).all(|c| c.is_ascii_digit());
    match json {
        Some("true") => Meaning::True,
        Some(json) if is_integer(json) => Meaning::Name(json.into()),
        Some(json) => serde_json::from_str(json).map_or(Meaning::Nothing, Meaning::Name),
        None => Meaning::Nothing,
    }
}
