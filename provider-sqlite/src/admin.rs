//! The provider's side of compaction, membership and the stored access rules.

use std::time::Duration;

use async_trait::async_trait;
use synclane_core::storage::RuleChange;
use synclane_core::{
    Compacted, Compaction, Limits, Member, Membership, Result, RetentionPolicy, Role, RuleStore,
    Schema, UserId, WorkspaceId,
};

use crate::SqliteProvider;
use crate::store::compaction::{CompactionRun, STEP_ROWS};
use crate::store::{Store, Workspace, members, rules};
use crate::threads;

/// The gap between two steps, in which other processes get the write lock.
const PAUSE: Duration = Duration::from_millis(3);

#[async_trait]
impl Compaction for SqliteProvider {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        self.threads.read(Workspace::names).await
    }

    #[tracing::instrument(level = "debug", skip(self, policy))]
    async fn compact(
        &self,
        workspace: &WorkspaceId,
        policy: &RetentionPolicy,
    ) -> Result<Compacted> {
        let (name, policy, now) = (workspace.clone(), *policy, self.options.clock.now());
        let plan = move |db: &_| CompactionRun::plan(db, &name, policy, now);
        let run = self.threads.read(plan).await?;

        // Searching is the long part, so readers do it and the writer only removes.
        let mut done = Compacted::default();
        let mut after = Some(Default::default());
        while let Some(from) = after {
            let search = run.clone();
            let step = self.threads.read(move |db| search.step(db, from)).await?;
            after = step.resume_after();
            let run = run.clone();
            let remove = move |store: &mut Store| run.remove(&store.db, &step);
            let removed = self.threads.write(STEP_ROWS, remove).await?;
            done.horizon = removed.horizon;
            done.removed_changes += removed.removed_changes;
            done.removed_tombstones += removed.removed_tombstones;
            if after.is_some() {
                threads::sleep(PAUSE).await;
            }
        }
        loop {
            let run = run.clone();
            let expire = move |store: &mut Store| run.expire(&store.db);
            if self.threads.write(STEP_ROWS, expire).await? {
                return Ok(done);
            }
            threads::sleep(PAUSE).await;
        }
    }
}

#[async_trait]
impl Membership for SqliteProvider {
    async fn role(&self, workspace: &WorkspaceId, user: &UserId) -> Result<Option<Role>> {
        let (workspace, user) = (workspace.clone(), user.clone());
        let role = move |db: &_| members::role(db, &workspace, &user);
        self.threads.read(role).await
    }

    async fn set_member(&self, workspace: &WorkspaceId, user: &UserId, role: Role) -> Result<()> {
        Limits::check_id("workspaceId", workspace.as_str())?;
        Limits::check_id("userId", user.as_str())?;
        let (workspace, user) = (workspace.clone(), user.clone());
        let set = move |store: &mut Store| members::set(&store.db, &workspace, &user, role);
        self.threads.write(1, set).await
    }

    async fn remove_member(&self, workspace: &WorkspaceId, user: &UserId) -> Result<bool> {
        let (workspace, user) = (workspace.clone(), user.clone());
        let remove = move |store: &mut Store| members::remove(&store.db, &workspace, &user);
        self.threads.write(1, remove).await
    }

    async fn members(&self, workspace: &WorkspaceId) -> Result<Vec<Member>> {
        let workspace = workspace.clone();
        let list = move |db: &_| members::list(db, &workspace);
        self.threads.read(list).await
    }
}

#[async_trait]
impl RuleStore for SqliteProvider {
    async fn rules(&self) -> Result<Schema> {
        RuleChange::decode(self.threads.read(rules::stored).await?.as_deref())
    }

    async fn set_rules(&self, schema: &Schema) -> Result<()> {
        let schema = schema.clone();
        let set = move |store: &mut Store| {
            let stored = rules::stored(&store.db)?;
            rules::change(
                &store.db,
                RuleChange::deliberate(stored.as_deref(), &schema)?,
            )
        };
        self.threads.write(1, set).await?;
        self.heads.all_moved();
        Ok(())
    }

    async fn reindex(&self, workspace: &WorkspaceId) -> Result<()> {
        let (name, own) = (workspace.clone(), self.rules.clone());
        let reindex = move |store: &mut Store| {
            let (db, rules) = (&store.db, rules::in_force(&store.db, &own)?);
            rules::reindex(db, &Workspace::load(db, &name)?, &rules.schema)
        };
        self.threads.write(1, reindex).await
    }
}
