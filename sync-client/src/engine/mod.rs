//! The engine: it moves the outbox to a provider, and the provider's log into the replica.
//!
//! All that it decides is in the file before it acts on it, so it may be dropped at
//! any `await`, or its process killed, and another takes up where it stopped.

pub(crate) mod background;
pub(crate) mod backoff;
mod download;
mod history;
pub(crate) mod leader;
pub(crate) mod once;
mod page_size;
pub(crate) mod runs;
mod upload;

use std::sync::Arc;

use parking_lot::Mutex;
use synclane_core::{Error, ErrorKind, ProviderInfo, Result, SyncProvider};

use self::leader::Lease;
use self::runs::Tally;
use crate::outbox::recover;
use crate::status::{Connection, Link, Problem};
use crate::store::meta::Position;
use crate::store::{Store, Touched};

/// A leader at work.
pub(crate) struct Engine<'a> {
    store: &'a Arc<Store>,
    provider: &'a dyn SyncProvider,
    tally: Mutex<Tally>,
    rng: Mutex<fastrand::Rng>,
    page_size: Mutex<page_size::PageSize>,
    /// How far the log of an unknown server has been searched for changes that the replica knows.
    searched: Mutex<Position>,
    /// Set from the first sign of another history until the replica has caught up. Nothing is sent meanwhile.
    is_in_doubt: Mutex<bool>,
    lease: Lease,
}

impl<'a> Engine<'a> {
    /// An engine, unless another leads.
    async fn try_lead(
        store: &'a Arc<Store>,
        provider: &'a dyn SyncProvider,
    ) -> Result<Option<Self>> {
        let config = Arc::clone(&store.config);
        let lease = store
            .blocking(move || Lease::try_take(&config.path))
            .await?;
        Ok(lease.map(|lease| Self {
            store,
            provider,
            tally: Mutex::new(Tally::new(store.config.clock.now())),
            rng: Mutex::new(
                store
                    .config
                    .seed
                    .map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed),
            ),
            page_size: Mutex::default(),
            searched: Mutex::default(),
            is_in_doubt: Mutex::default(),
            lease,
        }))
    }

    /// Learns what the provider can do, and makes sure that the right user is signed in.
    async fn greet(&self) -> Result<ProviderInfo> {
        let info = self.timed(self.provider.info()).await?;
        let (limits, user) = (info.limits, info.user.clone());
        let greeting = self.store.write(move |w| {
            if let Some(user) = user.filter(|user| w.progress().user.as_ref() != Some(user)) {
                w.progress_mut().claim_for(&user)?;
            }
            if w.progress().limits != limits {
                w.progress_mut().limits = limits;
            }
            recover::recall(w)
        });
        greeting.await?;
        self.check_landmark(&info).await?;
        Ok(info)
    }

    /// Gives up on a call to the provider that hangs, but not on one whose data still moves.
    /// Its outcome is then unknown.
    async fn timed<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.timed_by(call, || self.provider.bytes_transferred())
            .await
    }

    async fn timed_by<T>(
        &self,
        call: impl Future<Output = Result<T>>,
        progress: impl Fn() -> u64,
    ) -> Result<T> {
        let (limit, mut call) = (self.store.config.call_timeout, std::pin::pin!(call));
        loop {
            let before = progress();
            match tokio::time::timeout(limit, &mut call).await {
                Ok(result) => return result,
                Err(_) if progress() != before => {}
                Err(_) => {
                    let message = format!("there was no answer within {limit:?}");
                    return Err(Error::new(ErrorKind::Unavailable, message));
                }
            }
        }
    }

    /// Does `work`, and shows other processes meanwhile that this one is running.
    async fn with_heartbeat<T>(&self, work: impl Future<Output = T>) -> T {
        let heartbeat = async {
            while self.store.config.seed.is_none() {
                tokio::time::sleep(leader::HEARTBEAT).await;
                self.lease.beat();
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            never = heartbeat => never,
            done = work => done,
        }
    }

    /// Says how the connection stands, here and to other processes.
    async fn show(&self, connection: Connection, error: Option<&Error>) {
        let link = Link {
            connection,
            problem: error.map(Problem::of),
        };
        if self
            .store
            .signals
            .link
            .lock()
            .replace(link.clone())
            .as_ref()
            == Some(&link)
        {
            return;
        }
        self.store.signals.publish(Touched::default());
        let shared = self.store.write(move |w| {
            w.progress_mut().link = link;
            Ok(())
        });
        if let Err(error) = shared.await {
            tracing::debug!("cannot share the state of the connection: {error:#}");
        }
    }

    /// Drops expired history, a step at a time, at most hourly.
    async fn prune(&self) -> Result<()> {
        let step = |w: &mut crate::store::Writer| {
            let hour = std::time::Duration::from_secs(60 * 60);
            if w.progress()
                .pruned_at
                .is_some_and(|at| (at..at.plus(hour)).contains(&w.now))
            {
                return Ok(false);
            }
            let has_more = recover::prune(w)?;
            if !has_more {
                w.progress_mut().pruned_at = Some(w.now);
            }
            Ok(has_more)
        };
        while self.store.write(step).await? {}
        Ok(())
    }
}

impl Drop for Engine<'_> {
    fn drop(&mut self) {
        *self.store.signals.link.lock() = None;
        self.store.signals.publish(Touched::default());
    }
}
