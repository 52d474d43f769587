//! Runs SQL, and turns what goes wrong into our errors.

use rusqlite::ErrorCode;
use synclane_core::{Error, ErrorKind};

/// An [`Error`] that `?` can make from the errors of SQLite and of stored JSON.
#[derive(Debug)]
pub(crate) struct Fault(pub(crate) Error);

pub(crate) type Db<T> = Result<T, Fault>;

impl Fault {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Error::new(kind, message))
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        fault.0
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(cause: rusqlite::Error) -> Self {
        let message = match cause.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => "the disk is full, or the replica is at its size limit",
            Some(ErrorCode::DatabaseBusy) => "another process keeps the replica locked",
            Some(ErrorCode::DatabaseCorrupt) => "the replica's file is damaged",
            Some(ErrorCode::CannotOpen) => "the replica's file cannot be opened",
            Some(ErrorCode::SystemIoFailure) => "the replica's disk failed or is full",
            _ => "the replica's database failed",
        };
        Self(Error::new(ErrorKind::Storage, message).with_source(cause))
    }
}

impl From<serde_json::Error> for Fault {
    fn from(cause: serde_json::Error) -> Self {
        Self(Error::new(ErrorKind::Storage, "the replica's file is damaged").with_source(cause))
    }
}

/// A stored payload.
pub(crate) fn payload_at(
    row: &rusqlite::Row<'_>,
    column: usize,
) -> Db<Option<synclane_core::Payload>> {
    let text = row
        .get_ref(column)?
        .as_str_or_null()
        .map_err(rusqlite::Error::from)?;
    let payload = text.map(synclane_core::Payload::parse).transpose();
    payload.map_err(|cause| {
        Fault(Error::new(ErrorKind::Storage, "the replica's file is damaged").with_source(cause))
    })
}

/// Runs a query, and maps its rows with a function that may fail in our way.
pub(crate) fn select<T>(
    conn: &rusqlite::Connection,
    sql: &str,
    params: impl rusqlite::Params,
    map: impl Fn(&rusqlite::Row<'_>) -> Db<T>,
) -> Db<Vec<T>> {
    conn.prepare_cached(sql)?
        .query_and_then(params, map)?
        .collect()
}

/// Runs a query for its first column.
pub(crate) fn column<T: rusqlite::types::FromSql>(
    conn: &rusqlite::Connection,
    sql: &str,
    params: impl rusqlite::Params,
) -> Db<Vec<T>> {
    select(conn, sql, params, |row| Ok(row.get(0)?))
}

/// Runs a query to learn whether it has a row.
pub(crate) fn exists(
    conn: &rusqlite::Connection,
    sql: &str,
    params: impl rusqlite::Params,
) -> Db<bool> {
    Ok(conn.prepare_cached(sql)?.exists(params)?)
}

/// Runs a statement, and says how many rows it changed.
pub(crate) fn execute(
    conn: &rusqlite::Connection,
    sql: &str,
    params: impl rusqlite::Params,
) -> Db<usize> {
    Ok(conn.prepare_cached(sql)?.execute(params)?)
}
