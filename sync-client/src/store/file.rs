//! Opens a replica's file, and brings it to the current format.

use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use synclane_core::{ErrorKind, OpId, Payload, WorkspaceId};

use super::meta::{Counters, Progress, Stored};
use super::{Config, Db, Fault};
use crate::Durability;
use crate::engine::leader;

/// "SynR", in the file's header.
const APPLICATION_ID: i64 = 0x5379_6e52;

/// The format of a file is the number of these that it has been through.
const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/1.sql"),
    include_str!("../../migrations/2.sql"),
];

/// How much space the write-ahead log keeps when it starts over.
pub(super) const LOG_BYTES: i64 = 64 << 20;

/// How long to wait for another writer, in this process or another.
pub(crate) const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

/// A connection that has its key and knows that the file is one it may use.
pub(crate) fn connect(config: &Config, flags: OpenFlags) -> Db<Connection> {
    let mut conn =
        Connection::open_with_flags(&config.path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    #[cfg(feature = "encryption")]
    if let Some(key) = &config.key {
        key.unlock(&conn)?;
    }
    let path = config.path.clone();
    conn.busy_handler(Some(move |naps| {
        // A leader that was frozen in the middle of a commit will not let go.
        let is_hopeless = naps > 0 && naps % 5000 == 0 && leader::is_stalled(&path);
        !is_hopeless && wait_briefly(naps)
    }))?;
    conn.set_prepared_statement_cache_capacity(96);
    // Otherwise a partial index makes SQLite plan every `tbl = ?` anew for each value.
    conn.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    format_of(&conn)?;
    Ok(conn)
}

/// SQLite's own handler soon naps for 100 ms at a time, which would starve a
/// process whose neighbour commits page after page.
fn wait_briefly(naps: i32) -> bool {
    const NAP: Duration = Duration::from_millis(1);
    std::thread::sleep(NAP);
    NAP * naps.unsigned_abs() < BUSY_TIMEOUT
}

/// The writing connection. With a `workspace`, a missing file is created.
pub(super) fn open(config: &Config, workspace: Option<&WorkspaceId>) -> Db<Connection> {
    let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE;
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, workspace.is_some());
    if workspace.is_none() && !config.path.exists() {
        return Err(no_replica());
    }
    let conn = connect(config, flags)?;
    let format = format_of(&conn)?;
    if format == 0 && workspace.is_none() {
        return Err(no_replica());
    }

    enter_wal_mode(&conn)?;
    let synchronous = match config.durability {
        Durability::Process => "NORMAL",
        Durability::Power => "FULL",
    };
    conn.pragma_update(None, "synchronous", synchronous)?;
    conn.pragma_update(None, "cache_size", -32 * 1024)?;

    conn.pragma_update(None, "journal_size_limit", LOG_BYTES)?;
    if let Some(bytes) = config.max_size {
        let page_size: u32 = conn.pragma_query_value(None, "page_size", |row| row.get(0))?;
        let pages = u32::try_from(bytes / u64::from(page_size)).unwrap_or(u32::MAX);
        conn.pragma_update(None, "max_page_count", pages.max(1))?;
    }
    if format < MIGRATIONS.len() {
        migrate(&conn, config, workspace)?;
    }
    Ok(conn)
}

/// Switching needs a lock for which SQLite does not call the busy handler.
fn enter_wal_mode(conn: &Connection) -> Db<()> {
    let mut naps = 0;
    loop {
        match conn.pragma_update(None, "journal_mode", "WAL") {
            Err(error)
                if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && wait_briefly(naps) =>
            {
                naps += 1;
            }
            result => return Ok(result?),
        }
    }
}

fn migrate(conn: &Connection, config: &Config, workspace: Option<&WorkspaceId>) -> Db<()> {
    conn.execute_batch("BEGIN IMMEDIATE")?;
    // Another process may have got here first.
    let format = format_of(conn)?;
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    conn.create_scalar_function("without_repeated_names", 1, flags, |call| {
        without_repeated_names(call)
    })?;
    for migration in &MIGRATIONS[format..] {
        conn.execute_batch(migration)?;
    }
    if format == 0 {
        let device = match config.seed {
            Some(seed) => OpId::from(super::writer::seeded_id(&mut fastrand::Rng::with_seed(
                !seed,
            ))),
            None => OpId::random(),
        };
        let device = super::meta::device_id(&device);
        Progress::new(workspace.ok_or_else(no_replica)?.clone(), device).save(conn)?;
        Counters::default().save(conn)?;
    }
    conn.pragma_update(None, "application_id", APPLICATION_ID)?;
    conn.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
    Ok(conn.execute_batch("COMMIT")?)
}

fn without_repeated_names(call: &Context<'_>) -> rusqlite::Result<Option<String>> {
    let clean = |text: String| {
        let cleaned = Payload::parse(&text).and_then(|json| json.without_repeated_names());
        cleaned.map_or(text, |json| json.to_string())
    };
    Ok(call.get::<Option<String>>(0)?.map(clean))
}

/// The file's format, zero if it is empty. This only reads, so what it refuses is untouched.
pub(super) fn format_of(conn: &Connection) -> Db<usize> {
    let header = conn.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| {
            Ok((
                row.get::<_, i64>(0)?,
                row.get::<_, i64>(1)?,
                row.get::<_, i64>(2)?,
            ))
        },
    );
    let known = MIGRATIONS.len();
    match header {
        Ok((0, 0, 0)) => Ok(0),
        Ok((APPLICATION_ID, format, _)) => match usize::try_from(format) {
            Ok(format) if format <= known => Ok(format),
            _ => Err(Fault::new(
                ErrorKind::Unsupported,
                format!(
                    "the replica has format {format}, and this version knows up to {known}; upgrade"
                ),
            )),
        },
        Ok(_) => Err(Fault::new(
            ErrorKind::Invalid,
            "the file is a database, but not a replica",
        )),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::NotADatabase) => {
            Err(Fault::new(
                ErrorKind::WrongKey,
                "the file is not a replica, or is encrypted and the key is wrong or missing",
            ))
        }
        Err(error) => Err(error.into()),
    }
}

fn no_replica() -> Fault {
    Fault::new(
        ErrorKind::NotFound,
        "there is no replica here; creating one takes a workspace",
    )
}
