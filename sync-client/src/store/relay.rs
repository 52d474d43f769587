//! Runs the writer's jobs on blocking threads, without a sleep between two that follow
//! each other.
//!
//! Waking a thread, and being woken by it, takes about as long as a small commit. So a
//! thread that has done a job looks out briefly for the next, and while jobs come that
//! fast, their caller looks out for the result, and yields to the runtime as it does.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use synclane_core::Result;
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::Db;

/// How long a thread looks out for the next job.
const LINGER: Duration = Duration::from_micros(100);

/// How long a caller looks out for the result.
const PATIENCE: Duration = Duration::from_micros(200);

/// After so many results in a row came too late, the cores are busy or the jobs are long,
/// and only one job in `RETRY` is looked out for.
const MISSES: u32 = 3;
const RETRY: u32 = 32;

type Job = Box<dyn FnOnce() -> Reply + Send>;

/// Hands a job's result to its caller.
type Reply = Box<dyn FnOnce() + Send>;

#[derive(Default)]
enum Slot {
    #[default]
    Unwatched,
    Watched,
    Filled(Job),
}

pub(super) struct Relay {
    slot: Arc<Mutex<Slot>>,
    /// On a single core, looking out would only hold up what is looked for.
    lingers: bool,
    /// The jobs since looking out last paid.
    misses: AtomicU32,
}

impl Relay {
    pub(super) fn new() -> Self {
        Self {
            slot: Arc::default(),
            misses: AtomicU32::new(0),
            lingers: std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1),
        }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Db<T> + Send + 'static,
    ) -> Result<T> {
        let ((reply, mut answer), span) = (oneshot::channel(), tracing::Span::current());
        let misses = self.misses.fetch_add(1, Ordering::Relaxed);
        let is_worth_it = self.lingers && (misses < MISSES || misses % RETRY < 2);
        let was_awaited = self.start(
            is_worth_it,
            Box::new(move || {
                let result = catch_unwind(AssertUnwindSafe(|| span.in_scope(job)));
                Box::new(move || drop(reply.send(result)))
            }),
        );
        let began = Instant::now();
        let answer = loop {
            match answer.try_recv() {
                Err(TryRecvError::Empty) if was_awaited && began.elapsed() < PATIENCE => {
                    tokio::task::yield_now().await;
                }
                Err(TryRecvError::Empty) => break answer.await.ok(),
                answer => {
                    self.misses.store(0, Ordering::Relaxed);
                    break answer.ok();
                }
            }
        };
        match answer.ok_or_else(super::shutting_down)? {
            Ok(result) => Ok(result?),
            // Such as an application's validator.
            Err(panic) => resume_unwind(panic),
        }
    }

    /// Says whether a thread was looking out for it.
    fn start(&self, lingers: bool, mut job: Job) -> bool {
        if lingers && let slot @ Slot::Watched = &mut *self.slot.lock() {
            *slot = Slot::Filled(job);
            return true;
        }
        let slot = Arc::clone(&self.slot);
        tokio::task::spawn_blocking(move || {
            loop {
                let reply = job();
                // Before the reply, which may bring the next job at once.
                let watches = lingers && take_watch(&slot);
                reply();
                match watches.then(|| look_out(&slot)).flatten() {
                    Some(next) => job = next,
                    None => return,
                }
            }
        });
        false
    }
}

fn take_watch(slot: &Mutex<Slot>) -> bool {
    let mut slot = slot.lock();
    let is_free = matches!(*slot, Slot::Unwatched);
    if is_free {
        *slot = Slot::Watched;
    }
    is_free
}

/// Ends the watch, with the job that came in time.
fn look_out(slot: &Mutex<Slot>) -> Option<Job> {
    let began = Instant::now();
    while matches!(*slot.lock(), Slot::Watched) && began.elapsed() < LINGER {
        std::thread::yield_now();
    }
    match std::mem::take(&mut *slot.lock()) {
        Slot::Filled(job) => Some(job),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn every_job_runs_once_however_they_are_spaced_and_whichever_panics() {
        let relay = Arc::new(Relay::new());
        let callers = (0..4).map(|_| {
            let relay = Arc::clone(&relay);
            tokio::spawn(async move {
                for number in 0..500 {
                    std::thread::sleep(LINGER * (number % 5) / 2);
                    assert_eq!(relay.run(move || Ok(number)).await.unwrap(), number);
                }
                relay.run::<()>(|| panic!("the job's own")).await
            })
        });
        for ended in futures_util::future::join_all(callers).await {
            let panic = ended.unwrap_err().into_panic();
            assert_eq!(panic.downcast_ref(), Some(&"the job's own"));
        }
    }
}
