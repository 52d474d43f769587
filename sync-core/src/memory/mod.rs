mod realms;
mod workspace;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use self::workspace::Workspace;
use crate::storage::{Heads, Planner, RuleChange, Rules, RulesInForce};
use crate::{
    Capability, Compacted, Compaction, CursorReport, Limits, Member, Membership, Mode, Page,
    PageStream, ProviderInfo, PullRequest, PushRequest, PushResponse, Result, RetentionPolicy,
    Role, RuleStore, Schema, SyncProvider, SystemClock, UserId, WallClock, WorkspaceId,
};

/// A provider with every capability that keeps all in memory, for tests and
/// demonstrations. Clones share their data.
#[derive(Clone, Debug)]
pub struct MemoryProvider {
    own: Arc<Rules>,
    rules: Arc<RulesInForce>,
    clock: Arc<dyn WallClock>,
    data: Arc<Mutex<Data>>,
    heads: Arc<Heads>,
}

/// A copy of all that a [`MemoryProvider`] held at one moment.
#[derive(Clone, Debug)]
pub struct MemoryBackup(Data);

#[derive(Clone, Debug, Default)]
struct Data {
    workspaces: BTreeMap<WorkspaceId, Workspace>,
    /// The stored access rules.
    rules: Option<String>,
}

impl Data {
    /// Stores `change`. `own` is the schema of the process.
    fn change_rules(&mut self, change: Option<RuleChange>, own: &Schema) {
        let Some(change) = change else { return };
        let schema = change.text.as_ref().map_or(own, |_| &change.schema);
        for workspace in self.workspaces.values_mut() {
            workspace.reindex(schema, change.needs_reindex);
        }
        self.rules = change.text;
    }
}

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
        let provider = Self {
            own: Arc::new(rules.clone()),
            rules: Arc::new(RulesInForce::new(rules)),
            clock: Arc::new(SystemClock),
            data: Arc::default(),
            heads: Arc::default(),
        };
        provider.restore(MemoryBackup(Data::default()));
        provider
    }

    /// Tells the time by `clock`.
    #[must_use]
    pub fn with_clock(mut self, clock: Arc<dyn WallClock>) -> Self {
        self.clock = clock;
        self
    }

    /// Copies all data.
    pub fn backup(&self) -> MemoryBackup {
        MemoryBackup(self.data.lock().clone())
    }

    /// Replaces all data, as restoring a server from a backup does. The backup's access rules
    /// stay in force, unless this provider's are stricter.
    pub fn restore(&self, MemoryBackup(mut data): MemoryBackup) {
        let change = RuleChange::at_start(data.rules.as_deref(), &self.own.schema);
        data.change_rules(change.unwrap_or(None), &self.own.schema);
        *self.data.lock() = data;
        self.heads.all_moved();
    }

    fn read<T>(&self, id: &WorkspaceId, read: impl FnOnce(&Workspace) -> T) -> T {
        let data = self.data.lock();
        read(data.workspaces.get(id).unwrap_or(&Workspace::default()))
    }

    fn write<T>(&self, id: &WorkspaceId, write: impl FnOnce(&mut Workspace) -> T) -> T {
        write(self.data.lock().workspaces.entry(id.clone()).or_default())
    }
}

#[async_trait]
impl SyncProvider for MemoryProvider {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let id = request.scope.workspace.clone();
        let mut data = self.data.lock();
        let rules = self.rules.under(data.rules.as_deref())?;
        let planner = Planner::new(&rules, request)?;
        let workspace = data.workspaces.entry(id.clone()).or_default();
        let response = workspace.push(planner, self.clock.now());
        drop(data);
        self.heads.moved(&id);
        Ok(response)
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let (data, empty) = (self.data.lock(), Workspace::default());
        let rules = self.rules.under(data.rules.as_deref())?;
        let workspace = data.workspaces.get(&request.scope.workspace);
        workspace.unwrap_or(&empty).pull(&request, &rules)
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        // No notification is ever lost here, so the interval between polls hardly matters.
        self.heads.follow(self, request, Duration::from_secs(60))
    }

    async fn info(&self) -> Result<ProviderInfo> {
        let newer = [
            Capability::ReplacedWrites,
            Capability::Safeguards,
            Capability::Realms,
            Capability::Deltas,
        ];
        let mut info = ProviderInfo::new("memory", Mode::Direct)
            .with_limits(self.own.limits)
            .with_capabilities(Capability::STANDARD.into_iter().chain(newer));
        info.has_access_rules = self.data.lock().rules.is_some();
        Ok(info)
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

    fn rule_store(&self) -> Option<&dyn RuleStore> {
        Some(self)
    }
}

#[async_trait]
impl RuleStore for MemoryProvider {
    async fn rules(&self) -> Result<Schema> {
        RuleChange::decode(self.data.lock().rules.as_deref())
    }

    async fn set_rules(&self, schema: &Schema) -> Result<()> {
        let mut data = self.data.lock();
        let change = RuleChange::deliberate(data.rules.as_deref(), schema)?;
        data.change_rules(change, &self.own.schema);
        self.heads.all_moved();
        Ok(())
    }

    async fn reindex(&self, id: &WorkspaceId) -> Result<()> {
        let mut data = self.data.lock();
        let rules = self.rules.under(data.rules.as_deref())?;
        if let Some(workspace) = data.workspaces.get_mut(id) {
            workspace.reindex(&rules.schema, true);
        }
        Ok(())
    }
}

#[async_trait]
impl Compaction for MemoryProvider {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        let data = self.data.lock();
        let with_log = (data.workspaces.iter()).filter(|(_, workspace)| !workspace.head.is_zero());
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
