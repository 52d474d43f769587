//! The threads that own the connections: one that writes, and some that read.

mod queue;
mod transaction;
mod watch;
mod writer;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::Connection;
use synclane_core::Result;
use synclane_core::storage::Heads;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;

use self::transaction::{catch_panic, in_snapshot};
use self::writer::{Job, Shared, Writer};
use crate::error::{DbResult, closed, system};
use crate::store::Store;

/// Hands work to the threads. Dropping it ends them once they have done it all.
pub(crate) struct Threads {
    shared: Arc<Shared>,
    writer: Arc<Mutex<Option<JoinHandle<()>>>>,
}

impl Threads {
    pub(crate) fn start(store: Store, readers: Vec<Connection>, heads: Arc<Heads>) -> Result<Self> {
        // Made first, so that a failure below ends the threads that did start.
        let threads = Self {
            shared: Arc::default(),
            writer: Arc::default(),
        };
        let readers = readers.into_iter().map(|db| {
            let shared = threads.shared.clone();
            spawn("synclane-read", move || {
                while let Some(read) = shared.reads.pop() {
                    read(&db);
                }
            })
        });
        let readers = readers.collect::<Result<Vec<_>>>()?;
        let mut writer = Writer::new(store, threads.shared.clone(), heads);
        let handle = spawn("synclane-write", move || {
            writer.serve();
            // The last connection to close folds the write-ahead log into the file,
            // and two that close at once may each leave that to the other.
            readers.into_iter().for_each(|reader| drop(reader.join()));
            drop(writer);
        })?;
        *threads.writer.lock() = Some(handle);
        Ok(threads)
    }

    /// Runs `work` on one snapshot of the file.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> DbResult<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.shared.reads.push(Box::new(move |db| {
            if !reply.is_closed() {
                drop(reply.send(in_snapshot(db, work)));
            }
        }));
        receive(answer).await
    }

    /// Runs `work`, which writes about `rows` rows, and commits it or nothing of it.
    ///
    /// It runs again if a commit that it shared with others was rolled back.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        rows: usize,
        work: impl FnMut(&mut Store) -> DbResult<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.shared
            .writes
            .push(Box::new(Job::new(rows, work, reply)));
        receive(answer).await
    }

    pub(crate) fn queued_writes(&self) -> usize {
        self.shared.writes.len()
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.shared.failing.load(Ordering::Relaxed)
    }

    /// Ends the threads, and waits until the file is closed.
    pub(crate) async fn stop(&self) {
        self.close();
        let writer = self.writer.clone();
        let join = move || {
            // The lock is held throughout, so that a second caller waits too.
            let mut writer = writer.lock();
            drop(writer.take().map(JoinHandle::join));
        };
        on_another_thread(join).await;
    }

    fn close(&self) {
        self.shared.reads.close();
        self.shared.writes.close();
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.close();
    }
}

/// Runs rare, long work that brings its own connection.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> DbResult<T> + Send + 'static,
) -> Result<T> {
    let done = on_another_thread(|| catch_panic(work)).await;
    done.unwrap_or_else(|| Err(closed()))
}

/// Waits for `duration`, under any executor.
pub(crate) async fn sleep(duration: Duration) {
    if Handle::try_current().is_ok() {
        tokio::time::sleep(duration).await;
    } else {
        on_another_thread(move || std::thread::sleep(duration)).await;
    }
}

/// Runs `work` on tokio's blocking pool or, under another executor, on a new thread.
/// Gives none if it could not be run to its end.
async fn on_another_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    if let Ok(runtime) = Handle::try_current() {
        return runtime.spawn_blocking(work).await.ok();
    }
    let (reply, answer) = oneshot::channel();
    spawn("synclane-work", move || drop(reply.send(work()))).ok()?;
    answer.await.ok()
}

async fn receive<T: Send + 'static>(answer: oneshot::Receiver<Result<T>>) -> Result<T> {
    // Tests pause tokio's clock, which then jumps ahead whenever the runtime is idle and no
    // blocking task runs. Waiting in a blocking task prevents that. Only a single-threaded
    // runtime can be paused, so other runtimes wait directly.
    let flavor = Handle::try_current().map(|runtime| runtime.runtime_flavor());
    let received = match flavor {
        Ok(RuntimeFlavor::CurrentThread) => {
            let waited = tokio::task::spawn_blocking(|| answer.blocking_recv()).await;
            waited.ok().and_then(Result::ok)
        }
        _ => answer.await.ok(),
    };
    received.unwrap_or_else(|| Err(closed()))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| system("cannot start a thread", cause))
}
