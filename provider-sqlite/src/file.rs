//! Opening the file: whose it is, which format it has, and how it is tuned.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};
use synclane_core::{Error, ErrorKind};

use crate::SqliteBuilder;
use crate::error::{DbError, DbResult};

/// "SynB", for Synclane backend.
const APPLICATION_ID: i32 = 0x5379_6E42;

/// Entry `n` takes a file from format `n` to `n + 1`. Released ones never change.
pub(crate) const MIGRATIONS: &[&str] = &[
    include_str!("../migrations/0001_initial.sql"),
    include_str!("../migrations/0002_replaced_writes_and_realms.sql"),
];

const FORMAT: i64 = MIGRATIONS.len() as i64;

const NO_DATABASE: &str = "it is no SQLite database, or is encrypted";

const LOCK_POLL: Duration = Duration::from_millis(1);

/// Opens the connection that writes, creating or upgrading the file.
pub(crate) fn open_writer(options: &SqliteBuilder) -> DbResult<Connection> {
    if !options.create && !options.path.exists() {
        return Err(Error::new(ErrorKind::NotFound, "there is no such file").into());
    }
    // SQLite takes a file of one byte for an empty one, and would overwrite it.
    if std::fs::metadata(&options.path).is_ok_and(|file| file.len() == 1) {
        return Err(not_ours(NO_DATABASE));
    }
    // Closing a connection checkpoints the write-ahead log. That must not happen to a file that
    // is then refused, because a refused file is left unchanged.
    let has_log = wal_path(&options.path).exists();
    let mut db = connect(options, OpenFlags::SQLITE_OPEN_CREATE)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    let format = identify(&db)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;

    enter_wal_mode(&db, options.busy_timeout)?;
    let cache_kib = (options.cache_bytes >> 10).min(i32::MAX as usize);
    db.execute_batch(&format!(
        "PRAGMA synchronous = FULL;
         PRAGMA fullfsync = ON;
         PRAGMA temp_store = MEMORY;
         PRAGMA cache_size = -{cache_kib};
         PRAGMA wal_autocheckpoint = 4000;
         PRAGMA journal_size_limit = 67108864;"
    ))?;
    if format < FORMAT {
        migrate(&mut db)?;
    }
    if let Some(bytes) = options.max_bytes {
        let page: u32 = db.query_row("PRAGMA page_size", [], |row| row.get(0))?;
        let pages = (bytes / u64::from(page)).clamp(1, u64::from(u32::MAX - 1));
        db.execute_batch(&format!("PRAGMA max_page_count = {pages}"))?;
    }
    Ok(db)
}

/// Opens a connection that only reads, to a file that [`open_writer`] has accepted.
pub(crate) fn open_reader(options: &SqliteBuilder) -> DbResult<Connection> {
    let db = connect(options, OpenFlags::empty())?;
    db.execute_batch("PRAGMA query_only = ON")?;
    Ok(db)
}

/// Refuses to go on with a file that another process has upgraded since it was opened.
pub(crate) fn check_format(db: &Connection) -> DbResult<()> {
    let mut version = db.prepare_cached("PRAGMA user_version")?;
    match version.query_row([], |row| row.get(0))? {
        FORMAT => Ok(()),
        format => Err(other_format(format)),
    }
}

/// Rewrites the header as it is: the smallest write that reaches the disk.
pub(crate) fn touch(db: &Connection) -> DbResult<()> {
    Ok(db.execute_batch(&format!("PRAGMA user_version = {FORMAT}"))?)
}

pub(crate) fn wal_path(path: &Path) -> PathBuf {
    // SQLite keeps the log beside the file that a symbolic link leads to.
    let real = path.canonicalize().unwrap_or_else(|_| path.into());
    let mut name = real.into_os_string();
    name.push("-wal");
    name.into()
}

fn connect(options: &SqliteBuilder, flags: OpenFlags) -> DbResult<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut db = Connection::open_with_flags(&options.path, flags)?;
    db.set_prepared_statement_cache_capacity(64);
    // SQLite's own handler backs off to 100 ms, and would miss the short gaps that
    // a busy neighbour leaves between its transactions.
    let (timeout, mut since) = (options.busy_timeout, Instant::now());
    db.busy_handler(Some(move |attempts| {
        if attempts == 0 {
            since = Instant::now();
        }
        std::thread::sleep(LOCK_POLL);
        since.elapsed() < timeout
    }))?;
    Ok(db)
}

/// The format of a file that is ours or blank. It only reads.
fn identify(db: &Connection) -> DbResult<i64> {
    let header = db.query_row(
        "SELECT application_id, user_version, EXISTS (SELECT 1 FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)),
    );
    match header {
        Ok((0, 0, false)) => Ok(0),
        Ok((APPLICATION_ID, format @ 1..=FORMAT, _)) => Ok(format),
        Ok((APPLICATION_ID, format, _)) => Err(other_format(format)),
        Ok(_) => Err(not_ours(
            "it may be a replica or another application's database",
        )),
        Err(cause) if cause.sqlite_error_code() == Some(ErrorCode::NotADatabase) => {
            Err(not_ours(NO_DATABASE))
        }
        Err(cause) => Err(cause.into()),
    }
}

fn not_ours(reason: &str) -> DbError {
    let message = format!("the file is not a Synclane backend: {reason}");
    Error::new(ErrorKind::Invalid, message).into()
}

fn other_format(format: i64) -> DbError {
    let message = format!(
        "the file has format {format} and this build knows format {FORMAT}; upgrade Synclane"
    );
    Error::new(ErrorKind::Unsupported, message).into()
}

fn enter_wal_mode(db: &Connection, timeout: Duration) -> DbResult<()> {
    let since = Instant::now();
    loop {
        match db.query_row("PRAGMA journal_mode = WAL", [], |row| {
            row.get::<_, String>(0)
        }) {
            Ok(mode) if mode == "wal" => return Ok(()),
            Ok(_) => {
                let message = "the file system does not support SQLite's write-ahead log";
                return Err(Error::new(ErrorKind::Unsupported, message).into());
            }
            // If two connections switch at once, one fails without calling its busy handler.
            Err(cause)
                if cause.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && since.elapsed() < timeout =>
            {
                std::thread::sleep(LOCK_POLL);
            }
            Err(cause) => return Err(cause.into()),
        }
    }
}

fn migrate(db: &mut Connection) -> DbResult<()> {
    let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    // Another process may have migrated the file in the meantime.
    let from = identify(&transaction)?;
    for (_, migration) in (0..).zip(MIGRATIONS).filter(|(format, _)| *format >= from) {
        transaction.execute_batch(migration)?;
    }
    transaction.execute_batch(&format!(
        "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};"
    ))?;
    transaction.commit()?;
    tracing::debug!(from, to = FORMAT, "migrated the database");
    Ok(())
}
