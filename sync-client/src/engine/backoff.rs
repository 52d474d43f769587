//! How long to wait before trying again.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
}

/// For a provider that cannot be reached.
pub(crate) const RECONNECT: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(15),
};

/// For an entry that the server errs on.
pub(crate) const ENTRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(30 * 60),
};

impl Backoff {
    /// The wait after `failures` in a row: it doubles each time, and up to half is
    /// taken off at random so that devices do not come back all at once.
    pub(crate) fn after(self, failures: u32, rng: &mut fastrand::Rng) -> Duration {
        let factor = 1 << failures.saturating_sub(1).min(20);
        let full = self.first.saturating_mul(factor).min(self.longest);
        full.mul_f64(1.0 - rng.f64() / 2.0)
    }

    pub(crate) fn longest(self) -> Duration {
        self.longest
    }
}

/// The wait for a server's `Retry-After`. Zero must not make a busy loop, nor a
/// mistake stop sync for years.
pub(crate) fn asked(retry_after: Duration) -> Duration {
    retry_after.clamp(RECONNECT.first, Duration::from_secs(24 * 60 * 60))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_longest_and_vary() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (failures, seconds) in [(1, 1), (2, 2), (5, 16), (12, 1800), (u32::MAX, 1800)] {
            let full = Duration::from_secs(seconds);
            let waits = [(); 2].map(|()| ENTRY.after(failures, &mut rng));
            assert!(
                waits.iter().all(|wait| (full / 2..=full).contains(wait)),
                "{waits:?}"
            );
            assert_ne!(waits[0], waits[1]);
        }
    }
}
