//! Noticing what other processes commit, at one cost however many subscribe.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use synclane_core::WorkspaceId;
use synclane_core::storage::{Commit, Heads};

use crate::fault::Fallible;
use crate::store::Workspace;

pub(super) const INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Watch {
    looked: Instant,
    data_version: Option<i64>,
    last_commits: HashMap<WorkspaceId, Option<Commit>>,
}

impl Watch {
    pub(super) fn new() -> Self {
        Self {
            looked: Instant::now(),
            data_version: None,
            last_commits: HashMap::new(),
        }
    }

    /// Wakes the subscriptions of workspaces that others have written to. `db` must
    /// be the writer's: a connection's own commits do not move its `data_version`.
    pub(super) fn look(&mut self, db: &Connection, heads: &Heads) {
        if self.looked.elapsed() < INTERVAL {
            return;
        }
        self.looked = Instant::now();
        if let Err(fault) = self.compare(db, heads) {
            tracing::debug!(error = %fault.0, "cannot look for other processes' commits");
        }
    }

    fn compare(&mut self, db: &Connection, heads: &Heads) -> Fallible<()> {
        let mut statement = db.prepare_cached("PRAGMA data_version")?;
        let data_version = Some(statement.query_row([], |row| row.get(0))?);
        if data_version == self.data_version {
            return Ok(());
        }
        // Who subscribes after this list is made also pulls after those commits.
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

    /// Notes that this process moved a head, so what was last seen of it is void:
    /// a restore could bring back that very commit.
    pub(super) fn forget(&mut self, name: &WorkspaceId) {
        self.last_commits.remove(name);
    }
}
