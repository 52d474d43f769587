//! The right to write to a replica, which callers take in turn.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::thread::ThreadId;
use std::time::Duration;

use parking_lot::Mutex;
use synclane_core::{Error, ErrorKind, Result};
use tokio::sync::OwnedMutexGuard;

use super::interface::Platform;
use crate::database::open::BUSY_TIMEOUT;

/// How long a caller waits for a transaction of its own that does nothing. One task can drive
/// a transaction and another write at once, with `join!`, so this cannot fail straight away.
const OWN_WAIT: Duration = Duration::from_secs(2);

/// A task or a thread of the application.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Caller {
    /// The address behind its waker.
    Task(usize),
    Thread(ThreadId),
}

impl Caller {
    pub(super) async fn current(is_blocking: bool) -> Self {
        match is_blocking {
            true => Self::Thread(std::thread::current().id()),
            false => poll_fn(|cx| Poll::Ready(Self::Task(cx.waker().data().addr()))).await,
        }
    }
}

/// The caller that has an open transaction, and since when that has done nothing.
type Idle = Arc<Mutex<Option<(Caller, Duration)>>>;

/// It is fair, so a local write waits for one page of a pull at most.
#[derive(Clone, Default)]
pub(super) struct WriteQueue {
    turn: Arc<tokio::sync::Mutex<()>>,
    idle: Idle,
}

/// The right to write, until it is dropped.
pub(crate) struct WriteLock {
    idle: Idle,
    _turn: OwnedMutexGuard<()>,
}

impl WriteQueue {
    pub(super) fn try_lock(&self) -> Option<WriteLock> {
        (Arc::clone(&self.turn).try_lock_owned().ok()).map(|turn| self.lock_of(turn))
    }

    /// Waits for the turn of `caller`, unless it would never come.
    pub(super) async fn lock(
        self,
        platform: Arc<dyn Platform>,
        caller: Caller,
    ) -> Result<WriteLock> {
        if let Some(free) = self.try_lock() {
            return Ok(free);
        }
        let mut turn = std::pin::pin!(Arc::clone(&self.turn).lock_owned());
        let mut fault = "a transaction has kept the replica locked for a minute";
        for _ in 0..BUSY_TIMEOUT.as_secs() / OWN_WAIT.as_secs() {
            let idle = *self.idle.lock();
            if let Some(turn) = platform.timeout(OWN_WAIT, &mut turn).await {
                return Ok(self.lock_of(turn));
            }
            if idle.is_some_and(|(holder, _)| holder == caller) && idle == *self.idle.lock() {
                fault = "this write waits for a transaction that its own task or thread has open";
                break;
            }
        }
        let message =
            format!("{fault}; while one is open, write through it and not through the replica");
        Err(Error::new(ErrorKind::Storage, message))
    }

    fn lock_of(&self, turn: OwnedMutexGuard<()>) -> WriteLock {
        WriteLock {
            idle: Arc::clone(&self.idle),
            _turn: turn,
        }
    }
}

impl WriteLock {
    /// Notes that its transaction is back with a caller, or with none, that it is at work.
    pub(crate) fn set_idle(&self, since: Option<(Caller, Duration)>) {
        *self.idle.lock() = since;
    }
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        self.set_idle(None);
    }
}
