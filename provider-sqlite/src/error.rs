//! Converts SQLite's errors to Synclane's.

use rusqlite::ErrorCode;
use synclane_core::{Error, ErrorKind};

/// An [`Error`] that `?` can also make from one of SQLite's.
#[derive(Debug)]
pub(crate) struct DbError(pub(crate) Error);

pub(crate) type DbResult<T> = Result<T, DbError>;

impl From<Error> for DbError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<DbError> for Error {
    fn from(error: DbError) -> Self {
        error.0
    }
}

impl From<rusqlite::Error> for DbError {
    fn from(cause: rusqlite::Error) -> Self {
        // `Unavailable` tells a device that its writes are not to blame, so that
        // trouble with the server's disk uses up none of their attempts.
        let (kind, message) = match cause.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => (
                ErrorKind::Unavailable,
                "the disk is full, or the database has reached its size limit",
            ),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => (
                ErrorKind::Unavailable,
                "another process keeps the database locked",
            ),
            Some(ErrorCode::SystemIoFailure) => (
                ErrorKind::Unavailable,
                "the database could not be read or written; the disk may be full or failing",
            ),
            Some(ErrorCode::ReadOnly) => (
                ErrorKind::Unavailable,
                "the database or its folder is read-only",
            ),
            Some(ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => (
                ErrorKind::Unavailable,
                "the file cannot be opened; check that its folder exists and is writable",
            ),
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => (
                ErrorKind::Unavailable,
                "the database is damaged; restore it from a backup",
            ),
            _ => (ErrorKind::Backend, "SQLite failed"),
        };
        Self(Error::new(kind, message).with_source(cause))
    }
}

/// For a stored value that cannot be what this crate wrote.
pub(crate) fn damaged(
    what: &str,
    cause: impl std::error::Error + Send + Sync + 'static,
) -> DbError {
    let message = format!("the database is damaged: it holds a malformed {what}");
    DbError(Error::new(ErrorKind::Backend, message).with_source(cause))
}

pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the SQLite provider has been shut down")
}

/// For a failure of the operating system outside SQLite.
pub(crate) fn system(message: &str, cause: std::io::Error) -> Error {
    Error::new(ErrorKind::Unavailable, message).with_source(cause)
}
