//! Clocks and timers, for the crates of Synclane. This is not part of the public API.
//!
//! They are tokio's and the standard library's, except in a browser, where neither works.

#[cfg(all(target_family = "wasm", target_os = "unknown"))]
#[path = "browser.rs"]
mod host;

#[cfg(not(all(target_family = "wasm", target_os = "unknown")))]
mod host {
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    pub use tokio::time::{Instant, sleep, timeout};

    pub(crate) fn since_unix_epoch() -> Duration {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
        elapsed.unwrap_or_default()
    }
}

pub(crate) use host::since_unix_epoch;
pub use host::{Instant, sleep, timeout};
