//! The clocks and timers of the client. Its other modules get them only from here.

use std::time::{Duration, SystemTime};

pub(super) use synclane_core::time::{Instant, sleep, timeout};
use synclane_core::{SystemClock, WallClock};

/// The device's wall clock, as the type that HTTP dates are parsed to.
pub(super) fn wall_clock() -> SystemTime {
    let millis = u64::try_from(SystemClock.now().as_millis()).unwrap_or(0);
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
}
