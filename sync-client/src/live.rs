//! Streams that yield again when what they show has changed.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::{BoxStream, Stream, StreamExt};
use synclane_core::{ErrorKind, Result};

use crate::store::Store;

/// A stream of what a replica shows or does. Dropping it ends it.
///
/// A live query yields its result at once, and again whenever that has changed,
/// here, in another process or from afar. A consumer that is slow gets the latest
/// result and not a backlog. An error does not end it, unless the replica is closed.
#[must_use = "a stream does nothing unless it is read"]
pub struct Live<T>(BoxStream<'static, T>);

impl<T> Live<T> {
    pub(crate) fn new(stream: impl Stream<Item = T> + Send + 'static) -> Self {
        Self(stream.boxed())
    }

    /// Waits for the next item. It is safe to cancel.
    pub async fn next(&mut self) -> Option<T> {
        self.0.next().await
    }
}

/// When a live value is to be read again.
enum Trigger {
    /// After a commit to one of these tables.
    Tables(Vec<String>),
    /// After any commit, or this long without one.
    Anything(Duration),
}

impl<T: Clone + PartialEq + Send + 'static> Live<Result<T>> {
    /// `read` gives a value and the tables that it was read from.
    pub(crate) fn on_tables<F>(store: &Store, read: impl Fn() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(T, Vec<String>)>> + Send,
    {
        Self::rereading(store, move || {
            let reading = read();
            async {
                reading
                    .await
                    .map(|(value, tables)| (value, Trigger::Tables(tables)))
            }
        })
    }

    pub(crate) fn on_any_commit<F>(
        store: &Store,
        patience: Duration,
        read: impl Fn() -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T>> + Send,
    {
        Self::rereading(store, move || {
            let reading = read();
            async move { Ok((reading.await?, Trigger::Anything(patience))) }
        })
    }

    fn rereading<F>(store: &Store, read: impl Fn() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(T, Trigger)>> + Send,
    {
        let mut pulse = store.signals.pulse.subscribe();
        Self::new(async_stream::stream! {
            let mut shown = None;
            loop {
                // Taken before the read, so that a commit during it is not missed.
                let seen = pulse.borrow_and_update().commit;
                let (result, trigger) = match read().await {
                    Ok((value, trigger)) => (Ok(value), trigger),
                    Err(error) if error.kind() == ErrorKind::Closed => return,
                    Err(error) => (Err(error), Trigger::Anything(Duration::from_secs(1))),
                };
                let now = Some(result.as_ref().map_err(|error| format!("{error:#}")).cloned());
                if shown != now {
                    shown = now;
                    yield result;
                }
                let is_open = match trigger {
                    Trigger::Tables(tables) => pulse.wait_for(|pulse| pulse.touched_since(seen, &tables)).await.is_ok(),
                    Trigger::Anything(patience) => !matches!(tokio::time::timeout(patience, pulse.changed()).await, Ok(Err(_))),
                };
                if !is_open {
                    return;
                }
            }
        })
    }

    /// Decodes each value. Comparing comes first, so `U` need not be comparable.
    pub(crate) fn decoded<U: 'static>(
        self,
        decode: impl Fn(T) -> Result<U> + Send + 'static,
    ) -> Live<Result<U>> {
        Live::new(self.0.map(move |result| result.and_then(&decode)))
    }
}

impl<T> Stream for Live<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<T> fmt::Debug for Live<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Live")
    }
}
