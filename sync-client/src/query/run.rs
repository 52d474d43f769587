//! Runs an application's SQL, and lets it do nothing but read the views.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, ErrorCode};
use synclane_core::{Error, ErrorKind, Payload, Result, Schema};

use super::{Rows, views};
use crate::store::{Db, Fault};

pub(super) fn run(
    conn: &mut Connection,
    schema: &Schema,
    sql: &str,
    values: &[Value],
    stopped: Arc<AtomicBool>,
) -> Db<Rows> {
    let mut passing_views = Vec::new();
    let result = loop {
        let attempt = guarded(conn, Arc::clone(&stopped), |conn| {
            collect(conn, sql, values)
        });
        let (result, tables) = match attempt {
            Ok(attempt) => attempt,
            Err(fault) => break Err(fault),
        };
        match result.as_ref().err().and_then(Failure::missing_view) {
            None => {
                break result
                    .map(|rows| Rows { tables, ..rows })
                    .map_err(Failure::explain);
            }
            Some(name) => match views::create(conn, schema, sql, &name) {
                Ok(true) => {}
                Ok(false) => passing_views.push(name),
                Err(fault) => break Err(fault),
            },
        }
    };
    passing_views
        .iter()
        .try_for_each(|name| views::remove(conn, name))?;
    result
}

/// Runs `job` with only reading allowed, and gives the views that it read.
fn guarded<T>(
    conn: &mut Connection,
    stopped: Arc<AtomicBool>,
    job: impl FnOnce(&Connection) -> T,
) -> Db<(T, Vec<String>)> {
    let read = Arc::new(Mutex::new(BTreeSet::new()));
    let noted = Arc::clone(&read);
    conn.authorizer(Some(move |context: AuthContext<'_>| match context.action {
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
    conn.progress_handler(10_000, Some(move || stopped.load(Ordering::Relaxed)))?;
    let result = job(conn);
    conn.progress_handler(0, None::<fn() -> bool>)?;
    conn.authorizer(None::<fn(AuthContext<'_>) -> Authorization>)?;
    let views = std::mem::take(&mut *read.lock());
    Ok((result, views.into_iter().collect()))
}

enum Failure {
    Sql(rusqlite::Error),
    Other(Error),
}

impl Failure {
    fn missing_view(&self) -> Option<String> {
        match self {
            Self::Sql(error) => views::missing(error),
            Self::Other(_) => None,
        }
    }

    fn explain(self) -> Fault {
        let cause = match self {
            Self::Sql(cause) => cause,
            Self::Other(error) => return Fault(error),
        };
        let is_write = cause.to_string().starts_with("cannot modify");
        match cause.sqlite_error_code() {
            Some(ErrorCode::AuthorizationForStatementDenied) => Fault(only_reads()),
            _ if is_write => Fault(only_reads()),
            None | Some(ErrorCode::Unknown | ErrorCode::TooBig | ErrorCode::TypeMismatch) => {
                Fault(Error::new(ErrorKind::Invalid, "the query is wrong").with_source(cause))
            }
            Some(_) => cause.into(),
        }
    }
}

fn only_reads() -> Error {
    Error::new(
        ErrorKind::Invalid,
        "a query must be one SELECT that reads the tables' views",
    )
}

fn collect(conn: &Connection, sql: &str, values: &[Value]) -> Result<Rows, Failure> {
    let mut statement = conn.prepare(sql).map_err(Failure::Sql)?;
    if !statement.readonly() || statement.column_count() == 0 {
        return Err(Failure::Other(only_reads()));
    }
    let columns: Vec<_> = statement.column_names().map(String::from).collect();
    let mut cursor = statement
        .query(rusqlite::params_from_iter(values))
        .map_err(Failure::Sql)?;
    let mut rows = Vec::new();
    while let Some(row) = cursor.next().map_err(Failure::Sql)? {
        let cell = |(index, name): (usize, &String)| {
            to_json(row.get_ref(index).map_err(Failure::Sql)?, name == "payload")
                .map_err(Failure::Other)
        };
        rows.push(
            columns
                .iter()
                .enumerate()
                .map(cell)
                .collect::<Result<_, _>>()?,
        );
    }
    Ok(Rows {
        columns,
        rows,
        tables: Vec::new(),
    })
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

pub(super) fn to_sql(json: &Payload) -> Value {
    match json.as_str() {
        "null" => Value::Null,
        "true" => Value::Integer(1),
        "false" => Value::Integer(0),
        text => (text.parse().map(Value::Integer).ok())
            .or_else(|| text.parse().map(Value::Real).ok())
            .unwrap_or_else(|| Value::Text(json.decode().unwrap_or_else(|_| text.to_owned()))),
    }
}
