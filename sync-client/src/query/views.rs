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
    let mut known = crate::records::tables(conn)?;
    if !schema.is_empty() {
        known = schema.tables().map(|(table, _)| table.to_owned()).collect();
    }
    known.retain(|table| table.eq_ignore_ascii_case(name));
    let table = match known.as_slice() {
        [table] => table,
        _ => name,
    };
    schema.check_table(table)?;
    if known.len() > 1 && !known.iter().any(|known| known == table) {
        return Err(Fault::new(
            ErrorKind::Invalid,
            format!("{name} could be any of the tables {}", known.join(", ")),
        ));
    }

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
    Ok(known.len() == 1)
}

pub(super) fn remove(conn: &Connection, name: &str) -> Db<()> {
    Ok(conn.execute_batch(&format!("DROP VIEW temp.{}", quote_name(name)))?)
}
