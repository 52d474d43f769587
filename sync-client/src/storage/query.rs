//! Runs an application's SQL, and lets it do nothing but read the views.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, ErrorCode};
use synclane_core::{Error, ErrorKind, Payload, Result, Schema};

use super::db::{Db, failed};
use super::{search, views};
use crate::model::rows::Rows;

/// Runs `sql` with these JSON values as its parameters, until it ends or `must_stop`.
pub(crate) fn run(
    db: &mut Db,
    schema: &Schema,
    sql: &str,
    values: &[Payload],
    must_stop: impl Fn() -> bool + Clone + Send + 'static,
) -> Result<Rows> {
    let values = Vec::from_iter(values.iter().map(to_sql));
    let mut views_to_remove = Vec::new();
    let mut attempt = || loop {
        let (result, tables) = guarded(&mut db.0, must_stop.clone(), |conn| {
            collect(conn, sql, &values)
        })
        .map_err(failed)?;
        let missing = match result {
            Ok(rows) => return rows.map(|rows| Rows { tables, ..rows }),
            Err(error) => views::missing(&error).ok_or_else(|| explain(error))?,
        };
        if !views::create(db, schema, sql, &missing)? {
            views_to_remove.push(missing);
        }
    };
    let result = attempt();
    views_to_remove
        .iter()
        .try_for_each(|name| views::remove(db, name))?;
    result
}

/// Runs `job` with only reading allowed, and gives the views that it read.
fn guarded<T>(
    conn: &mut Connection,
    must_stop: impl Fn() -> bool + Send + 'static,
    job: impl FnOnce(&Connection) -> T,
) -> rusqlite::Result<(T, Vec<String>)> {
    let read = Arc::new(Mutex::new(BTreeSet::new()));
    let noted = Arc::clone(&read);
    conn.authorizer(Some(move |context: AuthContext<'_>| match context.action {
        // FTS5 reads tables of its own, whose names start with that of the index.
        AuthAction::Read { table_name, .. } if table_name.contains(search::SUFFIX) => {
            (noted.lock()).extend(table_name.strip_suffix(search::SUFFIX).map(String::from));
            Authorization::Allow
        }
        // It also asks whether the file has changed.
        AuthAction::Pragma {
            pragma_name: "data_version",
            pragma_value: None,
        } => Authorization::Allow,
        AuthAction::Read {
            table_name,
            column_name,
        } if table_name.starts_with("sync$") => {
            match context.accessor {
                Some(view) if table_name == "sync$records" => {
                    _ = noted.lock().insert(view.to_owned())
                }
                // SQLite asks this once more for a view of which only the rows are counted.
                None if table_name == "sync$records" && column_name.is_empty() => {}
                _ => return Authorization::Deny,
            }
            Authorization::Allow
        }
        AuthAction::Read { .. }
        | AuthAction::Select
        | AuthAction::Function { .. }
        | AuthAction::Recursive => Authorization::Allow,
        // Asked, though never done, when a table-valued function such as `json_each` is first used.
        AuthAction::Update {
            table_name: "sqlite_master",
            ..
        } => Authorization::Allow,
        _ => Authorization::Deny,
    }))?;
    conn.progress_handler(10_000, Some(must_stop))?;
    let result = job(conn);
    conn.progress_handler(0, None::<fn() -> bool>)?;
    conn.authorizer(None::<fn(AuthContext<'_>) -> Authorization>)?;
    let views = std::mem::take(&mut *read.lock());
    Ok((result, views.into_iter().collect()))
}

fn explain(cause: rusqlite::Error) -> Error {
    let message = cause.to_string();
    let missing = message.strip_prefix("no such table: ");
    if let Some((table, _)) = missing.and_then(|name| name.split_once(search::SUFFIX)) {
        return search::not_searchable(table);
    }
    match cause.sqlite_error_code() {
        Some(ErrorCode::AuthorizationForStatementDenied) => only_reads(),
        Some(ErrorCode::OperationInterrupted) => Error::new(
            ErrorKind::Oversized,
            "the query was stopped because it ran for too long",
        ),
        _ if message.starts_with("cannot modify") => only_reads(),
        None | Some(ErrorCode::Unknown | ErrorCode::TooBig | ErrorCode::TypeMismatch) => {
            Error::new(ErrorKind::Invalid, "the query is wrong").with_source(cause)
        }
        Some(_) => failed(cause),
    }
}

fn only_reads() -> Error {
    Error::new(
        ErrorKind::Invalid,
        "a query must be one SELECT that reads the tables' views",
    )
}

/// The outer error is SQLite's, which may only mean that a view is yet to be made.
fn collect(conn: &Connection, sql: &str, values: &[Value]) -> rusqlite::Result<Result<Rows>> {
    let mut statement = conn.prepare(sql)?;
    if !statement.readonly() || statement.column_count() == 0 {
        return Ok(Err(only_reads()));
    }
    let columns: Vec<_> = statement.column_names().map(String::from).collect();
    let read_row = |row: &rusqlite::Row<'_>| {
        let cell = |(index, name)| Ok(to_json(row.get_ref(index)?, name == "payload"));
        columns.iter().enumerate().map(cell).collect()
    };
    let rows = statement.query_map(rusqlite::params_from_iter(values), read_row)?;
    let rows = rows.collect::<rusqlite::Result<Result<_>>>()?;
    Ok(rows.map(|rows| Rows {
        columns,
        rows,
        tables: Vec::new(),
    }))
}

fn to_json(value: ValueRef<'_>, is_json: bool) -> Result<Payload> {
    match value {
        ValueRef::Null => Payload::encode(&()),
        ValueRef::Integer(number) => Payload::encode(&number),
        ValueRef::Real(number) => Payload::encode(&number),
        ValueRef::Text(bytes) => {
            let text = String::from_utf8_lossy(bytes);
            let json = is_json.then(|| Payload::parse(&text).ok()).flatten();
            json.map_or_else(|| Payload::encode(&text), Ok)
        }
        ValueRef::Blob(bytes) => {
            let mut hex = String::new();
            bytes.iter().for_each(|byte| _ = write!(hex, "{byte:02x}"));
            Payload::encode(&hex)
        }
    }
}

fn to_sql(json: &Payload) -> Value {
    match json.as_str() {
        "null" => Value::Null,
        "true" => Value::Integer(1),
        "false" => Value::Integer(0),
        text => (text.parse().map(Value::Integer).ok())
            .or_else(|| text.parse().map(Value::Real).ok())
            .unwrap_or_else(|| Value::Text(json.decode().unwrap_or_else(|_| text.to_owned()))),
    }
}
