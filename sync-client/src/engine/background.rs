//! Stays connected: sends at once, receives live, and comes back after trouble.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::Peekable;
use synclane_core::{Error, ErrorKind, PageStream, ProviderInfo, Result, SyncProvider};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::Engine;
use super::once::ELECTION_INTERVAL;
use super::upload::Pace;
use crate::outbox::recover;
use crate::records::pages::{Applied, Asked};
use crate::records::scan::Server;
use crate::store::Store;
use crate::{Connection, Event};

/// How often a live engine sums up its work, and looks for echoes that are overdue.
const TICK: Duration = Duration::from_secs(2);

/// Every so many ticks it also pulls, in case the subscription has silently died.
const TICKS_PER_CHECK: u32 = 30;

/// A connection that lasted this long was a good one, and backing off starts afresh.
const STEADY: Duration = Duration::from_secs(5);

/// However long typing goes on, it is sent after this many debounce periods.
const DEBOUNCES: u32 = 10;

/// Runs until it is dropped or the replica is closed.
#[tracing::instrument(name = "background", skip_all, fields(workspace = ?store.workspace))]
pub(crate) async fn run(store: Arc<Store>, provider: Arc<dyn SyncProvider>) {
    let mut credentials = store.signals.credentials.subscribe();
    loop {
        tokio::select! {
            biased;
            _ = credentials.changed() => {}
            () = lead_when_free(&store, &*provider) => return,
        }
        provider.forget_credentials().await;
        if let Some(sender) = &store.config.call_sender {
            sender.forget_credentials().await;
        }
    }
}

async fn lead_when_free(store: &Arc<Store>, provider: &dyn SyncProvider) {
    loop {
        match Engine::try_lead(store, provider).await {
            Ok(Some(engine)) => return engine.with_heartbeat(engine.lead()).await,
            Ok(None) => sleep(ELECTION_INTERVAL).await,
            Err(error) => {
                tracing::error!("{error:#}");
                store.signals.emit(Event::Error { error });
                sleep(super::backoff::RECONNECT.longest()).await;
            }
        }
    }
}

/// Lets the sending half have the receiving half pull.
#[derive(Default)]
struct Refresh {
    wanted: Notify,
    done: watch::Sender<()>,
}

impl Engine<'_> {
    async fn lead(&self) {
        let mut network = self.store.signals.network.subscribe();
        let (mut pace, mut failures) = (Pace::default(), 0);
        let mut pause = Pause::default();
        self.show(Connection::Syncing, None).await;
        loop {
            let mut began = Instant::now();
            let session = async {
                pause.wait(&mut network).await;
                began = Instant::now();
                self.idle();
                self.session(&mut pace).await
            };
            let ended = tokio::select! {
                biased;
                asked = self.asked_to_sync() => asked,
                Err(error) = session => Err(error),
            };
            let result = match ended {
                Ok(()) => self.sync(&mut pace).await.map(drop),
                Err(error) => {
                    let is_news = self
                        .store
                        .signals
                        .link
                        .lock()
                        .as_ref()
                        .is_none_or(|link| link.problem.is_none());
                    if is_news || self.tally.lock().progress() > 0 {
                        let _ = self.end_run(Some(&error), None).await;
                    }
                    Err(error)
                }
            };
            pause = match result {
                Ok(()) => Pause::default(),
                Err(error)
                    if error.kind() == ErrorKind::Closed
                        && self.store.progress().await.is_err() =>
                {
                    return;
                }
                Err(error) => {
                    let was_live = self
                        .store
                        .signals
                        .link
                        .lock()
                        .as_ref()
                        .is_some_and(|link| link.connection == Connection::Live);
                    failures = if was_live && began.elapsed() >= STEADY {
                        1
                    } else {
                        failures + 1
                    };
                    let _ = self.store.write(recover::recall).await;
                    self.pause_after(error, failures).await
                }
            };
        }
    }

    async fn pause_after(&self, error: Error, failures: u32) -> Pause {
        self.show(Connection::after(&error), Some(&error)).await;
        self.store.signals.emit(Event::Error {
            error: error.clone(),
        });
        Pause {
            until: Some(Instant::now() + self.wait_after(&error, failures)),
            firm: error.retry_after().is_some(),
        }
    }

    /// Ends when someone who does not lead has asked for a sync.
    async fn asked_to_sync(&self) -> Result<()> {
        let mut control = self.store.signals.control.subscribe();
        let mut known = self.tally.lock().served;
        loop {
            let progress = self.store.progress().await?;
            known = known.max(progress.served);
            if progress.asked > known {
                return Ok(());
            }
            control
                .changed()
                .await
                .map_err(|_| crate::store::closed())?;
        }
    }

    /// One connection, from the first word to its failure.
    async fn session(&self, pace: &mut Pace) -> Result<Infallible> {
        let info = self.greet().await?;
        self.catch_up(&info).await?;
        pace.forget_outage();
        self.show(Connection::Live, None).await;
        self.end_run(None, None).await?;
        let refresh = Refresh::default();
        tokio::select! {
            biased;
            ended = self.keep_receiving(&info, &refresh) => ended,
            ended = self.keep_sending(&info, pace, &refresh) => ended,
        }
    }

    async fn keep_receiving(&self, info: &ProviderInfo, refresh: &Refresh) -> Result<Infallible> {
        let mut restarts = 0;
        loop {
            let began = Instant::now();
            let followed = self.follow(info, refresh).await;
            self.unless_restored(info, followed.map(Some)).await?;
            self.catch_up(info).await?;
            refresh.done.send_replace(());
            // A server whose pulls are fine but whose stream always says to start again.
            restarts = if began.elapsed() < TICK {
                restarts + 1
            } else {
                0
            };
            if restarts > 8 {
                return Err(Error::new(
                    ErrorKind::Protocol,
                    "the subscription keeps starting again",
                ));
            }
        }
    }

    /// Applies a subscription's pages, until there is reason to pull instead.
    async fn follow(&self, info: &ProviderInfo, refresh: &Refresh) -> Result<()> {
        let mut control = self.store.signals.control.subscribe();
        let mut network = self.store.signals.network.subscribe();
        let progress = self.store.progress().await?;
        if progress.scan.is_some() {
            return Ok(());
        }
        let mut asked = Asked {
            cursor: progress.position.cursor,
            epoch: progress.epoch,
        };
        let mut pages = self
            .provider
            .subscribe(self.request(info, &progress))
            .peekable();
        let mut ticks = tokio::time::interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut tick, mut overdue, mut heard) = (0, None, Instant::now());
        loop {
            tokio::select! {
                biased;
                () = refresh.wanted.notified() => return Ok(()),
                // The subscription may be on a socket of the network that is gone.
                _ = network.changed() => return Ok(()),
                _ = control.changed() => if self.store.progress().await?.epoch != asked.epoch {
                    return Ok(());
                },
                _ = ticks.tick() => {
                    tick += 1;
                    let was_busy = self.tally.lock().progress() > 0;
                    match was_busy {
                        true => drop(self.end_run(None, None).await?),
                        false => self.idle(),
                    }
                    let awaited = self.store.read(recover::awaited_cursor).await?;
                    if std::mem::replace(&mut overdue, awaited) > Some(asked.cursor) && heard.elapsed() >= TICK {
                        return Ok(());
                    }
                    if was_busy {
                        beside(&mut pages, self.learn_origin(info)).await?;
                    }
                    if tick % TICKS_PER_CHECK == 1 {
                        beside(&mut pages, self.report_cursor()).await?;
                        self.prune().await?;
                    }
                    if tick % TICKS_PER_CHECK == 0 && heard.elapsed() >= TICK {
                        beside(&mut pages, self.catch_up(info)).await?;
                        let progress = self.store.progress().await?;
                        if (progress.position.cursor, progress.epoch) != (asked.cursor, asked.epoch) {
                            return Ok(());
                        }
                    }
                }
                page = pages.next() => {
                    let ended = || Error::new(ErrorKind::Unavailable, "the subscription ended");
                    let page = page.ok_or_else(ended)??;
                    let (next_cursor, began_scan) = (page.next_cursor, asked.cursor.is_zero() && page.has_more);
                    if self.apply(asked, page, Server::Same).await? == Applied::Restart || began_scan {
                        return Ok(());
                    }
                    (asked.cursor, heard) = (next_cursor, Instant::now());
                }
            }
        }
    }

    async fn keep_sending(
        &self,
        info: &ProviderInfo,
        pace: &mut Pace,
        refresh: &Refresh,
    ) -> Result<Infallible> {
        let mut work = self.store.signals.work.subscribe();
        let mut network = self.store.signals.network.subscribe();
        let mut failures = 0;
        loop {
            work.mark_unchanged();
            let error = match self.drain(info, pace, None, &|| ()).await {
                Ok(drained) => {
                    failures = 0;
                    self.show(Connection::Live, drained.trouble.as_ref()).await;
                    // Looked at again now and then, because the wall clock can jump.
                    let wait = drained.next_due.map(|due| {
                        due.since(self.store.config.clock.now())
                            .min(TICK * TICKS_PER_CHECK)
                    });
                    tokio::select! {
                        biased;
                        _ = work.changed() => self.debounce(&mut work).await,
                        _ = network.changed() => pace.forget_outage(),
                        () = sleep(wait.unwrap_or_default()), if wait.is_some() => {}
                    }
                    continue;
                }
                // A new greeting tells who is signed in now.
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::Unauthenticated | ErrorKind::WrongUser | ErrorKind::Closed
                    ) =>
                {
                    return Err(error);
                }
                Err(error) => error,
            };
            // Receiving carries on meanwhile, and gets its turn before the next push.
            failures += 1;
            self.pause_after(error, failures)
                .await
                .wait(&mut network)
                .await;
            let mut refreshed = refresh.done.subscribe();
            refresh.wanted.notify_one();
            let _ = refreshed.changed().await;
        }
    }

    /// Waits for a lull in the writing.
    async fn debounce(&self, work: &mut watch::Receiver<()>) {
        let quiet = self.store.config.debounce;
        let began = Instant::now();
        while began.elapsed() < quiet.saturating_mul(DEBOUNCES)
            && tokio::time::timeout(quiet, work.changed()).await.is_ok()
        {}
    }
}

/// Makes `call` while the subscription runs on to its next page. Left standing, that might
/// hold what the call needs, such as the lock on a token that it is renewing.
async fn beside<T>(pages: &mut Peekable<PageStream<'_>>, call: impl Future<Output = T>) -> T {
    let running = async {
        Pin::new(pages).peek().await;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        answer = call => answer,
        never = running => never,
    }
}

/// A wait before the next try.
#[derive(Clone, Copy, Debug, Default)]
struct Pause {
    until: Option<Instant>,
    /// The server asked for it, so the network's return does not end it.
    firm: bool,
}

impl Pause {
    async fn wait(self, network: &mut watch::Receiver<()>) {
        if let Some(until) = self.until {
            tokio::select! {
                biased;
                _ = network.changed(), if !self.firm => {}
                () = sleep_until(until) => {}
            }
        }
        network.mark_unchanged();
    }
}
