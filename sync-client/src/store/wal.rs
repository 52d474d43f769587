//! Copies the write-ahead log into the file, beside the writer and not in its way.
//!
//! SQLite would do this inside a commit, and often. Keys are scattered, so a long pull
//! changes the same pages of the index again and again: one late pass copies each once.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use rusqlite::{Connection, OpenFlags};
use synclane_core::Result;
use tokio::sync::{Mutex, MutexGuard, watch};

use super::{Db, Store, file};

/// The log is copied at this many pages. During a long pull it may grow to half of the
/// file, up to `LONGEST`.
const USUAL: u32 = 8000;
const LONGEST: u32 = 40_000;

/// At this length a commit copies the log itself, because nothing else has.
const OVERDUE: u32 = 2 * LONGEST;

pub(crate) struct Wal {
    /// How long the log may grow during a long pull.
    long: AtomicU32,
    /// Whether one is under way.
    is_pulling: AtomicBool,
    due: watch::Sender<()>,
    /// Held for each of a run of large commits, which no pass could catch up with.
    bulk: Mutex<()>,
    copier: parking_lot::Mutex<Copier>,
}

/// The connection that copies while the writer goes on.
enum Copier {
    Unopened,
    Open(Connection),
    Closed,
}

impl Wal {
    /// Takes over from SQLite's own checkpoints on the writing connection.
    pub(super) fn watch(conn: &mut Connection) -> Db<Arc<Self>> {
        let wal = Arc::new(Self {
            long: USUAL.into(),
            is_pulling: false.into(),
            due: watch::Sender::default(),
            bulk: Mutex::default(),
            copier: Copier::Unopened.into(),
        });
        let watched = Arc::clone(&wal);
        conn.wal_hook(Some(move |log: &mut rusqlite::hooks::Wal, pages: i32| {
            let pages = pages.unsigned_abs();
            if pages >= OVERDUE {
                // The commit is made, and must not be reported as failed.
                let _ = log.checkpoint();
            }
            let is_pulling = watched.is_pulling.load(Ordering::Relaxed);
            let long = is_pulling.then(|| watched.long.load(Ordering::Relaxed));
            if pages >= long.unwrap_or(USUAL) {
                watched.due.send_replace(());
            }
            Ok(())
        }))?;
        Ok(wal)
    }

    /// To be held around the commit of a page that more will follow.
    pub(crate) async fn bulk(&self) -> MutexGuard<'_, ()> {
        self.is_pulling.store(true, Ordering::Relaxed);
        self.bulk.lock().await
    }

    /// A pull has come to its last page, so the log can be short again.
    pub(crate) fn end_bulk(&self) {
        if self.is_pulling.swap(false, Ordering::Relaxed) {
            self.due.send_replace(());
        }
    }

    /// Blocks until a pass under way has ended.
    pub(super) fn close(&self) {
        *self.copier.lock() = Copier::Closed;
    }
}

/// Runs until the replica is dropped or closed.
pub(super) fn keep_short(store: &Arc<Store>) -> impl Future<Output = ()> + use<> {
    let (mut due, store): (_, Weak<Store>) = (store.wal.due.subscribe(), Arc::downgrade(store));
    async move {
        while due.changed().await.is_ok() {
            let Some(store) = store.upgrade() else { return };
            let (closed, was_pulling) = (
                &store.signals.closed,
                store.wal.is_pulling.load(Ordering::Relaxed),
            );
            match closed.run_until_cancelled(copy(&store)).await {
                None => return,
                Some(Err(error)) => tracing::debug!("cannot copy the log: {error:#}"),
                Some(Ok(())) => {}
            }
            // What was due during the passes is done, unless a pull has ended meanwhile.
            if was_pulling == store.wal.is_pulling.load(Ordering::Relaxed) {
                due.mark_unchanged();
            }
        }
    }
}

/// The log starts over only once all of it is copied. So each pass shuts out more
/// writers, and has less to do.
async fn copy(store: &Store) -> Result<()> {
    let aside = || {
        let (wal, config) = (Arc::clone(&store.wal), Arc::clone(&store.config));
        store.blocking(move || match &mut *wal.copier.lock() {
            Copier::Open(conn) => pass(conn),
            Copier::Closed => Err(super::closed().into()),
            unopened => {
                let conn = file::connect(&config, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
                let pages = pass(&conn);
                *unopened = Copier::Open(conn);
                pages
            }
        })
    };
    let pages = aside().await?;
    let _bulk = store.wal.bulk.lock().await;
    aside().await?;
    aside().await?;
    let long = (pages / 2).clamp(USUAL, LONGEST);
    store.wal.long.store(long, Ordering::Relaxed);
    let is_pulling = store.wal.is_pulling.load(Ordering::Relaxed);
    let last = store.with_writer(move |writer| {
        // Giving the log's space back takes long, and a pull would need it again.
        let kept = if is_pulling { -1 } else { file::LOG_BYTES };
        writer
            .conn
            .pragma_update(None, "journal_size_limit", kept)?;
        pass(&writer.conn).map(drop)
    });
    last.await
}

/// Copies what no reader is in the way of, and gives the file's size in pages.
fn pass(conn: &Connection) -> Db<u32> {
    conn.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?;
    Ok(conn.pragma_query_value(None, "page_count", |row| row.get(0))?)
}
