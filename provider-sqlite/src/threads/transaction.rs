//! Running work in a transaction, so that neither an error nor a panic leaves one open.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rusqlite::Connection;
use synclane_core::{Error, ErrorKind, Result};

use crate::error::DbResult;
use crate::file;

pub(super) fn in_snapshot<T>(
    db: &Connection,
    work: impl FnOnce(&Connection) -> DbResult<T>,
) -> Result<T> {
    let result = catch_panic(|| {
        run(db, "BEGIN")?;
        file::check_format(db)?;
        work(db)
    });
    roll_back(db);
    result
}

/// Turns a panic, such as a validator's, into the error of the call that caused it.
pub(super) fn catch_panic<T>(work: impl FnOnce() -> DbResult<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => Ok(result?),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
            let message = format!("the call panicked: {}", text.unwrap_or("no message"));
            Err(Error::new(ErrorKind::Backend, message))
        }
    }
}

pub(super) fn run(db: &Connection, statement: &str) -> DbResult<()> {
    db.prepare_cached(statement)?.execute([])?;
    Ok(())
}

/// Ends the transaction, unless an error has done so already.
pub(super) fn roll_back(db: &Connection) {
    if !db.is_autocommit()
        && let Err(error) = run(db, "ROLLBACK")
    {
        tracing::error!(error = %format_args!("{:#}", error.0), "cannot roll back");
    }
}
