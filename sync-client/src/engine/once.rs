//! One sync, to its end.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use synclane_core::{Error, ErrorKind, Limits, ProviderInfo, Result, SyncProvider};
use tokio::sync::watch;
use tokio::time::Instant;

use super::upload::{Drained, Pace};
use super::{Engine, leader};
use crate::store::Store;
use crate::store::meta::{Counters, Sizes, Stored};
use crate::{Connection, EntryState, Run};

/// How often one who does not lead looks whether it can.
pub(super) const ELECTION_INTERVAL: Duration = Duration::from_millis(250);

/// Answers that the log does not bear out are sent again, but not for ever. Nor is
/// an application that keeps writing waited for.
const ROUNDS: u32 = 8;

/// A sync waits out a `Retry-After` up to this long, and as many times as this.
const PATIENCE: (Duration, u32) = (Duration::from_secs(30), 5);

/// A sync tries smaller requests until this many have failed in a row, or for this long.
/// That is enough to halve a batch down to one entry, and to set three such entries aside.
const SHRINKING: (u32, Duration) = (24, Duration::from_secs(30));

/// How many times in a row the leader must be found stalled before a sync gives up on it.
const STALLED_CHECKS: u32 = 16;

/// Syncs, or has whoever leads do it.
pub(crate) async fn sync(store: &Arc<Store>, provider: &dyn SyncProvider) -> Result<Run> {
    let mut commits = store.signals.pulse.subscribe();
    let (mut ticket, mut stalled) = (None, 0);
    loop {
        if let Some(engine) = Engine::try_lead(store, provider).await? {
            let result = engine.with_heartbeat(engine.sync_and_remember()).await;
            engine
                .show(Connection::Disconnected, result.as_ref().err())
                .await;
            return result;
        }
        let asked = match ticket {
            Some(asked) => asked,
            None => *ticket.insert(ask(store).await?),
        };
        let progress = store.progress().await?;
        if let Some(run) = progress.served_by.filter(|_| progress.served >= asked) {
            return run
                .problem
                .clone()
                .map_or(Ok(run), |problem| Err(problem.into()));
        }
        if tokio::time::timeout(ELECTION_INTERVAL, commits.changed())
            .await
            .is_err()
        {
            let is_stalled = store.config.seed.is_none() && leader::is_stalled(&store.config.path);
            stalled = if is_stalled { stalled + 1 } else { 0 };
            if stalled == STALLED_CHECKS {
                return Err(leader::stalled());
            }
        }
    }
}

async fn ask(store: &Store) -> Result<u64> {
    store
        .write(|w| {
            w.progress_mut().asked += 1;
            w.touched.control = true;
            Ok(w.progress().asked)
        })
        .await
}

impl Engine<'_> {
    /// Syncs with the request sizes that the last sync ended on.
    async fn sync_and_remember(&self) -> Result<Run> {
        let (sizes, mut pace) = (self.store.progress().await?.sizes, Pace::default());
        self.page_size.lock().resume(sizes.page_changes);
        (pace.entries, pace.unanswered) = (
            sizes.batch_entries.unwrap_or(usize::MAX).max(1),
            sizes.unanswered,
        );
        self.sync(&mut pace).await
    }

    /// Pulls, sends all that can go, and pulls until that is confirmed.
    #[tracing::instrument(skip_all, fields(workspace = ?self.store.workspace))]
    pub(super) async fn sync(&self, pace: &mut Pace) -> Result<Run> {
        let asked = self.store.progress().await?.asked;
        self.show(Connection::Syncing, None).await;
        let result = self.persevere(pace).await;
        let run = self.end_run(result.as_ref().err(), Some(asked)).await;
        result.and(run)
    }

    /// Tries again for as long as that gets further, or finds out more about what gets through.
    async fn persevere(&self, pace: &mut Pace) -> Result<()> {
        let (mut tried, mut set_aside) = (HashSet::new(), None);
        let (mut failures, mut failing_since) = (0, Instant::now());
        loop {
            let before = (self.tally.lock().progress(), self.sizes(pace), tried.len());
            let result = self.rounds(pace, &mut tried).await;
            let sizes = self.sizes(pace);
            if sizes != before.1 {
                let remembering = self.store.write(move |w| {
                    w.progress_mut().sizes = sizes;
                    Ok(())
                });
                remembering.await?;
            }
            let Err(error) = result else {
                return set_aside.map_or(Ok(()), Err);
            };
            let has_progressed = self.tally.lock().progress() > before.0;
            if has_progressed {
                (failures, failing_since) = (0, Instant::now());
            }
            failures += 1;
            let is_link = matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Protocol);
            let may_help = match error.kind() {
                ErrorKind::HistoryDiverged => failures == 1,
                _ => is_link && (has_progressed || sizes != before.1),
            };
            match error.retry_after() {
                Some(wait) if wait <= PATIENCE.0 && failures <= PATIENCE.1 => {
                    tokio::time::sleep(super::backoff::asked(wait)).await;
                    tried.clear();
                }
                None if may_help
                    && failures < SHRINKING.0
                    && failing_since.elapsed() < SHRINKING.1 =>
                {
                    tracing::debug!("trying again: {error:#}");
                    if tried.len() > before.2 {
                        set_aside = Some(error);
                    }
                }
                _ => return Err(error),
            }
        }
    }

    fn sizes(&self, pace: &Pace) -> Sizes {
        let most = Limits::default().batch_ops;
        Sizes {
            page_changes: self.page_size.lock().learnt(),
            batch_entries: Some(pace.entries).filter(|entries| *entries < most),
            unanswered: Some(pace.unanswered)
                .filter(|(_, times)| *times > 0)
                .unwrap_or_default(),
        }
    }

    async fn rounds(&self, pace: &mut Pace, tried: &mut HashSet<i64>) -> Result<()> {
        let info = self.greet().await?;
        self.catch_up(&info).await?;
        let mut trouble = None;
        let last_entry = self.store.read(Counters::load).await?.last_entry;
        for round in 1.. {
            let drained = self.exchange(&info, pace, tried).await?;
            trouble = drained.trouble.or(trouble);
            let counters = self.store.read(Counters::load).await?;
            let is_left = counters.of(EntryState::Pending) + counters.of(EntryState::Sent) > 0;
            if !is_left || (drained.requests == 0 && counters.of(EntryState::Sent) == 0) {
                break;
            }
            if round == ROUNDS {
                if counters.last_entry == last_entry {
                    let message = "the server acknowledges writes that never show in its log";
                    trouble = Some(Error::new(ErrorKind::Protocol, message));
                }
                break;
            }
        }
        self.report_cursor().await?;
        self.prune().await?;
        trouble.map_or(Ok(()), Err)
    }

    /// Sends all that is ready, while the echoes are pulled.
    async fn exchange(
        &self,
        info: &ProviderInfo,
        pace: &mut Pace,
        tried: &mut HashSet<i64>,
    ) -> Result<Drained> {
        let (answers, mut answered) = watch::channel(());
        let upload = async move {
            self.drain(info, pace, Some(tried), &|| answers.send_replace(()))
                .await
        };
        let download = async {
            while answered.changed().await.is_ok() {
                self.catch_up(info).await?;
            }
            Ok(())
        };
        // Whatever stops the upload, what it got through is still confirmed.
        let (drained, ()) =
            futures_util::try_join!(async { Ok::<_, Error>(upload.await) }, download)?;
        if self.store.read(Counters::load).await?.of(EntryState::Sent) > 0 {
            self.catch_up(info).await?;
        }
        drained
    }
}
