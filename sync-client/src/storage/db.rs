//! A connection to the replica. Only this layer can run statements on it.

use rusqlite::{Connection, ErrorCode, params_from_iter};
use synclane_core::{Error, ErrorKind, Result};

use super::values::{Columns, FromColumns, Param};

/// Fills the constants that a statement names in braces into its text, once.
macro_rules! sql {
    ($text:literal) => {{
        static TEXT: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| format!($text));
        TEXT.as_str()
    }};
}
pub(super) use sql;

type Params<'a> = &'a [&'a dyn Param];

pub(crate) struct Db(pub(super) Connection);

impl Db {
    /// Runs a statement, and says how many rows it changed.
    pub(super) fn execute(&self, sql: &str, params: Params<'_>) -> Result<u64> {
        let params = params_from_iter(params.iter().map(|param| param.to_sql()));
        let changed = self
            .0
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(params));
        changed.map(|rows| rows as u64).map_err(failed)
    }

    pub(super) fn run(&self, sql: &str, params: Params<'_>) -> Result<()> {
        self.execute(sql, params).map(drop)
    }

    /// Runs statements that have no parameters and are not worth caching.
    pub(super) fn run_script(&self, sql: &str) -> Result<()> {
        self.0.execute_batch(sql).map_err(failed)
    }

    /// Hands the rows of a query to `consume`, which may stop early.
    pub(super) fn stream<T: FromColumns, R>(
        &self,
        sql: &str,
        params: Params<'_>,
        consume: impl FnOnce(&mut dyn Iterator<Item = Result<T>>) -> Result<R>,
    ) -> Result<R> {
        let mut statement = self.0.prepare_cached(sql).map_err(failed)?;
        let params = params_from_iter(params.iter().map(|param| param.to_sql()));
        let rows = statement.query_map(params, |row| Ok(Columns { row, at: 0 }.next()));
        consume(&mut rows.map_err(failed)?.map(|row| row.map_err(failed)?))
    }

    pub(super) fn all<T: FromColumns>(&self, sql: &str, params: Params<'_>) -> Result<Vec<T>> {
        self.stream(sql, params, |rows| rows.collect())
    }

    pub(super) fn first<T: FromColumns>(&self, sql: &str, params: Params<'_>) -> Result<Option<T>> {
        self.stream(sql, params, |rows| rows.next().transpose())
    }

    /// Whether a query whose first column is an integer has a row.
    pub(super) fn exists(&self, sql: &str, params: Params<'_>) -> Result<bool> {
        Ok(self.first::<i64>(sql, params)?.is_some())
    }

    /// Begins a transaction that has the file's write lock.
    pub(crate) fn begin(&self) -> Result<()> {
        self.run("BEGIN IMMEDIATE", &[])
    }

    pub(crate) fn commit(&self) -> Result<()> {
        self.run("COMMIT", &[])
    }

    /// Ends the transaction. After some errors SQLite has done that already.
    pub(crate) fn roll_back(&self) {
        if self.is_in_transaction()
            && let Err(error) = self.run("ROLLBACK", &[])
        {
            tracing::error!("the replica could not roll back: {error:#}");
        }
    }

    pub(crate) fn is_in_transaction(&self) -> bool {
        !self.0.is_autocommit()
    }

    /// Runs `job` in a transaction that takes no write lock, so all of it sees the same commit.
    pub(crate) fn snapshot<T>(&self, job: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let snapshot = self.0.unchecked_transaction().map_err(failed)?;
        let value = job(self)?;
        snapshot.commit().map(|()| value).map_err(failed)
    }

    /// A number that changes when another connection commits.
    pub(crate) fn data_version(&self) -> Result<i64> {
        Ok(self.first("PRAGMA data_version", &[])?.unwrap_or(0))
    }
}

pub(super) fn failed(cause: rusqlite::Error) -> Error {
    let message = match cause.sqlite_error_code() {
        Some(ErrorCode::DiskFull) if cfg!(target_family = "wasm") => {
            "the browser's storage quota is full, or the replica is at its size limit"
        }
        Some(ErrorCode::DiskFull) => "the disk is full, or the replica is at its size limit",
        Some(ErrorCode::DatabaseBusy) => "another process keeps the replica locked",
        Some(ErrorCode::DatabaseCorrupt) => "the replica's file is damaged",
        Some(ErrorCode::CannotOpen) => "the replica's file cannot be opened",
        Some(ErrorCode::SystemIoFailure) => "the replica's disk failed or is full",
        _ => "the replica's database failed",
    };
    Error::new(ErrorKind::Storage, message).with_source(cause)
}
