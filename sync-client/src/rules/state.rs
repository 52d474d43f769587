//! The life of an outbox entry, as a state machine. `docs/architecture.md` has the diagram.
//!
//! Each transition takes a state and returns the next one. A transition that does not
//! apply to a state leaves it as it is.

use synclane_core::Version;

use crate::model::entry::EntryState;

/// [`EntryState`], with what the replica must remember in each state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Pending(Delivery),
    InFlight(Delivery),
    /// The version is the cursor at which the replica has all that the entry did, or lost to.
    Sent(Delivery, Version),
    Failed {
        was_sent: bool,
    },
    Conflict {
        was_sent: bool,
    },
    /// It can heal as long as the replica syncs with the server that confirmed it.
    Confirmed {
        version: Option<Version>,
        can_heal: bool,
    },
    Superseded(Option<Version>),
    Discarded,
    Cancelled,
}

/// How far an entry that is under way has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub(crate) outcome: Outcome,
    /// Whether reads show it on top of the confirmed record. They stop once that includes it.
    pub(crate) is_shown: bool,
}

/// What the replica knows of the server's verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// It was never sent, so it may still be altered.
    Unsent,
    /// It was sent, and may or may not have arrived.
    Unknown,
    /// The server answered that another write won.
    Lost,
    /// The server answered that it logged it. A restore could still undo that.
    Accepted(Version),
    /// The replica has read it in the log. Some servers also log a write that `lost`.
    Logged { version: Version, lost: bool },
}

use Outcome::{Accepted, Logged, Lost, Unknown, Unsent};

/// Transitions, in the order of an entry's usual life.
impl State {
    /// The application has just written it.
    pub(crate) const NEW: Self = Self::pending(Unsent, true);

    /// It leaves in a batch.
    pub(crate) fn sent(self) -> Self {
        match self {
            Self::Pending(Delivery {
                outcome: Unsent,
                is_shown,
            }) => Self::InFlight(Delivery {
                outcome: Unknown,
                is_shown,
            }),
            Self::Pending(delivery) => Self::InFlight(delivery),
            other => other,
        }
    }

    /// It got no verdict, and must be sent again.
    pub(crate) fn recalled(self) -> Self {
        match self {
            Self::InFlight(delivery) => Self::Pending(delivery),
            other => other,
        }
    }

    /// The server answered that it logged it as `version`. If the log `was_read` past that
    /// before the entry left, this was a repeat and no echo is to come.
    pub(crate) fn accepted(self, version: Version, settles_at: Version, was_read: bool) -> Self {
        let Self::InFlight(Delivery { outcome, is_shown }) = self else {
            return self;
        };
        let (outcome, is_shown) = match outcome {
            Logged { lost, .. } => (Logged { version, lost }, false),
            _ if was_read => (
                Logged {
                    version,
                    lost: false,
                },
                false,
            ),
            _ => (Accepted(version), is_shown),
        };
        Self::Sent(Delivery { outcome, is_shown }, settles_at)
    }

    /// The server answered that another write won. The entry stays shown until the winner
    /// has arrived, so that the value from before both never shows.
    pub(crate) fn beaten(self, settles_at: Version) -> Self {
        let Self::InFlight(Delivery { outcome, is_shown }) = self else {
            return self;
        };
        let outcome = match outcome {
            Logged { version, .. } => Logged {
                version,
                lost: true,
            },
            _ => Lost,
        };
        Self::Sent(Delivery { outcome, is_shown }, settles_at)
    }

    /// Its change has arrived in the log. It still waits for the server's answer if it has
    /// none, because only that says which fields lost.
    pub(crate) fn echoed(self, version: Version, lost: bool) -> Self {
        self.with(|delivery| delivery.outcome = Logged { version, lost })
            .hidden()
    }

    /// The confirmed record includes it, so reads need not show it on top any more.
    pub(crate) fn hidden(self) -> Self {
        self.with(|delivery| delivery.is_shown = false)
    }

    /// The replica has read the log up to `cursor`.
    pub(crate) fn at_cursor(self, cursor: Version) -> Self {
        match self {
            // No echo came. A scan skipped it, or a restored server gave its version to
            // another write. Sending it again tells which, and is harmless.
            Self::Sent(
                delivery @ Delivery {
                    outcome: Accepted(_),
                    ..
                },
                settles_at,
            ) if settles_at <= cursor => Self::Pending(delivery),
            Self::Sent(_, settles_at) if settles_at <= cursor => self.settled(),
            other => other,
        }
    }

    /// It ends as what is known of it says.
    pub(crate) fn settled(self) -> Self {
        match self.has_lost() {
            true => Self::Superseded(self.version()),
            false => Self::Confirmed {
                version: self.version(),
                can_heal: true,
            },
        }
    }

    /// The server refused it, or it cannot be sent.
    pub(crate) fn failed(self) -> Self {
        Self::Failed {
            was_sent: self.was_sent(),
        }
    }

    /// The server answered that it is contested under the `manual` policy.
    pub(crate) fn contested(self) -> Self {
        Self::Conflict {
            was_sent: self.was_sent(),
        }
    }

    /// It is queued again after it failed or conflicted.
    pub(crate) fn retried(self, is_shown: bool) -> Self {
        match self {
            Self::Failed { was_sent } | Self::Conflict { was_sent } => {
                Self::pending(if was_sent { Unknown } else { Unsent }, is_shown)
            }
            other => other,
        }
    }

    /// The log has ended short of the version that the server gave it, so the answer is void.
    pub(crate) fn answer_withdrawn(self) -> Self {
        match self {
            Self::Sent(
                Delivery {
                    outcome: Logged { version, .. },
                    is_shown,
                },
                _,
            ) => Self::pending(
                Logged {
                    version,
                    lost: false,
                },
                is_shown,
            ),
            Self::Sent(delivery, _) => Self::pending(Unknown, delivery.is_shown),
            other => other,
        }
    }

    /// The server was restored, so nothing that it said counts. The entry is shown again only
    /// if the server `is_missing` it, or an old value could cover a newer one.
    pub(crate) fn healed(self, is_missing: bool) -> Self {
        match self {
            Self::Confirmed { .. } | Self::Pending(_) => {
                Self::pending(Unknown, is_missing || self.is_shown())
            }
            other => other,
        }
    }

    const fn pending(outcome: Outcome, is_shown: bool) -> Self {
        Self::Pending(Delivery { outcome, is_shown })
    }

    fn with(mut self, change: impl FnOnce(&mut Delivery)) -> Self {
        if let Self::Pending(delivery) | Self::InFlight(delivery) | Self::Sent(delivery, _) =
            &mut self
        {
            change(delivery);
        }
        self
    }
}

/// Questions about a state.
impl State {
    pub(crate) fn name(self) -> EntryState {
        match self {
            Self::Pending(_) => EntryState::Pending,
            Self::InFlight(_) => EntryState::InFlight,
            Self::Sent(..) => EntryState::Sent,
            Self::Failed { .. } => EntryState::Failed,
            Self::Conflict { .. } => EntryState::Conflict,
            Self::Confirmed { .. } => EntryState::Confirmed,
            Self::Superseded(_) => EntryState::Superseded,
            Self::Discarded => EntryState::Discarded,
            Self::Cancelled => EntryState::Cancelled,
        }
    }

    pub(crate) fn is(self, name: EntryState) -> bool {
        self.name() == name
    }

    fn delivery(self) -> Option<Delivery> {
        match self {
            Self::Pending(delivery) | Self::InFlight(delivery) | Self::Sent(delivery, _) => {
                Some(delivery)
            }
            _ => None,
        }
    }

    fn outcome(self) -> Option<Outcome> {
        self.delivery().map(|delivery| delivery.outcome)
    }

    pub(crate) fn is_shown(self) -> bool {
        self.delivery().is_some_and(|delivery| delivery.is_shown)
    }

    /// Whether it is pending and can still be altered.
    pub(crate) fn is_unsent(self) -> bool {
        self.outcome() == Some(Unsent)
    }

    /// Whether it was ever sent to the server that the replica syncs with now.
    pub(crate) fn was_sent(self) -> bool {
        match self {
            Self::Failed { was_sent } | Self::Conflict { was_sent } => was_sent,
            Self::Confirmed { can_heal, .. } => can_heal,
            _ => self.outcome().is_some_and(|outcome| outcome != Unsent),
        }
    }

    pub(crate) fn is_echoed(self) -> bool {
        matches!(self.outcome(), Some(Logged { .. }))
    }

    /// Whether all of it lost to another write.
    pub(crate) fn has_lost(self) -> bool {
        self.is(EntryState::Superseded)
            || matches!(self.outcome(), Some(Lost | Logged { lost: true, .. }))
    }

    /// The version that the server logged it as.
    pub(crate) fn version(self) -> Option<Version> {
        match (self, self.outcome()) {
            (Self::Confirmed { version, .. } | Self::Superseded(version), _) => version,
            (_, Some(Accepted(version) | Logged { version, .. })) => Some(version),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V4: Version = Version::new(4);
    const V5: Version = Version::new(5);
    const CONFIRMED: State = State::Confirmed {
        version: Some(V5),
        can_heal: true,
    };

    #[test]
    fn confirming_takes_the_answer_and_the_echo_in_either_order() {
        let answered = State::NEW.sent().accepted(V5, V5, false);
        assert!(answered.is_shown() && answered.at_cursor(V4) == answered);
        assert_eq!(answered.echoed(V5, false).at_cursor(V5), CONFIRMED);

        let echoed = State::NEW.sent().echoed(V5, false).at_cursor(V5);
        assert!(echoed.is(EntryState::InFlight) && !echoed.is_shown());
        assert_eq!(echoed.accepted(V5, V5, false).at_cursor(V5), CONFIRMED);
    }

    #[test]
    fn an_answer_that_the_log_does_not_bear_out_is_asked_for_again() {
        let again = State::NEW.sent().accepted(V5, V5, false).at_cursor(V5);
        assert!(again.is(EntryState::Pending) && !again.is_unsent());
        assert_eq!(again.sent().accepted(V5, V5, true).at_cursor(V5), CONFIRMED);
        assert_eq!(
            again
                .sent()
                .accepted(V5, V5, false)
                .answer_withdrawn()
                .version(),
            None
        );
    }

    #[test]
    fn a_loser_is_shown_until_the_winner_arrives() {
        let beaten = State::NEW.sent().beaten(V5);
        assert!(beaten.at_cursor(V4).is_shown());
        assert_eq!(beaten.at_cursor(V5), State::Superseded(None));
    }

    #[test]
    fn what_was_ever_sent_never_counts_as_unsent() {
        assert!(State::NEW.failed().retried(true).is_unsent());
        let sent = State::NEW.sent();
        for state in [
            sent.recalled(),
            sent.failed().retried(true),
            CONFIRMED.healed(true),
        ] {
            assert_eq!(state, State::pending(Unknown, true));
        }
        assert!(!CONFIRMED.healed(false).is_shown());
    }
}
