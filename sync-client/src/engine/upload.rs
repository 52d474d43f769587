//! Sends the outbox.

use std::collections::HashSet;

use synclane_core::{Capability, Error, ErrorKind, ProviderInfo, Result, Timestamp};

use super::{Engine, backoff};
use crate::Event;
use crate::outbox::claim::{self, Appetite, Batch, Claim, Flight};
use crate::outbox::settle::Answered;
use crate::outbox::{Item, calls, recover, settle};

/// After so many units have failed one after another, the server is the likelier
/// culprit, and the rest of the outbox is spared.
const STRIKES: u32 = 3;

/// What sending has learnt about the way to the server.
#[derive(Debug)]
pub(super) struct Pace {
    /// Halved by a failure and doubled by a success, which finds an entry at fault
    /// and suits a slow link alike.
    pub(super) entries: usize,
    /// Lowered for good by a refusal for size.
    bytes: usize,
    /// A unit that, sent alone, has had no answer, and how often in a row.
    pub(super) unanswered: (i64, u32),
    /// How often in a row the application's API could not be used, and until when it is left alone.
    api_failures: u32,
    api_pause: Option<Timestamp>,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            entries: usize::MAX,
            bytes: usize::MAX,
            unanswered: (0, 0),
            api_failures: 0,
            api_pause: None,
        }
    }
}

/// How a round of sending ended, when nothing was left that is ready.
#[derive(Debug, Default)]
pub(super) struct Drained {
    /// Batches and calls.
    pub(super) requests: u64,
    /// When something that is backing off will be ready.
    pub(super) next_due: Option<Timestamp>,
    /// Why something is backing off.
    pub(super) trouble: Option<Error>,
}

impl Engine<'_> {
    /// Sends all that is ready, and calls `on_answer` after each batch. With `tried`,
    /// what is backing off is ready too, once.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) async fn drain(
        &self,
        info: &ProviderInfo,
        pace: &mut Pace,
        mut tried: Option<&mut HashSet<i64>>,
        on_answer: &(dyn Fn() + Sync),
    ) -> Result<Drained> {
        let (mut drained, mut strikes) = (Drained::default(), 0);
        // Calls that hang may be due again by the time that the last has given up.
        let mut is_writes_turn = false;
        loop {
            if *self.is_in_doubt.lock() {
                return Err(super::history::diverged());
            }
            let now = self.store.config.clock.now();
            // The upper bound is for a wall clock that was set back.
            pace.api_pause.take_if(|until| {
                *until <= now || until.since(now) > backoff::asked(std::time::Duration::MAX)
            });
            let appetite = Appetite {
                provider: info.clone(),
                entries: pace.entries.min(info.limits.batch_ops),
                bytes: pace.bytes.min(info.limits.batch_bytes),
                takes_calls: self.store.config.call_sender.is_some()
                    && pace.api_pause.is_none()
                    && !is_writes_turn,
                impatient: tried.as_deref().cloned(),
            };
            let claimed = self.store.write(move |w| {
                // Nothing is in flight at this point, unless its answer could not be stored.
                recover::recall(w)?;
                claim::claim(w, &appetite)
            });
            let (units, trouble) = match claimed.await? {
                Claim::Nothing(_) if std::mem::take(&mut is_writes_turn) => continue,
                Claim::Nothing(due) => {
                    drained.next_due = due.into_iter().chain(pace.api_pause).min();
                    return Ok(drained);
                }
                Claim::Call(call) => {
                    let units = vec![call.unit];
                    let trouble = self.send_call(*call, pace).await?;
                    is_writes_turn = trouble.is_some();
                    (units, trouble)
                }
                Claim::Batch(batch) => {
                    let flight = batch.flight.clone();
                    let trouble = match self.push(info, batch).await {
                        Ok(answered) => {
                            strikes = 0;
                            if answered.deferred > 0 {
                                pace.entries = flight.entries.len() - answered.deferred;
                            }
                            pace.entries = pace.entries.saturating_mul(2);
                            on_answer();
                            answered.trouble
                        }
                        Err(error) => {
                            let blamed = self.blame(&flight, error, pace, &mut strikes).await;
                            if let (Err(_), Some(tried)) = (&blamed, &mut tried) {
                                tried.extend(flight.units.iter().filter(|_| pace.is_silent()));
                            }
                            blamed?
                        }
                    };
                    (flight.units, trouble)
                }
            };
            drained.requests += 1;
            if trouble.is_some() {
                tried.iter_mut().for_each(|tried| tried.extend(&units));
                drained.trouble = trouble;
            }
        }
    }

    async fn push(
        &self,
        info: &ProviderInfo,
        Batch { request, flight }: Batch,
    ) -> Result<Answered> {
        let entries = flight.entries.len();
        self.store.signals.emit(Event::PushStarted { entries });
        let checks_history = info.has(Capability::HistoryCheck);
        let answered = match self.timed(self.provider.push(request)).await {
            Ok(response) => {
                self.store
                    .write(move |w| {
                        settle::check(&flight, &response, checks_history)?;
                        settle::answer(w, &flight, response)
                    })
                    .await
            }
            Err(error) => Err(error),
        };
        let taken = answered.as_ref().map_or(0, |answered| answered.taken);
        tracing::debug!(entries, taken, "pushed");
        self.tally.lock().pushed += taken;
        self.store
            .signals
            .emit(Event::PushFinished { entries, taken });
        answered
    }

    /// Deals with a batch that failed as a whole: sends less next time, and has a
    /// unit that fails by itself take the blame. `Err` is for what is no entry's fault.
    async fn blame(
        &self,
        flight: &Flight,
        error: Error,
        pace: &mut Pace,
        strikes: &mut u32,
    ) -> Result<Option<Error>> {
        let is_alone = flight.units.len() == 1;
        let is_suspect = matches!(
            error.kind(),
            ErrorKind::Backend | ErrorKind::Invalid | ErrorKind::Oversized
        ) && error.retry_after().is_none_or(|_| is_alone);
        match error.kind() {
            ErrorKind::Oversized if !is_alone => pace.bytes = flight.bytes / 2,
            ErrorKind::Oversized => {}
            ErrorKind::Backend
            | ErrorKind::Invalid
            | ErrorKind::Unavailable
            | ErrorKind::Protocol => {
                pace.entries = flight.entries.len().div_ceil(2);
            }
            _ => {}
        }
        // A unit that never gets through, while pulls do, must not hold up the rest for ever.
        // A firewall may not like its text.
        let (unit, silences) = &mut pace.unanswered;
        let is_silent =
            is_alone && matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Protocol);
        *silences = if is_silent && *unit == flight.units[0] {
            *silences + 1
        } else {
            u32::from(is_silent)
        };
        *unit = flight.units[0];
        let is_blamed = is_alone && (is_suspect || *silences > STRIKES);

        let (entries, cause) = (flight.entries.clone(), error.clone());
        let recalled = self.store.write(move |w| {
            for id in entries.into_iter().filter(|_| is_blamed) {
                if let Some(mut item) = settle::in_flight(w, id)? {
                    settle::put_off(w, &mut item, &cause)?;
                }
            }
            recover::recall(w)
        });
        recalled.await?;
        *strikes += u32::from(is_blamed && error.is_retryable());
        match is_suspect && *strikes < STRIKES {
            true => Ok(Some(error).filter(|error| is_blamed && error.is_retryable())),
            false => Err(error),
        }
    }

    /// Gives the error for which the call was put off, if it was. Trouble with the
    /// API pauses all calls, so that they keep their order, and no record writes.
    async fn send_call(&self, mut call: Item, pace: &mut Pace) -> Result<Option<Error>> {
        let (id, was_down) = (call.id, pace.api_failures > 0 || call.note.misses > 0);
        let request = self
            .store
            .write(move |w| calls::prepare(w, &mut call))
            .await?;
        let (Some(request), Some(sender)) = (request, &self.store.config.call_sender) else {
            return Ok(None);
        };
        let answer = self.timed_by(sender.send(request), || 0).await;
        match self
            .store
            .write(move |w| calls::answer(w, id, answer))
            .await?
        {
            Ok(trouble) => {
                pace.api_failures = 0;
                if was_down && trouble.is_none() {
                    self.store.write(calls::wake).await?;
                }
                self.tally.lock().pushed += u64::from(trouble.is_none());
                Ok(trouble)
            }
            Err(error) => {
                pace.api_failures += 1;
                let wait = self.wait_after(&error, pace.api_failures);
                pace.api_pause = Some(self.store.config.clock.now().plus(wait));
                Ok(Some(error))
            }
        }
    }

    /// How long to leave the other side alone after `error`. Says so in an event.
    pub(super) fn wait_after(&self, error: &Error, failures: u32) -> std::time::Duration {
        let backoff = || backoff::RECONNECT.after(failures, &mut self.rng.lock());
        let wait = error.retry_after().map_or_else(backoff, backoff::asked);
        tracing::debug!(?wait, "will try again: {error:#}");
        self.store.signals.emit(Event::Retry {
            entry: None,
            wait,
            error: error.clone(),
        });
        wait
    }
}

impl Pace {
    /// Whether the last unit has gone unanswered so often that it was set aside.
    fn is_silent(&self) -> bool {
        self.unanswered.1 > STRIKES
    }

    /// The network is back: nothing that was learnt without it counts.
    pub(super) fn forget_outage(&mut self) {
        (self.api_failures, self.api_pause) = (0, None);
    }
}
