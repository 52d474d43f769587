//! A browser's worker, or Node.js: one thread, on JavaScript's event loop.
//!
//! Only one worker can have a replica's files open. The npm package elects it with a Web Lock.

use std::task::Poll;
use std::time::Duration;

use futures_util::future::{BoxFuture, poll_fn};
use synclane_core::time::{Instant, sleep};

use super::interface::Platform;

pub(crate) struct Browser {
    started: Instant,
}

impl Default for Browser {
    fn default() -> Self {
        Self {
            started: Instant::now(),
        }
    }
}

impl Platform for Browser {
    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, span: Duration) -> BoxFuture<'static, ()> {
        Box::pin(sleep(span))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        js_sys::futures::spawn_local(task);
    }

    /// The job blocks the only thread, so other futures get a turn first. The request for the
    /// next page of a pull then leaves before the current page is stored.
    fn run_job(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let mut has_yielded = false;
        let turn = poll_fn(move |cx| match std::mem::replace(&mut has_yielded, true) {
            true => Poll::Ready(()),
            false => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        });
        Box::pin(async {
            turn.await;
            job();
        })
    }

    fn random(&self) -> u128 {
        uuid::Uuid::new_v4().as_u128()
    }

    fn is_exclusive(&self) -> bool {
        true
    }

    fn query_time_limit(&self) -> Option<Duration> {
        Some(Duration::from_secs(30))
    }
}
