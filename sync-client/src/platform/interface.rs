//! What a replica needs from its surroundings.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use synclane_core::Result;

pub(crate) trait Platform: Send + Sync {
    /// How much time has passed since some fixed moment. Unlike the wall clock, it never jumps.
    fn elapsed(&self) -> Duration;

    fn sleep(&self, span: Duration) -> BoxFuture<'static, ()>;

    /// Runs `task` in the background.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Runs a job that blocks, as SQLite does. It starts at once or when the future is polled,
    /// and may end after the future does. Once it has started it runs to its end.
    fn run_job(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;

    /// Calls `poll`, which polls a provider's future, with what providers expect around them.
    fn with_context(&self, poll: &mut dyn FnMut()) {
        poll();
    }

    fn random(&self) -> u128;

    /// Whether a database allows only one connection.
    fn is_exclusive(&self) -> bool {
        false
    }

    /// When a query is stopped. That is needed where a running job cannot be cancelled.
    fn query_time_limit(&self) -> Option<Duration> {
        None
    }

    /// If other processes can open the file at `path` too, the lock that elects one of them
    /// to sync. The replica then also polls for their commits.
    fn shared_lock(self: Arc<Self>, _path: &Path) -> Option<Arc<dyn LeaderLock>> {
        None
    }
}

/// Leadership, until it is dropped.
pub(crate) type Lease = Box<dyn Send + Sync>;

/// Elects the one engine that talks to the server.
pub(crate) trait LeaderLock: Send + Sync {
    fn try_take(&self) -> Result<Option<Lease>>;

    fn leader(&self) -> Leader;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leader {
    Nobody,
    Running,
    /// It holds the lock but has stopped running: it is suspended, or held in a debugger.
    Stalled,
}

/// The lock for a database that no other process can open. A lease is a clone of its `Arc`.
#[derive(Default)]
pub(super) struct LocalLock(Mutex<Arc<()>>);

impl LeaderLock for LocalLock {
    fn try_take(&self) -> Result<Option<Lease>> {
        let token = self.0.lock();
        Ok((Arc::strong_count(&token) == 1).then(|| Box::new(Arc::clone(&token)) as Lease))
    }

    fn leader(&self) -> Leader {
        match Arc::strong_count(&self.0.lock()) {
            1 => Leader::Nobody,
            _ => Leader::Running,
        }
    }
}
