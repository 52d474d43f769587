//! Tasks, jobs and time-outs on any platform.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, Either, abortable, poll_fn, select};
use synclane_core::{Error, ErrorKind, Result};
use tokio::sync::oneshot;
use tracing::Instrument;

use super::interface::Platform;

/// A future that runs in the background. Dropping this stops it.
pub(crate) struct Task<T> {
    abort: AbortHandle,
    result: oneshot::Receiver<std::thread::Result<T>>,
}

impl<T> Task<T> {
    pub(crate) async fn join(mut self) -> Result<T> {
        received(&mut self.result).await
    }

    /// Stops it now. The future ends once the task has let go of all that it held.
    pub(crate) fn stop(mut self) -> impl Future<Output = ()> {
        self.abort.abort();
        async move { drop((&mut self.result).await) }
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.abort.abort();
    }
}

/// A panic, such as one in an application's validator, goes on in the caller.
async fn received<T>(result: &mut oneshot::Receiver<std::thread::Result<T>>) -> Result<T> {
    let result = result
        .await
        .map_err(|_| Error::new(ErrorKind::Closed, "the runtime is shutting down"))?;
    Ok(result.unwrap_or_else(|panic| resume_unwind(panic)))
}

impl dyn Platform {
    pub(crate) fn start<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let (task, abort) = abortable(AssertUnwindSafe(task.in_current_span()).catch_unwind());
        let (reply, result) = oneshot::channel();
        self.spawn(Box::pin(async move {
            let ended = task.await;
            let _ = ended.map(|result| reply.send(result));
        }));
        Task { abort, result }
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let ((reply, mut result), span) = (oneshot::channel(), tracing::Span::current());
        let job = move || drop(reply.send(catch_unwind(AssertUnwindSafe(|| span.in_scope(job)))));
        self.run_job(Box::new(job)).await;
        received(&mut result).await?
    }

    /// The output of `future`, unless that takes longer than `limit`.
    pub(crate) async fn timeout<T>(
        &self,
        limit: Duration,
        future: impl Future<Output = T>,
    ) -> Option<T> {
        match select(std::pin::pin!(future), self.sleep(limit)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }

    /// Lets `future` call providers, whichever executor polls it.
    pub(crate) async fn in_context<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = Box::pin(future);
        poll_fn(|cx| {
            let mut poll = Poll::Pending;
            self.with_context(&mut || poll = future.poll_unpin(cx));
            poll
        })
        .await
    }
}
