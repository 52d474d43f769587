//! One sync, to its end.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use synclane_core::{Error, ErrorKind, ProviderInfo, Result, SyncProvider};
use tokio::sync::watch;

use super::Engine;
use super::upload::{Drained, Pace};
use crate::store::Store;
use crate::store::meta::{Counters, Stored};
use crate::{Connection, EntryState, Run};

/// How often one who does not lead looks whether it can.
pub(super) const ELECTION_INTERVAL: Duration = Duration::from_millis(250);

/// Answers that the log does not bear out are sent again, but not for ever. Nor is
/// an application that keeps writing waited for.
const ROUNDS: u32 = 8;

/// A sync waits out a `Retry-After` up to this long, and as many times as this.
const PATIENCE: (Duration, u32) = (Duration::from_secs(10), 5);

/// Syncs, or has whoever leads do it.
pub(crate) async fn sync(store: &Arc<Store>, provider: &dyn SyncProvider) -> Result<Run> {
    let mut commits = store.signals.pulse.subscribe();
    let mut ticket = None;
    loop {
        if let Some(engine) = Engine::try_lead(store, provider).await? {
            let result = engine.sync(&mut Pace::default()).await;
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
        let _ = tokio::time::timeout(ELECTION_INTERVAL, commits.changed()).await;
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
    /// Pulls, sends all that can go, and pulls until that is confirmed.
    #[tracing::instrument(skip_all, fields(workspace = ?self.store.workspace))]
    pub(super) async fn sync(&self, pace: &mut Pace) -> Result<Run> {
        let asked = self.store.progress().await?.asked;
        self.show(Connection::Syncing, None).await;
        let mut refusals = 0;
        let result = loop {
            let pushed = self.tally.lock().progress();
            let result = self.rounds(pace).await;
            refusals = if self.tally.lock().progress() > pushed {
                1
            } else {
                refusals + 1
            };
            match result.as_ref().err().and_then(Error::retry_after) {
                Some(wait) if wait <= PATIENCE.0 && refusals <= PATIENCE.1 => {
                    tokio::time::sleep(super::backoff::asked(wait)).await;
                }
                _ => break result,
            }
        };
        let run = self.end_run(result.as_ref().err(), Some(asked)).await;
        result.and(run)
    }

    async fn rounds(&self, pace: &mut Pace) -> Result<()> {
        let info = self.greet().await?;
        self.catch_up(&info).await?;
        let (mut tried, mut trouble) = (HashSet::new(), None);
        let last_entry = self.store.read(Counters::load).await?.last_entry;
        for round in 1.. {
            let drained = self.exchange(&info, pace, &mut tried).await?;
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
