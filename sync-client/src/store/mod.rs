//! The replica's file: one writer, a few readers, and word of what they commit.
//!
//! SQLite blocks, so every job runs on a blocking thread. A job that has started
//! runs to its end even if its caller stops waiting.

pub(crate) mod file;
pub(crate) mod meta;
mod relay;
mod signals;
mod sql;
mod wal;
mod writer;

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::maybe_done;
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};
use synclane_core::{Error, ErrorKind, Result, Schema, WorkspaceId};
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::task::{JoinError, unconstrained};
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::signals::{Signals, Touched};
pub(crate) use self::sql::{Db, Fault, column, execute, exists, payload_at, select};
pub(crate) use self::writer::Writer;
pub(crate) use crate::builder::Config;

const READERS: u32 = 4;

/// How often to look for other processes' commits, while something waits for one.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// The right to write, until it is dropped. None inside once the replica is closed.
pub(crate) type WriteLock = OwnedMutexGuard<Option<Writer>>;

pub(crate) struct Store {
    pub(crate) config: Arc<Config>,
    pub(crate) schema: Arc<Schema>,
    pub(crate) workspace: WorkspaceId,
    pub(crate) signals: Arc<Signals>,
    pub(crate) wal: Arc<wal::Wal>,
    relay: relay::Relay,
    /// A fair lock, so a local write waits for one page of a pull at most.
    writer: Arc<tokio::sync::Mutex<Option<Writer>>>,
    idle_readers: Arc<Mutex<Vec<Connection>>>,
    reader_permits: Arc<Semaphore>,
}

impl Store {
    /// Opens the file, and runs `prepare` before anything else uses it.
    pub(crate) async fn open(
        mut config: Config,
        workspace: Option<WorkspaceId>,
        prepare: impl FnOnce(&mut Writer) -> Db<()> + Send + 'static,
    ) -> Result<Arc<Self>> {
        let inline = config.seed.is_some();
        let store = off_thread(inline, move || {
            let mut conn = file::open(&config, workspace.as_ref())?;
            let wal = wal::Wal::watch(&mut conn)?;
            // All names of the file must lead to one leader lock, whatever the directory is later.
            config.path = config.path.canonicalize().map_err(|cause| {
                Error::new(ErrorKind::Invalid, "a replica must be a file").with_source(cause)
            })?;
            let device = <meta::Progress as meta::Stored>::load(&conn)?.device;
            let (config, signals) = (Arc::new(config), Arc::new(Signals::new(device)));
            let mut writer = Writer::new(conn, Arc::clone(&config), Arc::clone(&signals))?;
            prepare(&mut writer)?;
            Ok(Arc::new(Self {
                config,
                signals,
                wal,
                relay: relay::Relay::new(),
                schema: Arc::clone(&writer.schema),
                workspace: writer.progress().workspace.clone(),
                writer: Arc::new(Some(writer).into()),
                idle_readers: Arc::default(),
                reader_permits: Arc::new(Semaphore::new(READERS as usize)),
            }))
        })
        .await?;
        if !inline {
            tokio::spawn(watch_other_processes(Arc::downgrade(&store)));
            tokio::spawn(wal::keep_short(&store));
        }
        Ok(store)
    }

    /// Runs `job` in a write transaction.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Writer) -> Db<T> + Send + 'static,
    ) -> Result<T> {
        self.with_writer(|writer| writer.transact(job)).await
    }

    async fn with_writer<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Writer) -> Db<T> + Send + 'static,
    ) -> Result<T> {
        let job = move |mut lock: WriteLock| job(lock.as_mut().ok_or_else(closed)?);
        match Arc::clone(&self.writer).try_lock_owned() {
            Ok(lock) => self.writing(move || job(lock)).await,
            Err(_) => self.in_turn(self.lock(), job).await,
        }
    }

    pub(crate) fn lock(&self) -> impl Future<Output = Result<WriteLock>> + use<> {
        let lock = Arc::clone(&self.writer).lock_owned();
        async {
            let waiting = tokio::time::timeout(file::BUSY_TIMEOUT, lock);
            waiting.await.map_err(|_| {
                let message = "a transaction has kept the replica locked for a minute; \
                               while one is open, write through it and not through the replica";
                Error::new(ErrorKind::Storage, message)
            })
        }
    }

    /// Runs `job` once `turn` has come, and waits in a task of its own. A fair queue gives
    /// its turn also to a future that nobody polls just now, such as one of many live
    /// queries, which would then keep everyone behind it waiting.
    async fn in_turn<Turn: Send + 'static, T: Send + 'static>(
        &self,
        turn: impl Future<Output = Result<Turn>> + Send + 'static,
        job: impl FnOnce(Turn) -> Db<T> + Send + 'static,
    ) -> Result<T> {
        let inline = self.config.seed.is_some();
        // It joins the queue here, so that calls keep the order in which they were made.
        let mut turn = Box::pin(maybe_done(unconstrained(turn)));
        let _ = futures_util::poll!(&mut turn);
        let work = async move {
            turn.as_mut().await;
            let turn = turn.as_mut().take_output().ok_or_else(closed)??;
            off_thread(inline, move || job(turn)).await
        };
        if inline {
            return work.await;
        }
        let task = tokio::spawn(tracing::Instrument::in_current_span(work));
        joined(AbortOnDropHandle::new(task).await)?
    }

    /// Runs `job` on a connection that cannot write and never waits for the writer.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Connection) -> Db<T> + Send + 'static,
    ) -> Result<T> {
        self.read_mut(|conn| job(conn)).await
    }

    /// Like [`read`](Self::read), for a job that sets the connection's hooks.
    pub(crate) async fn read_mut<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Connection) -> Db<T> + Send + 'static,
    ) -> Result<T> {
        let (idle, config) = (Arc::clone(&self.idle_readers), Arc::clone(&self.config));
        let job = move |permit| {
            let reused = idle.lock().pop();
            let mut conn = match reused {
                Some(conn) => conn,
                None => file::connect(&config, OpenFlags::SQLITE_OPEN_READ_ONLY)?,
            };
            let result = job(&mut conn);
            idle.lock().push(conn);
            drop(permit);
            result
        };
        match Arc::clone(&self.reader_permits).try_acquire_owned() {
            Ok(permit) => self.blocking(move || job(permit)).await,
            Err(_) => {
                let permit = Arc::clone(&self.reader_permits).acquire_owned();
                self.in_turn(async { permit.await.map_err(|_| closed()) }, job)
                    .await
            }
        }
    }

    /// Like [`read`](Self::read), with all of `job` seeing the same commit.
    pub(crate) async fn snapshot<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Connection) -> Db<T> + Send + 'static,
    ) -> Result<T> {
        self.read(|conn| {
            let _snapshot = conn.unchecked_transaction()?;
            job(conn)
        })
        .await
    }

    pub(crate) async fn progress(&self) -> Result<meta::Progress> {
        self.read(meta::Stored::load).await
    }

    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Db<T> + Send + 'static,
    ) -> Result<T> {
        off_thread(self.config.seed.is_some(), job).await
    }

    /// Like [`blocking`](Self::blocking), for a job that holds the [`WriteLock`].
    pub(crate) async fn writing<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Db<T> + Send + 'static,
    ) -> Result<T> {
        match self.config.seed {
            Some(_) => self.blocking(job).await,
            None => self.relay.run(job).await,
        }
    }

    /// Waits for the jobs under way, and closes every connection.
    pub(crate) async fn close(&self) -> Result<()> {
        let mut lock = self.lock().await?;
        let _no_readers = self.reader_permits.acquire_many(READERS).await;
        self.reader_permits.close();
        let readers = std::mem::take(&mut *self.idle_readers.lock());
        // The writer goes last: only it can fold the write-ahead log into the file.
        let wal = Arc::clone(&self.wal);
        let closing = self.blocking(move || {
            drop(readers);
            wal.close();
            drop(lock.take());
            Ok(())
        });
        let result = closing.await;
        self.signals.closed.cancel();
        self.signals.publish(Touched::unknown());
        result
    }
}

pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the replica is closed")
}

/// Runs `job` on a blocking thread; or, in a simulation, which must not depend on
/// the timing of threads, right here.
pub(crate) async fn off_thread<T: Send + 'static>(
    inline: bool,
    job: impl FnOnce() -> Db<T> + Send + 'static,
) -> Result<T> {
    if inline {
        tokio::task::yield_now().await;
        return Ok(job()?);
    }
    let span = tracing::Span::current();
    Ok(joined(
        tokio::task::spawn_blocking(move || span.in_scope(job)).await,
    )??)
}

fn joined<T>(result: Result<T, JoinError>) -> Result<T> {
    result.map_err(|ended| match ended.try_into_panic() {
        // Such as an application's validator.
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => shutting_down(),
    })
}

fn shutting_down() -> Error {
    Error::new(ErrorKind::Closed, "the runtime is shutting down")
}

async fn watch_other_processes(store: Weak<Store>) {
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        let Some(store) = store.upgrade() else { return };
        if !store.signals.has_listeners() {
            continue;
        }
        // A writer at work has just looked for itself.
        let Ok(mut lock) = Arc::clone(&store.writer).try_lock_owned() else {
            continue;
        };
        drop(store);
        let look = move || lock.as_mut().ok_or_else(closed)?.notice_other_processes();
        match off_thread(false, look).await {
            Err(error) if error.kind() == ErrorKind::Closed => return,
            Err(error) => tracing::warn!("cannot watch the replica: {error:#}"),
            Ok(()) => {}
        }
    }
}
