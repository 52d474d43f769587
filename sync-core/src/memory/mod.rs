mod workspace;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use self::workspace::Workspace;
use crate::storage::{Heads, Planner, Rules};
use crate::{
    Capability, Compacted, Compaction, CursorReport, Limits, Member, Membership, Mode, Page,
    PageStream, ProviderInfo, PullRequest, PushRequest, PushResponse, Result, RetentionPolicy,
    Role, SyncProvider, SystemClock, UserId, WallClock, WorkspaceId,
};

/// A provider with every capability that keeps all in memory, for tests and
/// demonstrations. Clones share their data.
#[derive(Clone, Debug)]
pub struct MemoryProvider {
    rules: Arc<Rules>,
    clock: Arc<dyn WallClock>,
    workspaces: Arc<Mutex<BTreeMap<WorkspaceId, Workspace>>>,
    heads: Arc<Heads>,
}

/// A copy of all that a [`MemoryProvider`] held at one moment.
#[derive(Clone, Debug)]
pub struct MemoryBackup(BTreeMap<WorkspaceId, Workspace>);

impl Default for MemoryProvider {
    fn default() -> Self {
        Self::with_rules(Rules::default())
    }
}

impl MemoryProvider {
    /// An empty provider with no schema.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty provider with a schema and limits.
    pub fn with_rules(rules: Rules) -> Self {
        Self {
            rules: Arc::new(rules),
            clock: Arc::new(SystemClock),
            workspaces: Arc::default(),
            heads: Arc::default(),
        }
    }

    /// Tells the time by `clock`.
    #[must_use]
    pub fn with_clock(mut self, clock: Arc<dyn WallClock>) -> Self {
        self.clock = clock;
        self
    }

    /// Copies all data.
    pub fn backup(&self) -> MemoryBackup {
        MemoryBackup(self.workspaces.lock().clone())
    }

    /// Replaces all data, as restoring a server from a backup does.
    pub fn restore(&self, backup: MemoryBackup) {
        *self.workspaces.lock() = backup.0;
        self.heads.all_moved();
    }

    fn read<T>(&self, id: &WorkspaceId, read: impl FnOnce(&Workspace) -> T) -> T {
        read(
            self.workspaces
                .lock()
                .get(id)
                .unwrap_or(&Workspace::default()),
        )
    }

    fn write<T>(&self, id: &WorkspaceId, write: impl FnOnce(&mut Workspace) -> T) -> T {
        write(self.workspaces.lock().entry(id.clone()).or_default())
    }
}

#[async_trait]
impl SyncProvider for MemoryProvider {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let id = request.scope.workspace.clone();
        let planner = Planner::new(&self.rules, request)?;
        let response = self.write(&id, |workspace| workspace.push(planner, self.clock.now()));
        self.heads.moved(&id);
        Ok(response)
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.read(&request.scope.workspace, |workspace| {
            workspace.pull(&request, &self.rules.limits)
        })
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        // No notification is ever lost here, so the interval between polls hardly matters.
        self.heads.follow(self, request, Duration::from_secs(60))
    }

    async fn info(&self) -> Result<ProviderInfo> {
        let newer = [Capability::ReplacedWrites, Capability::Safeguards];
        Ok(ProviderInfo::new("memory", Mode::Direct)
            .with_limits(self.rules.limits)
            .with_capabilities(Capability::STANDARD.into_iter().chain(newer)))
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        Limits::check_report(&report)?;
        self.write(&report.scope.workspace, |workspace| {
            workspace.report(&report, self.clock.now())
        })
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        Some(self)
    }

    fn membership(&self) -> Option<&dyn Membership> {
        Some(self)
    }
}

#[async_trait]
impl Compaction for MemoryProvider {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        let all = self.workspaces.lock();
        let with_log = all
            .iter()
            .filter(|(_, workspace)| !workspace.head.is_zero());
        Ok(with_log.map(|(id, _)| id.clone()).collect())
    }

    async fn compact(&self, id: &WorkspaceId, policy: &RetentionPolicy) -> Result<Compacted> {
        Ok(self.write(id, |workspace| workspace.compact(policy, self.clock.now())))
    }
}

#[async_trait]
impl Membership for MemoryProvider {
    async fn role(&self, id: &WorkspaceId, user: &UserId) -> Result<Option<Role>> {
        Ok(self.read(id, |workspace| workspace.members.get(user).copied()))
    }

    async fn set_member(&self, id: &WorkspaceId, user: &UserId, role: Role) -> Result<()> {
        Limits::check_id("workspaceId", id.as_str())?;
        Limits::check_id("userId", user.as_str())?;
        self.write(id, |workspace| workspace.members.insert(user.clone(), role));
        Ok(())
    }

    async fn remove_member(&self, id: &WorkspaceId, user: &UserId) -> Result<bool> {
        Ok(self.write(id, |workspace| workspace.remove_member(user)))
    }

    async fn members(&self, id: &WorkspaceId) -> Result<Vec<Member>> {
        Ok(self.read(id, |workspace| {
            workspace
                .members
                .iter()
                .map(|(user, role)| Member::new(user, *role))
                .collect()
        }))
    }
}
