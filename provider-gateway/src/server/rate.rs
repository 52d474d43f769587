use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use synclane_core::{Error, ErrorKind, Result, UserId};

use super::weak_map::prune;

/// How many requests one user may make of one gateway.
///
/// The default is 500 a second after a burst of 5,000. Sending and fetching a
/// million records takes about 2,000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RateLimit {
    /// Requests a second, in the long run.
    pub per_second: u32,
    /// How many requests may come at once after a quiet period.
    pub burst: u32,
}

impl RateLimit {
    /// `requests` a second, with a burst of ten seconds' worth.
    pub fn per_second(requests: u32) -> Self {
        Self {
            per_second: requests,
            burst: requests.saturating_mul(10),
        }
    }

    /// Sets the burst.
    #[must_use]
    pub fn with_burst(mut self, burst: u32) -> Self {
        self.burst = burst;
        self
    }
}

impl Default for RateLimit {
    fn default() -> Self {
        Self::per_second(500)
    }
}

/// A token bucket per user, kept as the time at which it is full again.
#[derive(Debug)]
pub(super) struct Limiter {
    limit: RateLimit,
    full_at: Mutex<HashMap<Option<UserId>, Instant>>,
}

impl Limiter {
    pub(super) fn new(limit: RateLimit) -> Result<Self> {
        if limit.per_second == 0 || limit.burst == 0 {
            let message = "a rate limit and its burst must be above zero";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(Self {
            limit,
            full_at: Mutex::default(),
        })
    }

    pub(super) fn admit(&self, user: Option<&UserId>, now: Instant) -> Result<()> {
        let RateLimit { per_second, burst } = self.limit;
        let cost = Duration::from_secs(1) / per_second;
        let mut buckets = self.full_at.lock();
        prune(&mut buckets, |full_at| *full_at > now);
        let full_at = buckets.entry(user.cloned()).or_insert(now);
        let debt = full_at.saturating_duration_since(now) + cost;
        let wait = debt.saturating_sub(cost * burst);
        if !wait.is_zero() {
            let message = format!("too many requests; the limit is {per_second} a second");
            return Err(Error::new(ErrorKind::RateLimited, message).with_retry_after(wait));
        }
        *full_at = now + debt;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate_holds_for_each_user() {
        let limiter = Limiter::new(RateLimit::per_second(2).with_burst(3)).unwrap();
        let (ada, bob, start) = ("ada".into(), "bob".into(), Instant::now());
        for _ in 0..3 {
            limiter.admit(Some(&ada), start).unwrap();
        }
        let wait = limiter.admit(Some(&ada), start).unwrap_err().retry_after();
        assert_eq!(wait, Some(Duration::from_millis(500)));
        limiter.admit(Some(&bob), start).unwrap();

        let later = start + Duration::from_millis(500);
        limiter.admit(Some(&ada), later).unwrap();
        limiter.admit(Some(&ada), later).unwrap_err();
    }

    #[test]
    fn the_default_lets_a_million_records_up_and_down_without_a_pause() {
        let limiter = Limiter::new(RateLimit::default()).unwrap();
        let batches = 1_000_000 / synclane_core::Limits::default().batch_ops;
        let now = Instant::now();
        // A push, a pull and a cursor report for each batch.
        assert!((0..batches * 3).all(|_| limiter.admit(None, now).is_ok()));
    }
}
