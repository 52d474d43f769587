//! Live queries that can be waited for, polled, or given a callback.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, abortable};

use super::waiting::block_on;
use crate::api::live;

/// What a replica shows or does: its result at once, and again whenever that has changed.
///
/// It is an iterator whose `next` waits. A consumer that is slow gets the latest result and
/// not a backlog. It ends when the replica is closed.
#[derive(Debug)]
#[must_use = "a live query does nothing unless it is read"]
pub struct Live<T>(pub(super) live::Live<T>);

impl<T> Live<T> {
    /// The next item if it is ready. This never waits: queries run on another thread, so
    /// call it again later, for instance in each frame.
    pub fn try_next(&mut self) -> Option<T> {
        block_on(async { self.0.next().now_or_never().flatten() })
    }

    /// The next item, unless it takes longer than `limit`.
    pub fn next_within(&mut self, limit: Duration) -> Option<T> {
        block_on(async {
            tokio::time::timeout(limit, self.0.next())
                .await
                .ok()
                .flatten()
        })
    }
}

impl<T: 'static> Live<T> {
    /// Calls `callback` with each item, on a thread of its own, until the subscription is dropped.
    pub fn on_each(mut self, mut callback: impl FnMut(T) + Send + 'static) -> Subscription {
        let (stopped, stop) = abortable(std::future::pending::<()>());
        let mut stopped = Box::pin(stopped);
        std::thread::spawn(move || {
            let mut next = async || {
                tokio::select! {
                    biased;
                    _ = &mut stopped => None,
                    item = self.0.next() => item,
                }
            };
            while let Some(item) = block_on(next()) {
                callback(item);
            }
        });
        Subscription(stop)
    }
}

impl<T> Iterator for Live<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        block_on(self.0.next())
    }
}

/// Keeps a [callback](Live::on_each) subscribed. Dropping it ends the calls, but does not
/// wait for one that is under way.
#[derive(Debug)]
#[must_use = "the callback is no longer called once this is dropped"]
pub struct Subscription(AbortHandle);

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.abort();
    }
}
