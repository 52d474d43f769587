//! Whether to try again, and how long to wait first.

use std::time::Duration;

use synclane_core::{Error, ErrorKind, Timestamp};

use super::entry::OutboxEntry;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    first: Duration,
    pub(crate) longest: Duration,
}

/// For a provider that cannot be reached.
pub(crate) const RECONNECT: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(15),
};

/// For an entry on which the server fails.
const ENTRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(30 * 60),
};

/// The longest `Retry-After` that is honoured, so that a mistake cannot stop sync for years.
pub(crate) const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

impl Backoff {
    /// The wait after `failures` in a row. It doubles each time, and up to half is taken
    /// off by `random`, so that devices do not all come back at once.
    pub(crate) fn after(self, failures: u32, random: u128) -> Duration {
        let factor = 1 << failures.saturating_sub(1).min(20);
        let full = self.first.saturating_mul(factor).min(self.longest);
        full.mul_f64(1.0 - (random % 500_000) as f64 / 1e6)
    }
}

/// The wait that the server asked for with `error`. Zero must not make a busy loop.
pub(crate) fn requested_wait(error: &Error) -> Option<Duration> {
    error
        .retry_after()
        .map(|wait| wait.clamp(RECONNECT.first, LONGEST_RETRY_AFTER))
}

/// What becomes of an entry that met an error.
pub(crate) enum Next {
    /// A retry cannot help.
    Refused,
    /// It has used up its attempts.
    GiveUp,
    RetryAfter(Duration),
}

/// Counts `error` against the entry's attempts if it is the entry's own fault, and decides.
pub(crate) fn after_error(
    entry: &mut OutboxEntry,
    error: &Error,
    max_attempts: u32,
    now: Timestamp,
    random: u128,
) -> Next {
    use ErrorKind::{Oversized, Protocol, RateLimited, Unavailable};
    // What the server has logged cannot fail any more, and a proxy's size limit is not the provider's.
    let is_blameless = entry.state.version().is_some()
        || matches!(error.kind(), RateLimited | Unavailable | Protocol)
        || (error.kind() == Oversized && error.is_retryable());
    if is_blameless {
        return Next::RetryAfter(requested_wait(error).unwrap_or(RECONNECT.longest));
    }
    // A try that a one-shot sync made ahead of its time does not count.
    let details = &mut entry.details;
    details.attempts += u32::from(!details.pause.is_some_and(|pause| pause.holds_at(now)));
    match details.attempts {
        _ if !error.is_retryable() => Next::Refused,
        attempts if attempts >= max_attempts => Next::GiveUp,
        attempts => {
            Next::RetryAfter(requested_wait(error).unwrap_or(ENTRY.after(attempts, random)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_longest_and_vary() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (failures, seconds) in [(1, 1), (2, 2), (5, 16), (12, 1800), (u32::MAX, 1800)] {
            let full = Duration::from_secs(seconds);
            let waits = [(); 2].map(|()| ENTRY.after(failures, rng.u128(..)));
            assert!(
                waits.iter().all(|wait| (full / 2..=full).contains(wait)),
                "{waits:?}"
            );
            assert_ne!(waits[0], waits[1]);
        }
    }
}
