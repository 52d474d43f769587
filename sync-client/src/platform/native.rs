//! An operating system with threads and files.
//!
//! Providers use tokio for their sockets and timers. So this platform works on the caller's
//! tokio runtime if there is one, and otherwise on one that it runs on a thread of its own.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Handle};
use tokio::time::Instant;

use super::interface::{LeaderLock, Platform};
use super::lock_file::LockFile;

/// Started when it is first needed, and shared by all replicas of the process.
pub(crate) static OWN_RUNTIME: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build();
    let runtime = runtime.expect("the system has no resources left for a runtime");
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name("synclane".into());
    thread
        .spawn(move || runtime.block_on(std::future::pending::<()>()))
        .expect("the system has no thread left");
    handle
});

fn runtime() -> Handle {
    Handle::try_current().unwrap_or_else(|_| OWN_RUNTIME.clone())
}

pub(crate) struct Native {
    started: Instant,
}

impl Default for Native {
    fn default() -> Self {
        Self {
            started: Instant::now(),
        }
    }
}

impl Platform for Native {
    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, span: Duration) -> BoxFuture<'static, ()> {
        let runtime = runtime();
        let _context = runtime.enter();
        Box::pin(tokio::time::sleep(span))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        runtime().spawn(task);
    }

    fn run_job(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        runtime().spawn_blocking(job);
        Box::pin(async {})
    }

    fn with_context(&self, poll: &mut dyn FnMut()) {
        let runtime = runtime();
        let _context = runtime.enter();
        poll();
    }

    fn random(&self) -> u128 {
        uuid::Uuid::new_v4().as_u128()
    }

    fn shared_lock(self: Arc<Self>, path: &Path) -> Option<Arc<dyn LeaderLock>> {
        Some(Arc::new(LockFile::beside(path, self)))
    }
}
