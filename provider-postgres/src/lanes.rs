//! Group commit. A workspace has one writer at a time anyway, so the pushes that
//! arrive during one of its transactions share the next.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use sqlx::{Connection, PgConnection};
use synclane_core::{
    Error, ErrorKind, OpStatus, Operation, PushRequest, PushResponse, Result, WorkspaceId,
};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::backend::{BEGIN, Backend, discard_if_broken};
use crate::error::{Call, closed, sql_state};
use crate::ledger::{Batch, Ledger, Owner};

/// What one transaction takes on, unless a single push is larger.
const TURN_OPS: usize = 2000;
const TURN_BYTES: usize = 8 << 20;
/// How long a push is tried again while it runs into the application's locks.
const CONTENTION: Duration = Duration::from_secs(15);

pub(crate) struct Lanes {
    backend: Arc<Backend>,
    /// A workspace is here exactly while a task drains its queue.
    queues: Mutex<HashMap<WorkspaceId, VecDeque<Waiting>>>,
}

struct Waiting {
    request: PushRequest,
    bytes: usize,
    reply: oneshot::Sender<Result<PushResponse>>,
    deadline: Instant,
    /// Whether it was in a transaction that failed, and so gets one of its own.
    is_suspect: bool,
}

impl Lanes {
    pub(crate) fn new(backend: Arc<Backend>) -> Self {
        Self {
            backend,
            queues: Mutex::default(),
        }
    }

    pub(crate) async fn push(self: &Arc<Self>, request: PushRequest) -> Result<PushResponse> {
        self.backend.rules.limits.check_batch(&request)?;
        let workspace = request.scope.workspace.clone();
        let (reply, answer) = oneshot::channel();
        let waiting = Waiting {
            bytes: request.ops.iter().map(Operation::size).sum(),
            request,
            reply,
            deadline: Instant::now() + CONTENTION,
            is_suspect: false,
        };
        let is_first = match self.queues.lock().entry(workspace.clone()) {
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
            // A task, so that a caller who gives up does not take the others' commit along.
            let lane = Lane {
                lanes: self.clone(),
                workspace,
                is_open: true,
            };
            tokio::spawn(lane.drain());
        }
        answer.await.unwrap_or_else(|_| Err(closed()))
    }
}

struct Lane {
    lanes: Arc<Lanes>,
    workspace: WorkspaceId,
    is_open: bool,
}

impl Lane {
    async fn drain(mut self) {
        while let Some(turn) = self.next_turn() {
            match self.commit(&turn).await {
                Ok(responses) => {
                    for (waiting, response) in turn.into_iter().zip(responses) {
                        let _ = waiting.reply.send(Ok(response));
                    }
                    // Lets the callers just answered join the next turn.
                    tokio::task::yield_now().await;
                }
                Err(error) => {
                    if self.retry_or_fail(turn, &error) {
                        tokio::time::sleep(Duration::from_millis(fastrand::u64(2..20))).await;
                    }
                }
            }
        }
    }

    fn next_turn(&mut self) -> Option<Vec<Waiting>> {
        let mut queues = self.lanes.queues.lock();
        let queue = queues.get_mut(&self.workspace)?;
        queue.retain(|waiting| !waiting.reply.is_closed());
        if queue.is_empty() {
            queues.remove(&self.workspace);
            self.is_open = false;
            return None;
        }
        let (mut ops, mut bytes) = (0, 0);
        let fitting = queue.iter().take_while(|waiting| {
            ops += waiting.request.ops.len();
            bytes += waiting.bytes;
            !waiting.is_suspect && ops <= TURN_OPS && bytes <= TURN_BYTES
        });
        let count = fitting.count().max(1);
        Some(queue.drain(..count).collect())
    }

    /// One push may be at fault, or wait for a row, and the others must not suffer
    /// with it. Says whether any was queued again.
    fn retry_or_fail(&self, turn: Vec<Waiting>, error: &Error) -> bool {
        let is_contention = matches!(&*sql_state(error), "55P03" | "40P01" | "40001");
        let is_shared = turn.len() > 1 && error.kind() != ErrorKind::Unavailable;
        let (again, failed): (Vec<_>, Vec<_>) = (turn.into_iter())
            .partition(|waiting| is_shared || (is_contention && Instant::now() < waiting.deadline));
        for waiting in failed {
            let _ = waiting.reply.send(Err(error.clone()));
        }
        let retries = !again.is_empty();
        if let Some(queue) = self.lanes.queues.lock().get_mut(&self.workspace) {
            queue.extend(again.into_iter().map(|waiting| Waiting {
                is_suspect: true,
                ..waiting
            }));
        }
        retries
    }

    #[tracing::instrument(level = "debug", skip_all, fields(workspace = ?self.workspace, pushes = turn.len()))]
    async fn commit(&self, turn: &[Waiting]) -> Result<Vec<PushResponse>> {
        let mut conn = self.lanes.backend.acquire().await?;
        // The application's validators run in here.
        let attempt = AssertUnwindSafe(self.attempt(&mut conn, turn)).catch_unwind();
        let panicked = |_| Err(Error::new(ErrorKind::Backend, "judging the push panicked"));
        let responses = attempt.await.unwrap_or_else(panicked);
        responses.inspect_err(|error| discard_if_broken(&mut conn, error))
    }

    async fn attempt(
        &self,
        conn: &mut PgConnection,
        turn: &[Waiting],
    ) -> Result<Vec<PushResponse>> {
        let mut may_guess = turn.len() == 1;
        loop {
            match self.transact(conn, turn, may_guess).await? {
                Some(responses) => return Ok(responses),
                None => may_guess = false,
            }
        }
    }

    /// Gives none, and commits nothing, after a [guess](Batch::guess) that proved wrong.
    async fn transact(
        &self,
        conn: &mut PgConnection,
        turn: &[Waiting],
        may_guess: bool,
    ) -> Result<Option<Vec<PushResponse>>> {
        let backend = &*self.lanes.backend;
        let mut batches = (turn.iter())
            .map(|waiting| Batch::new(&backend.rules, waiting.request.clone()))
            .collect::<Result<Vec<_>>>()?;
        if may_guess {
            batches.iter_mut().for_each(Batch::guess);
        }
        let mut tx = conn.begin_with(BEGIN).answer().await?;
        let mut ledger =
            Ledger::open(backend, &mut tx, &self.workspace, Owner::Provider, &batches).await?;
        let mut responses = Vec::with_capacity(batches.len());
        for batch in batches {
            responses.push(ledger.judge(batch).await?);
        }
        let is_guess = ledger.is_guess;
        let mut results = responses.iter().flat_map(|response| &response.results);
        let may_hold = !is_guess || results.all(|result| result.status == OpStatus::Applied);
        if may_hold && ledger.close().await? {
            tx.commit().answer().await?;
            backend.live.moved(&self.workspace);
            return Ok(Some(responses));
        }
        tx.rollback().answer().await?;
        Ok((!is_guess).then_some(responses))
    }
}

impl Drop for Lane {
    /// The runtime of the task may end before the provider does.
    fn drop(&mut self) {
        if self.is_open {
            self.lanes.queues.lock().remove(&self.workspace);
        }
    }
}
