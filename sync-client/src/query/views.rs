//! The views that queries see.
//!
//! They are temporary, and made on each reading connection when a query first misses
//! them. So a new table costs the file nothing, and can be watched before it exists.

use rusqlite::Connection;
use synclane_core::{ErrorKind, Limits, Schema};

use crate::records::indexes::{field, quote_name, visible_in};
use crate::store::{Db, Fault};

/// The table that SQLite's error says is missing.
pub(super) fn missing(error: &rusqlite::Error) -> Option<String> {
    let message = error.to_string();
    let name = message.strip_prefix("no such table: ")?.split(' ').next()?;
    Limits::check_table_name(name)
        .is_ok()
        .then(|| name.to_owned())
}

/// Makes the view that SQL calls `name`, and says whether it may be kept. One for a
/// table with no records may not: the table may yet come in another case.
pub(super) fn create(conn: &Connection, schema: &Schema, name: &str) -> Db<bool> {
    let known = spelling(&tables(conn, schema)?, name)?;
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
    conn.execute_batch(&format!(
        "CREATE TEMP VIEW {view} AS SELECT {columns} FROM sync$records WHERE {visible}"
    ))?;
    Ok(known.is_some())
}

pub(super) fn remove(conn: &Connection, name: &str) -> Db<()> {
    Ok(conn.execute_batch(&format!("DROP VIEW temp.{}", quote_name(name)))?)
}

/// Refuses a result that was read from a view which could stand for several tables.
/// The second may have come after the view was made.
pub(super) fn check(conn: &Connection, schema: &Schema, read: &[String]) -> Db<()> {
    let tables = tables(conn, schema)?;
    read.iter()
        .try_for_each(|name| spelling(&tables, name).map(drop))
}

fn tables(conn: &Connection, schema: &Schema) -> Db<Vec<String>> {
    match schema.is_empty() {
        true => crate::records::tables(conn),
        false => Ok(schema.tables().map(|(name, _)| name.into()).collect()),
    }
}

/// The table that SQL, which ignores case, means by `name`.
fn spelling(tables: &[String], name: &str) -> Db<Option<String>> {
    let mut alike = tables.iter().filter(|t| t.eq_ignore_ascii_case(name));
    match (alike.next(), alike.next()) {
        (Some(one), Some(other)) => Err(Fault::new(
            ErrorKind::Invalid,
            format!("SQL cannot tell the tables {one} and {other} apart; read them as collections"),
        )),
        (only, _) => Ok(only.cloned()),
    }
}
