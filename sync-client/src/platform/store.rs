//! Shares the database between tasks: one writer, and a few readers that never wait for it.

use std::any::Any;
use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, maybe_done};
use parking_lot::Mutex;
use synclane_core::{Error, ErrorKind, Result, Schema, WorkspaceId};
use tokio::sync::Semaphore;

use super::interface::{Leader, LeaderLock, LocalLock, Platform};
use super::notifier::Notifier;
use super::write_lock::{Caller, WriteLock, WriteQueue};
use crate::database::open::{self, Setup};
use crate::database::writer::{Changes, Db, Listener, Writer};
use crate::database::{reads, transaction};
use crate::model::options::Config;
use crate::model::progress::Progress;

const READERS: u32 = 4;

/// How often to look for other processes' commits, while something waits for one.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// An open replica. Clones share it.
#[derive(Clone)]
pub(crate) struct Store {
    shared: Arc<Shared>,
    /// Whether the caller may be blocked, so that jobs can run on its own thread.
    is_blocking: bool,
}

pub(crate) struct Shared {
    pub(crate) config: Arc<Config>,
    pub(crate) schema: Arc<Schema>,
    pub(crate) workspace: WorkspaceId,
    pub(crate) platform: Arc<dyn Platform>,
    pub(crate) notifier: Arc<Notifier>,
    pub(crate) leader_lock: Arc<dyn LeaderLock>,
    /// Whether other connections, threads and processes can use the file.
    pub(super) is_shared: bool,
    write_queue: WriteQueue,
    reader_permits: Arc<Semaphore>,
    idle_readers: Mutex<Vec<Db>>,
    /// The connection for checkpoints during a long pull. Lock it before `writer`.
    pub(super) checkpointer: Mutex<Option<Db>>,
    /// None once the replica is closed. It comes last, because only the last connection to
    /// close can checkpoint and remove the write-ahead log.
    writer: Mutex<Option<Writer>>,
}

impl Deref for Store {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Shared {
    fn open(mut config: Config, setup: Setup, platform: Arc<dyn Platform>) -> Result<Self> {
        let (mut db, mut shared_lock) = (setup.connect(&config)?, None);
        if !config.is_exclusive {
            // All names of the file must lead to one leader lock, whatever the directory is later.
            let no_file = |cause| {
                Error::new(ErrorKind::Invalid, "a replica must be a file").with_source(cause)
            };
            config.path = config.path.canonicalize().map_err(no_file)?;
            shared_lock = Arc::clone(&platform).shared_lock(&config.path);
        }
        if let Some(lock) = shared_lock.clone() {
            // A leader that was suspended in the middle of a commit will not let go.
            open::limit_waiting(&mut db, move || lock.leader() == Leader::Stalled)?;
        }
        let (config, progress) = (Arc::new(config), reads::progress(&db)?);
        let notifier = Arc::new(Notifier::new(progress.device));
        let mut writer = Writer::new(db, Arc::clone(&config), notifier.clone())?;
        setup.apply(&mut writer)?;
        Ok(Self {
            is_shared: shared_lock.is_some(),
            config,
            schema: Arc::clone(&writer.schema),
            workspace: progress.workspace,
            platform,
            notifier,
            leader_lock: shared_lock.unwrap_or_else(|| Arc::new(LocalLock::default())),
            write_queue: WriteQueue::default(),
            reader_permits: Arc::new(Semaphore::new(READERS as usize)),
            idle_readers: Mutex::default(),
            checkpointer: Mutex::default(),
            writer: Some(writer).into(),
        })
    }

    /// This blocks. The caller holds the [`WriteLock`], or only reads.
    pub(crate) fn with_writer<T>(&self, job: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        job(self.writer.lock().as_mut().ok_or_else(closed)?)
    }

    /// This blocks. It runs `job` on the connection in `slot`, which it opens if need be.
    pub(crate) fn with_reader<T>(
        &self,
        slot: &mut Option<Db>,
        job: impl FnOnce(&mut Db) -> Result<T>,
    ) -> Result<T> {
        if self.config.is_exclusive {
            // An open transaction does its steps again when it goes on.
            return self.with_writer(|w| {
                if w.db.is_in_transaction() {
                    w.roll_back();
                }
                job(&mut w.db)
            });
        }
        match slot {
            Some(db) => job(db),
            None => job(slot.insert(open::open_reader(&self.config)?)),
        }
    }
}

impl Store {
    pub(crate) async fn open(
        config: Config,
        setup: Setup,
        platform: Arc<dyn Platform>,
    ) -> Result<Self> {
        let moved = Arc::clone(&platform);
        let shared = platform
            .run(move || Shared::open(config, setup, moved))
            .await?;
        let shared = Arc::new(shared);
        if shared.is_shared {
            platform.spawn(Box::pin(watch_other_processes(
                Arc::downgrade(&shared),
                Arc::clone(&platform),
            )));
        }
        Ok(Self {
            shared,
            is_blocking: false,
        })
    }

    /// The same replica, for a caller that may or may not be blocked.
    pub(crate) fn with_blocking(&self, is_blocking: bool) -> Self {
        Self {
            is_blocking,
            ..self.clone()
        }
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    /// Runs a job that blocks.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.is_blocking {
            return job(self);
        }
        let shared = Arc::clone(&self.shared);
        self.platform.run(move || job(&shared)).await
    }

    /// Runs a job that blocks, without waiting for it unless the caller may be blocked.
    pub(crate) fn run_detached(&self, job: impl FnOnce(&Shared) + Send + 'static) {
        let shared = Arc::clone(&self.shared);
        match self.is_blocking {
            true => job(self),
            false => self
                .platform
                .spawn(self.platform.run_job(Box::new(move || job(&shared)))),
        }
    }

    /// Runs `job` in a write transaction.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Writer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        unbox(self.write_boxed(boxed(job)).await)
    }

    fn write_boxed(&self, job: Job<Writer>) -> BoxFuture<'_, Result<Output>> {
        let job = |shared: &Shared| shared.with_writer(|w| transaction::run(w, job));
        Box::pin(async move { self.in_turn(self.lock_as(self.caller().await), job).await })
    }

    /// Runs `job` on a connection that sees only what is committed.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.read_mut(|db| job(db)).await
    }

    /// Like [`read`](Self::read), for a job that sets the connection's hooks.
    pub(crate) async fn read_mut<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        unbox(self.read_boxed(boxed(job)).await)
    }

    fn read_boxed(&self, job: Job<Db>) -> BoxFuture<'_, Result<Output>> {
        let permit = Arc::clone(&self.reader_permits).acquire_owned();
        let job = |shared: &Shared| {
            let mut reader = shared.idle_readers.lock().pop();
            let result = shared.with_reader(&mut reader, job);
            shared.idle_readers.lock().extend(reader);
            result
        };
        Box::pin(self.in_turn(permit.map(|permit| permit.map_err(|_| closed())), job))
    }

    pub(crate) async fn progress(&self) -> Result<Progress> {
        self.read(reads::progress).await
    }

    pub(crate) async fn caller(&self) -> Caller {
        Caller::current(self.is_blocking).await
    }

    pub(crate) async fn lock(&self) -> Result<WriteLock> {
        self.lock_as(self.caller().await).await
    }

    fn lock_as(&self, caller: Caller) -> impl Future<Output = Result<WriteLock>> + Send + use<> {
        (self.write_queue.clone()).lock(Arc::clone(&self.platform), caller)
    }

    /// Runs `job` while holding what `turn` gives. If it must wait for that, it does so in a task
    /// of its own. A fair queue also gives the turn to a future that nobody polls just now, such
    /// as one of many live queries, and that would keep everyone behind it waiting.
    async fn in_turn<Turn: Send + 'static, T: Send + 'static>(
        &self,
        turn: impl Future<Output = Result<Turn>> + Send + 'static,
        job: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // It joins the queue here, so that calls keep the order in which they were made.
        let mut turn = Box::pin(maybe_done(tokio::task::unconstrained(turn)));
        let is_free = turn.as_mut().now_or_never().is_some();
        let store = self.clone();
        let work = async move {
            turn.as_mut().await;
            let turn = turn.as_mut().take_output().ok_or_else(closed)??;
            store.run(move |shared| (job(shared), turn).0).await
        };
        match is_free || self.is_blocking {
            true => work.await,
            false => self.platform.start(work).join().await?,
        }
    }

    /// Waits for the jobs under way, and closes every connection.
    pub(crate) async fn close(&self) -> Result<()> {
        let (lock, _no_readers) = (
            self.lock().await?,
            self.reader_permits.acquire_many(READERS).await,
        );
        self.reader_permits.close();
        let closing = self.run(move |shared| {
            shared.idle_readers.lock().clear();
            let mut checkpointer = shared.checkpointer.lock();
            drop((checkpointer.take(), shared.writer.lock().take(), lock));
            Ok(())
        });
        let result = closing.await;
        self.notifier.events.lock().take();
        self.notifier.committed(Changes::unknown());
        result
    }
}

/// Jobs and their outputs are boxed so that the code that schedules them is compiled once, and
/// not once for every job. That matters most for the size of the WebAssembly module.
type Job<On> = Box<dyn FnOnce(&mut On) -> Result<Output> + Send>;
type Output = Box<dyn Any + Send>;

fn boxed<On, T: Send + 'static>(
    job: impl FnOnce(&mut On) -> Result<T> + Send + 'static,
) -> Job<On> {
    Box::new(|on| Ok(Box::new(job(on)?)))
}

fn unbox<T: 'static>(output: Result<Output>) -> Result<T> {
    Ok(*output?
        .downcast()
        .expect("a job gives its own type of output"))
}

pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the replica is closed")
}

async fn watch_other_processes(shared: Weak<Shared>, platform: Arc<dyn Platform>) {
    loop {
        platform.sleep(WATCH_INTERVAL).await;
        let Some(shared) = shared.upgrade() else {
            return;
        };
        // A writer at work has just looked for itself.
        if shared.notifier.has_listeners()
            && let Some(lock) = shared.write_queue.try_lock()
        {
            match platform
                .run(move || (shared.with_writer(Writer::notice_other_processes), lock).0)
                .await
            {
                Err(error) if error.kind() == ErrorKind::Closed => return,
                Err(error) => tracing::warn!("cannot watch the replica: {error:#}"),
                Ok(()) => {}
            }
        }
    }
}
