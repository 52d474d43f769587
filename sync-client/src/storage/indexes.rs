//! The schema's indexes on the device, and the SQL that uses them.

use std::collections::BTreeSet;

use synclane_core::{RecordKey, Result, Schema, Table};

use super::db::Db;

const PREFIX: &str = "sync$index ";

pub(super) fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(super) fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The SQL value of a top-level field. SQLite uses an index only for the very
/// expression that it was made of, so a plain name is spelled as people would.
pub(super) fn field(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let path = match is_plain {
        true => name.to_owned(),
        false => format!("$.{}", serde_json::json!(name)),
    };
    format!("payload ->> {}", quote_text(&path))
}

/// The condition that selects a table's visible records, and its indexes with them.
pub(super) fn visible_in(table: &str) -> String {
    format!("tbl = {} AND payload IS NOT NULL", quote_text(table))
}

/// The declared indexes, and one for each reference that none of them starts with.
fn of_table(table: &Table) -> Vec<Vec<String>> {
    let mut indexes = table.indexes.clone();
    for reference in table.references.keys() {
        if !indexes.iter().any(|index| index.first() == Some(reference)) {
            indexes.push(vec![reference.clone()]);
        }
    }
    indexes
}

/// Creates the indexes that the schema wants, and drops those that it no longer does.
pub(crate) fn reconcile(db: &Db, schema: &Schema) -> Result<()> {
    let sql = "SELECT name FROM sqlite_schema WHERE type = 'index' AND name GLOB ? || '*'";
    let mut unwanted: BTreeSet<String> = db.all(sql, &[&PREFIX])?.into_iter().collect();
    for (table, definition) in schema.tables() {
        for fields in of_table(definition) {
            let values: Vec<_> = fields.iter().map(|name| field(name)).collect();
            // `tbl` leads, or the planner would take the index of keys for the better one.
            let body = format!("(tbl, {}) WHERE {}", values.join(", "), visible_in(table));
            // SQLite ignores the case of names, so the digest keeps `a` and `A` apart.
            let digest = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, body.as_bytes());
            let name = format!("{PREFIX}{table} {}", digest.simple());
            unwanted.remove(&name);
            let name = quote_name(&name);
            db.run_script(&format!(
                "CREATE INDEX IF NOT EXISTS {name} ON sync$records {body}"
            ))?;
        }
    }
    for name in unwanted {
        db.run_script(&format!("DROP INDEX {}", quote_name(&name)))?;
    }
    Ok(())
}

/// The rows of the visible records that refer to `parent`, and maybe a few that only seem to.
pub(crate) fn children(db: &Db, schema: &Schema, parent: &RecordKey) -> Result<Vec<i64>> {
    // An integer refers to its digits. SQLite reads a very long one as a float.
    let number = match parent.key.parse::<i64>() {
        Ok(integer) => rusqlite::types::Value::Integer(integer),
        Err(_) => parent.key.parse::<f64>().ok().into(),
    };
    let mut found = Vec::new();
    for (table, definition) in schema.tables() {
        for (name, _) in definition
            .references
            .iter()
            .filter(|(_, to)| **to == parent.table)
        {
            let (visible, value) = (visible_in(table), field(name));
            let sql = format!("SELECT id FROM sync$records WHERE {visible} AND {value} IN (?, ?)");
            found.extend(db.all::<i64>(&sql, &[&parent.key, &number])?);
        }
    }
    Ok(found)
}
