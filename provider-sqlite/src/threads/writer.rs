//! Group commit: the writes that queued up during one commit share the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use synclane_core::storage::Heads;
use synclane_core::{ErrorKind, Result};
use tokio::sync::oneshot;

use super::queue::Queue;
use super::transaction::{catch_panic, roll_back, run};
use super::watch::{self, Watch};
use crate::error::{DbResult, closed};
use crate::file;
use crate::store::Store;

/// Past this many rows, sharing a commit saves little and delays the first caller.
const COMMIT_ROWS: usize = 2000;

type Read = Box<dyn FnOnce(&Connection) + Send>;

/// The state that callers and threads share.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) reads: Queue<Read>,
    pub(super) writes: Queue<Box<dyn Write>>,
    /// Whether the last write failed for a reason that was not its own.
    pub(super) failing: AtomicBool,
}

/// A [`Job`] with its result type erased, so that all jobs fit one queue.
pub(super) trait Write: Send {
    fn rows(&self) -> usize;
    fn is_abandoned(&self) -> bool;
    fn run(&mut self, store: &mut Store) -> DbResult<()>;
    fn finish(self: Box<Self>, committed: Result<()>);
}

pub(super) struct Job<T, F> {
    rows: usize,
    work: F,
    /// The result of `work`, which is sent only once the commit is on disk.
    output: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<T, F> Job<T, F> {
    pub(super) fn new(rows: usize, work: F, reply: oneshot::Sender<Result<T>>) -> Self {
        Self {
            rows: rows.max(1),
            work,
            output: None,
            reply,
        }
    }
}

impl<T: Send, F: FnMut(&mut Store) -> DbResult<T> + Send> Write for Job<T, F> {
    fn rows(&self) -> usize {
        self.rows
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn run(&mut self, store: &mut Store) -> DbResult<()> {
        self.output = Some((self.work)(store)?);
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Result<()>) {
        let Self { output, reply, .. } = *self;
        drop(reply.send(committed.and_then(|()| output.ok_or_else(closed))));
    }
}

pub(super) struct Writer {
    store: Store,
    shared: Arc<Shared>,
    heads: Arc<Heads>,
    watch: Watch,
}

impl Writer {
    pub(super) fn new(store: Store, shared: Arc<Shared>, heads: Arc<Heads>) -> Self {
        Self {
            store,
            shared,
            heads,
            watch: Watch::new(),
        }
    }

    /// Writes until the queue is closed and empty.
    pub(super) fn serve(&mut self) {
        let shared = self.shared.clone();
        let next = || (shared.writes).pop_many(watch::INTERVAL, COMMIT_ROWS, |job| job.rows());
        while let Some(mut jobs) = next() {
            jobs.retain(|job| !job.is_abandoned());
            if !jobs.is_empty() {
                self.commit(jobs);
            }
            self.watch.poll(&self.store.db, &self.heads);
        }
        // Subscriptions pull once more, and learn that the provider is closed.
        self.heads.all_moved();
    }

    /// Commits `jobs` together or, if that fails, each alone. Unlike savepoints,
    /// this costs nothing while all goes well, and it also isolates the failures
    /// that take a whole transaction with them, such as a full disk.
    fn commit(&mut self, mut jobs: Vec<Box<dyn Write>>) {
        let store = &mut self.store;
        let begun = catch_panic(|| run(&store.db, "BEGIN IMMEDIATE"));
        let had_lock = begun.is_ok();
        let result = begun.and_then(|()| {
            catch_panic(|| {
                file::check_format(&store.db)?;
                jobs.iter_mut().try_for_each(|job| job.run(store))?;
                run(&store.db, "COMMIT")
            })
        });
        roll_back(&store.db);
        for workspace in store.moved.drain().filter(|_| result.is_ok()) {
            self.watch.forget(&workspace);
            self.heads.moved(&workspace);
        }
        match &result {
            Ok(()) => tracing::trace!(writes = jobs.len(), "committed"),
            Err(_) if had_lock && jobs.len() > 1 => {
                return jobs.into_iter().for_each(|job| self.commit(vec![job]));
            }
            Err(error) => tracing::warn!(error = %format_args!("{error:#}"), "a write failed"),
        }
        let failing = matches!(&result, Err(error) if error.kind() == ErrorKind::Unavailable);
        self.shared.failing.store(failing, Ordering::Relaxed);
        jobs.into_iter().for_each(|job| job.finish(result.clone()));
    }
}
