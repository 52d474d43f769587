//! Copies the write-ahead log into the file, beside the writer and not in its way.
//!
//! SQLite would do this inside a commit, and often. Keys are scattered, so a long pull
//! changes the same pages of the index again and again: one late pass copies each once.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use rusqlite::{Connection, OpenFlags};
use synclane_core::Result;
use tokio::sync::{Mutex, MutexGuard, watch};

use super::{Db, Store, file};

/// The log is copied when it has a quarter as many pages as the file, within these bounds.
const SHORTEST: u32 = 2000;
const LONGEST: u32 = 24_000;

/// At this length a commit copies the log itself, because nothing else has.
const OVERDUE: u32 = 2 * LONGEST;

pub(crate) struct Wal {
    /// In pages.
    due_at: AtomicU32,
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
            due_at: SHORTEST.into(),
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
            if pages >= watched.due_at.load(Ordering::Relaxed) {
                watched.due.send_replace(());
            }
            Ok(())
        }))?;
        Ok(wal)
    }

    /// To be held around a large commit that can wait, such as that of a page.
    pub(crate) async fn bulk(&self) -> MutexGuard<'_, ()> {
        self.bulk.lock().await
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
            let closed = &store.signals.closed;
            match closed.run_until_cancelled(copy(&store)).await {
                None => return,
                Some(Err(error)) => tracing::debug!("cannot copy the log: {error:#}"),
                Some(Ok(())) => {}
            }
            due.mark_unchanged();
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
    let _bulk = store.wal.bulk().await;
    aside().await?;
    store.with_writer(|writer| pass(&writer.conn)).await?;
    let due_at = (pages / 4).clamp(SHORTEST, LONGEST);
    store.wal.due_at.store(due_at, Ordering::Relaxed);
    Ok(())
}

/// Copies what no reader is in the way of, and gives the file's size in pages.
fn pass(conn: &Connection) -> Db<u32> {
    conn.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?;
    Ok(conn.pragma_query_value(None, "page_count", |row| row.get(0))?)
}
