//! The simulator's platform: one thread on tokio's paused clock, and randomness from a seed.
//! A run then depends on nothing but its seed.

use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::interface::Platform;

pub(crate) struct Simulated {
    started: Instant,
    rng: Mutex<fastrand::Rng>,
}

impl Simulated {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            started: Instant::now(),
            rng: fastrand::Rng::with_seed(seed).into(),
        }
    }
}

impl Platform for Simulated {
    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, span: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(span))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(task);
        }
    }

    /// Other tasks get a turn first, as they would while a thread starts.
    fn run_job(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async {
            tokio::task::yield_now().await;
            job();
        })
    }

    fn random(&self) -> u128 {
        self.rng.lock().u128(..)
    }
}
