//! Copies the write-ahead log into the file on another thread during a long pull.
//!
//! SQLite does that inside a commit, which makes a first sync about a tenth slower.

use std::time::Duration;

use synclane_core::Result;

use super::store::{Shared, Store};
use crate::database::open::{USUAL_LOG_PAGES, copy_log, limit_log};

/// The rest between two copies. A pull that is over sooner needs none.
const REST: Duration = Duration::from_millis(100);

/// The log starts over only when all of it is copied, which another thread cannot achieve
/// while commits go on. So a commit still copies the remainder, at 160 MB.
const LONG_LOG_PAGES: u32 = 40_000;

/// Lives as long as one pull.
pub(crate) struct Checkpoints {
    store: Store,
    resting_since: Duration,
    has_begun: bool,
}

impl Checkpoints {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            store: store.with_blocking(false),
            resting_since: store.platform.elapsed(),
            has_begun: false,
        }
    }

    /// Starts a copy if one is due. Call it between two pages.
    pub(crate) fn start_if_due(&mut self) {
        let now = self.store.platform.elapsed();
        if self.store.checkpointer.is_locked() {
            self.resting_since = now;
        } else if self.store.is_shared && now >= self.resting_since + REST {
            (self.resting_since, self.has_begun) = (now, true);
            self.start(LONG_LOG_PAGES);
        }
    }

    fn start(&self, log_pages: u32) {
        self.store.run_detached(move |shared| {
            if let Err(error) = copy(shared, log_pages) {
                tracing::debug!("cannot copy the write-ahead log: {error:#}");
            }
        });
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        if self.has_begun {
            self.start(USUAL_LOG_PAGES);
        }
    }
}

fn copy(shared: &Shared, log_pages: u32) -> Result<()> {
    let mut connection = shared.checkpointer.lock();
    // This fails on a closed replica, so no connection is opened to one.
    shared.with_writer(|w| limit_log(&w.db, log_pages))?;
    copy_log(&shared.config, &mut connection)
}
