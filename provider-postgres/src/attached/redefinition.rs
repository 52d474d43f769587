//! Checks changes to the stored definition of an attached table. Every process uses the stored
//! one, so a process that starts with an outdated or mistaken schema must not loosen it.

use synclane_core::{PostgresTable, Result};

use super::relation::{Relation, shows};
use crate::backend::Backend;
use crate::error::invalid;

/// Whether `new` takes its records from other rows than `old` did.
pub(super) fn is_moved(old: &PostgresTable, new: &PostgresTable) -> bool {
    (&old.table, &old.key, &old.workspace) != (&new.table, &new.key, &new.workspace)
}

/// Refuses a definition that moves the table, or gives devices more than `old` did.
pub(super) fn check(
    backend: &Backend,
    name: &str,
    old: &PostgresTable,
    new: &Relation,
) -> Result<()> {
    let Some(change) = unsafe_change(old, new) else {
        return Ok(());
    };
    let json = serde_json::json!(new.definition)
        .to_string()
        .replace('\'', "''");
    Err(invalid(format!(
        "this schema {change}. If it is out of date, start with the current one. If the change \
         is meant, run: SELECT {}.redefine('{name}', '{json}');",
        backend.schema
    )))
}

fn unsafe_change(old: &PostgresTable, relation: &Relation) -> Option<String> {
    let new = &relation.definition;
    if is_moved(old, new) {
        let (table, key, workspace) = (&old.table, &old.key, &old.workspace);
        return Some(format!(
            "moves it from {table}, with the key {key:?} and the workspace {workspace:?}"
        ));
    }
    for name in relation.visible().map(|column| &column.name) {
        if !shows(old, name) {
            return Some(format!("shows the hidden column {name:?}"));
        } else if old.read_only.contains(name) && !new.read_only.contains(name) {
            return Some(format!("lets devices write the read-only column {name:?}"));
        }
    }
    (old.columns.is_some() && new.columns.is_none())
        .then(|| "has no list of columns, and so shows any that is added".into())
}
