//! Removes old history, in short steps so that writers are not held up.
//!
//! The horizon is raised first, and the rows below it are deleted afterwards. So a reader
//! that misses a deleted change always sees a horizon that tells it so.

use async_trait::async_trait;
use synclane_core::{
    Compacted, Compaction, Limits, Result, RetentionPolicy, Timestamp, Version, WorkspaceId,
};

use crate::backend::Backend;
use crate::devices;
use crate::migrate::check_format;
use crate::rows::{get, only, text, version};
use crate::sql::{Literal, Script};

/// How many rows are deleted each time the workspace is locked.
const ROWS_PER_STEP: usize = 1000;

const READ_COMMITTED: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED";

#[async_trait]
impl Compaction for Backend {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        let schema = &self.schema;
        let sql = format!("SELECT name FROM {schema}.workspaces WHERE head > 0 ORDER BY name");
        let [names] = self.run(Script::new().then(&sql, &[])).await?;
        names.iter().map(|row| Ok(text(row, 0)?.into())).collect()
    }

    #[tracing::instrument(level = "debug", skip(self, policy))]
    async fn compact(
        &self,
        workspace: &WorkspaceId,
        policy: &RetentionPolicy,
    ) -> Result<Compacted> {
        Limits::check_id("workspaceId", workspace.as_str())?;
        let (name, schema, now) = (workspace.as_str(), &self.schema, self.clock.now());
        let script = Script::new().then(
            &format!(
                "SELECT id, head, horizon, (SELECT max(version) FROM {schema}.format)
                     FROM {schema}.workspaces WHERE name = ?"
            ),
            &[&name],
        );
        let script = devices::read_cursors(script, self, name);
        let [found, cursors] = self.run(script).await?;
        let mut done = Compacted::default();
        let Some(found) = found.first() else {
            return Ok(done);
        };
        check_format(get(found, 3)?)?;
        let log = Log {
            backend: self,
            name,
            id: get(found, 0)?,
        };
        let (head, horizon) = (version(found, 1)?, version(found, 2)?);
        let cursors = cursors
            .iter()
            .map(devices::cursor)
            .collect::<Result<Vec<_>>>()?;

        let committed_by = |time| log.last_committed_by(time, horizon, head);
        let aged = committed_by(policy.change_cutoff(now)).await?;
        let overdue = committed_by(policy.device_cutoff(now)).await?;
        done.horizon = match policy.next_horizon(now, horizon, aged, overdue, cursors) {
            allowed if allowed > horizon => log.raise_horizon(allowed).await?,
            _ => horizon,
        };
        if done.horizon.is_zero() {
            return Ok(done);
        }
        // Tombstones go last. Otherwise a reader could get an old put without its delete.
        done.removed_changes = log.expire("superseded", done.horizon.next()).await?;
        done.removed_tombstones = log.expire("tombstones", done.horizon.next()).await?;
        log.expire_lost_access(done.horizon.next()).await?;

        // The commit at the horizon stays, so that checkpoints up to it can still be verified.
        let cutoff = policy.receipt_cutoff(now);
        let expired = log
            .last_committed_by(cutoff, Version::ZERO, done.horizon)
            .await?;
        log.expire("receipts", expired).await?;
        log.expire("commits", expired).await?;
        Ok(done)
    }
}

struct Log<'a> {
    backend: &'a Backend,
    name: &'a str,
    id: i64,
}

impl Log<'_> {
    /// The last version, from `low` to `high`, up to which every commit was made by `time`.
    async fn last_committed_by(
        &self,
        time: Timestamp,
        low: Version,
        high: Version,
    ) -> Result<Version> {
        let script = Script::new().then(
            &format!(
                "SELECT first_version - 1 FROM {}.commits
                 WHERE workspace = ? AND last_version > ? AND committed_at > ?
                 ORDER BY last_version LIMIT 1",
                self.backend.schema
            ),
            &[&self.id, &low, &time.as_millis()],
        );
        let [younger] = self.backend.run(script).await?;
        let last = younger.first().map(|row| version(row, 0)).transpose()?;
        Ok(last.unwrap_or(high).min(high))
    }

    async fn raise_horizon(&self, to: Version) -> Result<Version> {
        let script = Script::new().then(READ_COMMITTED, &[]).then(
            &format!(
                "UPDATE {}.workspaces SET horizon = greatest(horizon, least(head, ?))
                 WHERE name = ? RETURNING horizon",
                self.backend.schema
            ),
            &[&to, &self.name],
        );
        let [_, raised] = self.backend.run(script).await?;
        version(only(&raised)?, 0)
    }

    /// Deletes the rows of one kind below a version, and returns how many there were.
    async fn expire(&self, kind: &str, below: Version) -> Result<u64> {
        let values: [&(dyn Literal + Sync); 4] = [&self.id, &kind, &below, &ROWS_PER_STEP];
        self.delete_in_steps("expire(?, ?, ?, ?)", &values).await
    }

    /// Deletes the entries below a version that only tell a user of a lost role.
    async fn expire_lost_access(&self, below: Version) -> Result<u64> {
        let values: [&(dyn Literal + Sync); 3] = [&self.id, &below, &ROWS_PER_STEP];
        self.delete_in_steps("expire_access(?, ?, ?)", &values)
            .await
    }

    /// Repeats the call of an SQL function for as long as it deletes a full step of rows.
    /// Each step is a single round trip, so the lock is never held across the network.
    async fn delete_in_steps(&self, call: &str, values: &[&(dyn Literal + Sync)]) -> Result<u64> {
        let schema = &self.backend.schema;
        let lock = format!("SELECT FROM {schema}.workspaces WHERE name = ? FOR NO KEY UPDATE");
        let remove = format!("SELECT {schema}.{call}");
        let mut total = 0;
        loop {
            let script = Script::new()
                .then(READ_COMMITTED, &[])
                .then(&lock, &[&self.name])
                .then(&remove, values);
            let [_, _, removed] = self.backend.run(script).await?;
            let removed = get::<i64>(only(&removed)?, 0)?.unsigned_abs();
            total += removed;
            if removed < ROWS_PER_STEP as u64 {
                return Ok(total);
            }
        }
    }
}
