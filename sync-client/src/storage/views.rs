//! The views that queries see.
//!
//! They are temporary, and made on each reading connection when a query first misses
//! them. So a new table costs the file nothing, and can be watched before it exists.

use synclane_core::{Error, ErrorKind, Limits, Result, Schema};

use super::db::Db;
use super::indexes::{field, quote_name, visible_in};
use super::records;

/// The table that SQLite's error says is missing.
pub(super) fn missing(error: &rusqlite::Error) -> Option<String> {
    let message = error.to_string();
    let name = message.strip_prefix("no such table: ")?.split(' ').next()?;
    Limits::check_table_name(name)
        .is_ok()
        .then(|| name.to_owned())
}

/// Makes the view that SQL calls `name`, and says whether it may be kept for other queries.
/// SQL ignores case, so with no schema a table that comes later may have a better claim
/// to the name.
pub(super) fn create(db: &Db, schema: &Schema, sql: &str, name: &str) -> Result<bool> {
    let alike = spellings(db, schema, name)?;
    let known = choose(db, &alike, sql, name)?;
    let table = known.as_deref().unwrap_or(name);
    schema.check_table(table)?;

    let mut names = vec!["key", "payload"];
    let mut columns = String::from("key, payload");
    if let Some(table) = schema.table(table) {
        for name in table
            .references
            .keys()
            .chain(table.indexes.iter().flatten())
        {
            if !name.contains('\0') && !names.iter().any(|taken| taken.eq_ignore_ascii_case(name)) {
                names.push(name);
                columns.push_str(&format!(", {} AS {}", field(name), quote_name(name)));
            }
        }
    }
    let (view, visible) = (quote_name(table), visible_in(table));
    db.run_script(&format!(
        "CREATE TEMP VIEW {view} AS SELECT {columns} FROM sync$records WHERE {visible}"
    ))?;
    Ok(!schema.is_empty() && alike.len() == 1)
}

pub(super) fn remove(db: &Db, name: &str) -> Result<()> {
    db.run_script(&format!("DROP VIEW temp.{}", quote_name(name)))
}

/// The tables whose name is `name`, if case is ignored.
fn spellings(db: &Db, schema: &Schema, name: &str) -> Result<Vec<String>> {
    let mut tables = match schema.is_empty() {
        true => records::tables(db)?,
        false => schema.tables().map(|(name, _)| name.into()).collect(),
    };
    tables.retain(|table| table.eq_ignore_ascii_case(name));
    Ok(tables)
}

/// The table that `sql` means by `name`: the one that is spelled exactly so, or else the
/// only one that has records.
fn choose(db: &Db, alike: &[String], sql: &str, name: &str) -> Result<Option<String>> {
    let words = Vec::from_iter(sql.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    let follows_from = |pair: &[&str]| {
        ["from", "join"]
            .iter()
            .any(|word| pair[0].eq_ignore_ascii_case(word))
    };
    let words = Vec::from_iter(words.into_iter().filter(|word| !word.is_empty()));
    let named = Vec::from_iter(
        words
            .windows(2)
            .filter(|pair| follows_from(pair))
            .map(|pair| pair[1]),
    );
    let is_exact = alike.iter().any(|table| table == name);
    let mut meant = Vec::new();
    for table in alike {
        let is_candidate = !is_exact || named.contains(&table.as_str());
        if table == name || (is_candidate && has_records(db, table)?) {
            meant.push(table);
        }
    }
    match meant[..] {
        [one, other, ..] => Err(Error::new(
            ErrorKind::Invalid,
            format!(
                "SQL cannot tell the tables {one} and {other} apart; name only one, as it is spelled"
            ),
        )),
        _ => Ok(meant.pop().or(alike.first()).cloned()),
    }
}

fn has_records(db: &Db, table: &str) -> Result<bool> {
    Ok(!records::list(db, table, "", 1)?.is_empty())
}
