//! Copying a database that is in use.

use std::path::Path;

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};
use synclane_core::{Error, ErrorKind};

use crate::error::{DbResult, system};
use crate::{SqliteBuilder, file};

pub(crate) fn copy(options: &SqliteBuilder, destination: &Path) -> DbResult<()> {
    let failed = |cause| system("the file cannot be written", cause);
    let destination = std::path::absolute(destination).map_err(failed)?;
    // SQLite would replay a log that another database left there into the copy.
    if destination.exists() || file::wal_path(&destination).exists() {
        let message = "the file or its write-ahead log exists already";
        return Err(Error::new(ErrorKind::Invalid, message).into());
    }
    let folder = destination.parent().unwrap_or(&destination);
    let partial = tempfile::NamedTempFile::new_in(folder).map_err(failed)?;

    let source = file::open_reader(options)?;
    let mut target = Connection::open(partial.path())?;
    // Nobody uses the copy until it is renamed, so it needs no journal.
    target.execute_batch("PRAGMA journal_mode = OFF")?;
    // All in one step: between steps, every write would start the copy over.
    if Backup::new(&source, &mut target)?.step(-1)? != StepResult::Done {
        let message = "another process keeps the database locked";
        return Err(Error::new(ErrorKind::Unavailable, message).into());
    }
    target.close().map_err(|(_, cause)| cause)?;

    partial.as_file().sync_all().map_err(failed)?;
    partial
        .persist_noclobber(&destination)
        .map_err(|refusal| failed(refusal.error))?;
    if cfg!(unix) {
        let synced = std::fs::File::open(folder).and_then(|folder| folder.sync_all());
        synced.map_err(failed)?;
    }
    Ok(())
}
