//! Polls the file for commits by other processes. The cost does not grow with the number
//! of subscriptions.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use synclane_core::WorkspaceId;
use synclane_core::storage::{Commit, Heads};

use crate::error::DbResult;
use crate::store::Workspace;

pub(super) const INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Watch {
    last_poll: Instant,
    data_version: Option<i64>,
    last_commits: HashMap<WorkspaceId, Option<Commit>>,
}

impl Watch {
    pub(super) fn new() -> Self {
        Self {
            last_poll: Instant::now(),
            data_version: None,
            last_commits: HashMap::new(),
        }
    }

    /// Wakes the subscriptions of workspaces that others have written to. `db` must
    /// be the writer's: a connection's own commits do not move its `data_version`.
    pub(super) fn poll(&mut self, db: &Connection, heads: &Heads) {
        if self.last_poll.elapsed() < INTERVAL {
            return;
        }
        self.last_poll = Instant::now();
        if let Err(error) = self.compare(db, heads) {
            tracing::debug!(error = %error.0, "cannot look for other processes' commits");
        }
    }

    fn compare(&mut self, db: &Connection, heads: &Heads) -> DbResult<()> {
        let mut statement = db.prepare_cached("PRAGMA data_version")?;
        let data_version = Some(statement.query_row([], |row| row.get(0))?);
        if data_version == self.data_version {
            return Ok(());
        }
        // A subscription that starts after this list is made pulls those commits by itself.
        let mut last_commits = HashMap::new();
        for name in heads.watched() {
            let last = Workspace::load(db, &name)?.last_commit;
            if self.last_commits.get(&name) != Some(&last) {
                heads.moved(&name);
            }
            last_commits.insert(name, last);
        }
        (self.data_version, self.last_commits) = (data_version, last_commits);
        Ok(())
    }

    /// Forgets the last commit seen in a workspace that this process has written to. If it
    /// were kept, a restore that brings back exactly that commit would go unnoticed.
    pub(super) fn forget(&mut self, name: &WorkspaceId) {
        self.last_commits.remove(name);
    }
}
