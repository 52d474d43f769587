//! Sends one request, with a time-out that counts only time without progress.
//!
//! The progress of an upload is only partly visible. The operating system and the proxies
//! on the way accept megabytes at once, and pass them on at the speed of the link. So a
//! request gets extra time for the bytes that may still be in those buffers.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;

use super::link::{Attempt, LARGE, Link, Response, SendError};
use super::time::{Instant, sleep};

/// About the most that buffers accept before any of it has crossed the link.
const BUFFERED: usize = 2 << 20;
/// The bounds of the speed that a link is assumed to have, in bytes per time-out.
const FASTEST: usize = 256 << 10;
const SLOWEST: usize = 16 << 10;
/// How often the count of transferred bytes is updated while a body is in the buffers.
const COUNT_INTERVAL: Duration = Duration::from_millis(100);

/// Sends the requests to one server, and remembers how fast the link to it is.
#[derive(Debug)]
pub(super) struct Uploader {
    timeout: Duration,
    /// The bytes that the link is assumed to carry in one `timeout`.
    speed: AtomicUsize,
}

impl Uploader {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            speed: FASTEST.into(),
        }
    }

    /// Sends `request` and waits for the head of the answer. Adds the bytes of the body
    /// to `counter` as they go.
    pub(super) async fn send(
        &self,
        link: &Link,
        request: Attempt<'_>,
        counter: &AtomicU64,
    ) -> Result<Response, SendError> {
        let (progress, mut accepted) = watch::channel(0);
        let size = request.body.as_ref().map_or(0, Bytes::len);
        let mut answer = std::pin::pin!(link.send(request, &progress));
        let began = Instant::now();
        let (mut last_progress, mut counted) = (began, 0);
        loop {
            let handed_over = *accepted.borrow_and_update();
            let left = (self.allowance(handed_over)).saturating_sub(last_progress.elapsed());
            let step = match handed_over {
                0 => left,
                _ => left.min(COUNT_INTERVAL),
            };
            tokio::select! {
                biased;
                answer = &mut answer => {
                    let answer = answer?;
                    counter.fetch_add((size - counted) as u64, Relaxed);
                    self.measured(size, began.elapsed());
                    return Ok(answer);
                }
                _ = accepted.changed() => last_progress = Instant::now(),
                () = sleep(step) => if step == left {
                    self.timed_out(handed_over);
                    return Err(SendError::TimedOut);
                },
            }
            // Buffered bytes are counted bit by bit over the time that they may take.
            // Counted at once, they would make a slow upload look stalled.
            let share = (handed_over - counted) as f64 * step.div_duration_f64(left);
            let share = share.ceil() as usize;
            counted += share;
            counter.fetch_add(share as u64, Relaxed);
        }
    }

    /// How long nothing may happen after the connection has accepted so many bytes.
    fn allowance(&self, handed_over: usize) -> Duration {
        let extra = handed_over.min(BUFFERED).div_ceil(self.speed.load(Relaxed));
        self.timeout.saturating_mul(1 + extra as u32)
    }

    /// Assumes half of the speed that a finished upload had.
    fn measured(&self, bytes: usize, took: Duration) {
        if bytes >= LARGE {
            let speed = bytes as f64 * self.timeout.div_duration_f64(took) / 2.0;
            self.speed
                .store((speed as usize).clamp(SLOWEST, FASTEST), Relaxed);
        }
    }

    /// The link may be slower than was assumed, so the next upload gets more time.
    fn timed_out(&self, handed_over: usize) {
        if handed_over > 0 {
            self.speed
                .store(SLOWEST.max(self.speed.load(Relaxed) / 4), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uploads_get_more_time_after_time_outs_and_less_once_the_link_is_fast() {
        let uploader = Uploader::new(Duration::from_secs(30));
        let seconds = |bytes| uploader.allowance(bytes).as_secs();
        let record = 512 << 10;
        for expected in [90, 270, 990, 990] {
            assert_eq!((seconds(0), seconds(record)), (30, expected));
            uploader.timed_out(record);
        }
        uploader.measured(100, Duration::from_millis(1));
        assert_eq!(seconds(record), 990);
        uploader.measured(record, Duration::from_secs(240));
        assert_eq!(seconds(record), 510);
        uploader.measured(record, Duration::ZERO);
        assert_eq!(seconds(record), 90);
    }
}
