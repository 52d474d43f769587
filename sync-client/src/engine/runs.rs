//! The record of recent sync runs.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use synclane_core::{Error, Result, Timestamp};

use super::Engine;
use crate::store::{Db, column, execute};
use crate::{Event, Problem};

const KEPT: i64 = 200;

/// A stretch of the engine's work: a one-shot sync, the catching up after a
/// reconnect, or a few busy seconds of a live connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Run {
    /// When it began.
    pub started_at: Timestamp,
    /// When it ended.
    pub ended_at: Timestamp,
    /// The entries that the server took or let lose, and the calls that were answered.
    pub pushed: u64,
    /// The changes that arrived, echoes of this device's own included.
    pub pulled: u64,
    /// What cut it short.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<Problem>,
}

/// The run under way.
#[derive(Debug)]
pub(super) struct Tally {
    started_at: Timestamp,
    pub(super) pushed: u64,
    pub(super) pulled: u64,
    /// The last request for a sync that was served, even if that could not be stored.
    pub(super) served: u64,
}

impl Tally {
    pub(super) fn new(now: Timestamp) -> Self {
        Self {
            started_at: now,
            pushed: 0,
            pulled: 0,
            served: 0,
        }
    }

    pub(super) fn progress(&self) -> u64 {
        self.pushed + self.pulled
    }
}

impl Engine<'_> {
    /// Ends the run under way and starts the next. It `serves` the requests for a
    /// sync up to that number.
    pub(super) async fn end_run(&self, error: Option<&Error>, serves: Option<u64>) -> Result<Run> {
        let now = self.store.config.clock.now();
        let run = {
            let mut tally = self.tally.lock();
            tally.served = tally.served.max(serves.unwrap_or(0));
            Run {
                started_at: std::mem::replace(&mut tally.started_at, now),
                ended_at: now,
                pushed: std::mem::take(&mut tally.pushed),
                pulled: std::mem::take(&mut tally.pulled),
                problem: error.map(Problem::of),
            }
        };
        let stored = self.store.write(move |w| {
            execute(
                &w.conn,
                "INSERT INTO sync$runs (run) VALUES (?)",
                [serde_json::to_string(&run)?],
            )?;
            execute(
                &w.conn,
                "DELETE FROM sync$runs WHERE id <= last_insert_rowid() - ?",
                [KEPT],
            )?;
            let progress = w.progress_mut();
            if run.problem.is_none() {
                progress.synced_at = Some(now);
            }
            if let Some(asked) = serves.filter(|asked| *asked > progress.served) {
                (progress.served, progress.served_by) = (asked, Some(run.clone()));
            }
            w.emit(|| Event::Statistics { run: run.clone() });
            Ok(run)
        });
        stored.await
    }

    /// Leaves the idle time until now out of the next run.
    pub(super) fn idle(&self) {
        self.tally.lock().started_at = self.store.config.clock.now();
    }
}

/// The kept runs, oldest first.
pub(crate) fn list(conn: &Connection) -> Db<Vec<Run>> {
    let runs = column::<String>(conn, "SELECT run FROM sync$runs ORDER BY id", [])?;
    runs.iter()
        .map(|run| Ok(serde_json::from_str(run)?))
        .collect()
}
