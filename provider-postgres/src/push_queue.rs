//! Queues the pushes to each workspace, and commits several in one transaction.
//!
//! A workspace has only one writer at a time. So the pushes that arrive while one of its
//! transactions runs have to wait anyway, and they share the next transaction.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use sqlx::{Connection, PgConnection};
use synclane_core::storage::Rules;
use synclane_core::{
    Error, ErrorKind, OpStatus, Operation, PushRequest, PushResponse, Result, WorkspaceId,
};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::backend::{BEGIN, Backend, discard_if_broken};
use crate::batch::Batch;
use crate::error::{WithTimeout, closed, sql_state};
use crate::workspace::{LockedWorkspace, TransactionOwner};
use crate::writer::Writer;

/// The most operations and bytes that share a transaction. A larger push runs alone.
const SHARED_OPS: usize = 2000;
const SHARED_BYTES: usize = 8 << 20;
/// How long a push is retried while the application holds locks that it needs.
const LOCK_RETRY_TIME: Duration = Duration::from_secs(15);

pub(crate) struct PushQueue {
    backend: Arc<Backend>,
    /// A workspace has an entry here for exactly as long as a [`QueueTask`] runs for it.
    waiting: Mutex<HashMap<WorkspaceId, VecDeque<QueuedPush>>>,
}

struct QueuedPush {
    request: PushRequest,
    bytes: usize,
    reply: oneshot::Sender<Result<PushResponse>>,
    deadline: Instant,
    /// Whether it gets a transaction of its own, because one that it was in has failed.
    runs_alone: bool,
}

impl PushQueue {
    pub(crate) fn new(backend: Arc<Backend>) -> Self {
        Self {
            backend,
            waiting: Mutex::default(),
        }
    }

    pub(crate) async fn push(self: &Arc<Self>, request: PushRequest) -> Result<PushResponse> {
        self.backend.limits.check_batch(&request)?;
        let workspace = request.scope.workspace.clone();
        let (reply, answer) = oneshot::channel();
        let waiting = QueuedPush {
            bytes: request.ops.iter().map(Operation::size).sum(),
            request,
            reply,
            deadline: Instant::now() + LOCK_RETRY_TIME,
            runs_alone: false,
        };
        let is_first = match self.waiting.lock().entry(workspace.clone()) {
            Entry::Occupied(mut queue) => {
                queue.get_mut().push_back(waiting);
                false
            }
            Entry::Vacant(place) => {
                place.insert([waiting].into());
                true
            }
        };
        if is_first {
            // The work runs in a task, so that a caller who cancels does not abort the
            // transaction that other callers share.
            let task = QueueTask {
                queue: self.clone(),
                workspace,
                is_running: true,
            };
            tokio::spawn(task.run());
        }
        answer.await.unwrap_or_else(|_| Err(closed()))
    }
}

/// Works through the queue of one workspace until it is empty.
struct QueueTask {
    queue: Arc<PushQueue>,
    workspace: WorkspaceId,
    is_running: bool,
}

impl QueueTask {
    async fn run(mut self) {
        while let Some(mut pushes) = self.next_pushes() {
            match self.commit(&pushes).await {
                Ok(responses) => {
                    self.put_back(pushes.split_off(responses.len()));
                    for (waiting, response) in pushes.into_iter().zip(responses) {
                        let _ = waiting.reply.send(Ok(response));
                    }
                    // Lets the callers that were just answered queue their next push first.
                    tokio::task::yield_now().await;
                }
                Err(error) => {
                    if self.retry_or_fail(pushes, &error) {
                        tokio::time::sleep(Duration::from_millis(fastrand::u64(2..20))).await;
                    }
                }
            }
        }
    }

    /// Takes the pushes for the next transaction from the queue.
    fn next_pushes(&mut self) -> Option<Vec<QueuedPush>> {
        let mut queues = self.queue.waiting.lock();
        let queue = queues.get_mut(&self.workspace)?;
        queue.retain(|waiting| !waiting.reply.is_closed());
        if queue.is_empty() {
            queues.remove(&self.workspace);
            self.is_running = false;
            return None;
        }
        let (mut ops, mut bytes) = (0, 0);
        let fitting = queue.iter().take_while(|waiting| {
            ops += waiting.request.ops.len();
            bytes += waiting.bytes;
            !waiting.runs_alone && ops <= SHARED_OPS && bytes <= SHARED_BYTES
        });
        let count = fitting.count().max(1);
        Some(queue.drain(..count).collect())
    }

    /// Returns pushes that did not fit a transaction to the front of the queue.
    fn put_back(&self, pushes: Vec<QueuedPush>) {
        if let Some(queue) = self.queue.waiting.lock().get_mut(&self.workspace) {
            pushes
                .into_iter()
                .rev()
                .for_each(|push| queue.push_front(push));
        }
    }

    /// Handles a failed transaction. A single push may have caused the failure or be waiting
    /// for a locked row, so each is retried alone. Returns whether any was queued again.
    fn retry_or_fail(&self, pushes: Vec<QueuedPush>, error: &Error) -> bool {
        let is_contention = matches!(&*sql_state(error), "55P03" | "40P01" | "40001");
        let is_shared = pushes.len() > 1 && error.kind() != ErrorKind::Unavailable;
        let (again, failed): (Vec<_>, Vec<_>) = (pushes.into_iter())
            .partition(|waiting| is_shared || (is_contention && Instant::now() < waiting.deadline));
        for waiting in failed {
            let _ = waiting.reply.send(Err(error.clone()));
        }
        let retries = !again.is_empty();
        if let Some(queue) = self.queue.waiting.lock().get_mut(&self.workspace) {
            queue.extend(again.into_iter().map(|waiting| QueuedPush {
                runs_alone: true,
                ..waiting
            }));
        }
        retries
    }

    /// Commits the first of `pushes` and as many more as fit, and returns their responses.
    #[tracing::instrument(level = "debug", skip_all, fields(workspace = ?self.workspace, pushes = pushes.len()))]
    async fn commit(&self, pushes: &[QueuedPush]) -> Result<Vec<PushResponse>> {
        let mut conn = self.queue.backend.acquire().await?;
        // This runs the application's validators, which may panic.
        let attempt = AssertUnwindSafe(self.attempt(&mut conn, pushes)).catch_unwind();
        let panicked = |_| Err(Error::new(ErrorKind::Backend, "judging the push panicked"));
        let responses = attempt.await.unwrap_or_else(panicked);
        responses.inspect_err(|error| discard_if_broken(&mut conn, error))
    }

    async fn attempt(
        &self,
        conn: &mut PgConnection,
        pushes: &[QueuedPush],
    ) -> Result<Vec<PushResponse>> {
        let mut may_assume_new = pushes.len() == 1;
        loop {
            match self.transact(conn, pushes, may_assume_new).await? {
                Some(responses) => return Ok(responses),
                None => may_assume_new = false,
            }
        }
    }

    /// Runs one transaction. Returns `None`, and commits nothing, if the records were wrongly
    /// [assumed to be new](Batch::assume_new_if_likely).
    async fn transact(
        &self,
        conn: &mut PgConnection,
        pushes: &[QueuedPush],
        may_assume_new: bool,
    ) -> Result<Option<Vec<PushResponse>>> {
        let backend = &*self.queue.backend;
        // The pushes are checked before the lock is taken, so that their records load in the
        // same round trip. If the stored rules turn out to be others, they are checked again.
        let expected = backend.rules.last_seen();
        let mut batches = check(&expected.rules, pushes).unwrap_or_default();
        if may_assume_new {
            batches.iter_mut().for_each(Batch::assume_new_if_likely);
        }
        let mut tx = conn.begin_with(BEGIN).with_timeout().await?;
        let mut workspace = LockedWorkspace::lock(
            backend,
            &mut tx,
            &self.workspace,
            TransactionOwner::Provider,
            &batches,
        )
        .await?;
        let active = workspace.rules.clone();
        let batches = match Arc::ptr_eq(&active, &expected) && !batches.is_empty() {
            true => batches,
            false => check(&active.rules, pushes)?,
        };
        workspace.preload_roles(&batches).await?;
        let mut writer = Writer::new(workspace);
        let mut responses = Vec::with_capacity(batches.len());
        for batch in batches {
            responses.push(writer.push(batch).await?);
            // Small pushes can produce much, since a patch is logged as the whole record.
            if writer.produced_bytes > SHARED_BYTES {
                break;
            }
        }
        let assumes_new = writer.workspace.assumes_new;
        let mut results = responses.iter().flat_map(|response| &response.results);
        let may_commit = !assumes_new || results.all(|result| result.status == OpStatus::Applied);
        if may_commit && writer.finish().await? {
            tx.commit().with_timeout().await?;
            backend.subscriptions.committed(&self.workspace);
            return Ok(Some(responses));
        }
        tx.rollback().with_timeout().await?;
        Ok((!assumes_new).then_some(responses))
    }
}

fn check<'r>(rules: &'r Rules, pushes: &[QueuedPush]) -> Result<Vec<Batch<'r>>> {
    let requests = pushes.iter().map(|waiting| waiting.request.clone());
    requests.map(|request| Batch::new(rules, request)).collect()
}

impl Drop for QueueTask {
    /// The task is dropped early if its runtime shuts down while the provider lives on. The
    /// queue is then removed, so that the next push starts a new task.
    fn drop(&mut self) {
        if self.is_running {
            self.queue.waiting.lock().remove(&self.workspace);
        }
    }
}
