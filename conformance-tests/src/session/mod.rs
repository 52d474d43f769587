//! What a case holds: a connection to the provider, and a scope on it.

mod calls;
mod compaction;
mod context;
mod subscription;
mod transcript;
mod users;

use std::sync::Arc;

use synclane_core::{
    Authority, Capability, Limits, Membership, Mode, OpStatus, ProviderInfo, PullRequest, Scope,
    SyncProvider, Version, WorkspaceId,
};
use tokio::task::JoinSet;

pub(crate) use self::context::CaseContext;
pub(crate) use self::subscription::Subscription;
use crate::ops::put;
use crate::verdict::{Stop, Verdict, failed, panicked, skip_if};

/// A connection to the provider under test, and a fresh workspace on it. Each case gets one.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) context: Arc<CaseContext>,
    pub(crate) provider: Arc<dyn SyncProvider>,
    pub(crate) info: Arc<ProviderInfo>,
    pub(crate) scope: Scope,
    /// The server has only the base protocol: it states no limits, tells no
    /// statuses apart, and may log writes that lost.
    pub(crate) has_base_protocol_only: bool,
    /// What the requests of [this session's user](Self::for_user) claim.
    pub(crate) authority: Authority,
}

impl Session {
    pub(crate) async fn open(context: Arc<CaseContext>) -> Verdict<Self> {
        Self::connect(context, fresh_scope()).await
    }

    async fn connect(context: Arc<CaseContext>, scope: Scope) -> Verdict<Self> {
        let provider = context.backend.connect().await?;
        Self::on(provider, context, scope).await
    }

    async fn on(
        provider: Arc<dyn SyncProvider>,
        context: Arc<CaseContext>,
        scope: Scope,
    ) -> Verdict<Self> {
        let provider = context.register(provider);
        let info = Arc::new(provider.info().await?);
        let first = PullRequest::new(scope.clone(), Version::ZERO);
        let has_base_protocol_only =
            info.capabilities.iter().count() == 0 && provider.pull(first).await?.head.is_none();
        Ok(Self {
            context,
            provider,
            info,
            scope,
            has_base_protocol_only,
            authority: Authority::Server,
        })
    }

    pub(crate) fn limits(&self) -> Limits {
        self.info.limits
    }

    /// Chooses the size of a workload, by whether the harness asks for small ones.
    pub(crate) fn workload(&self, full: usize, small: usize) -> usize {
        if self.context.settings.small {
            small
        } else {
            full
        }
    }

    pub(crate) fn other_workspace(&self) -> Self {
        Self {
            scope: fresh_scope(),
            ..self.clone()
        }
    }

    pub(crate) fn in_project(&self, project: &str) -> Self {
        Self {
            scope: self.scope.clone().with_project(project),
            ..self.clone()
        }
    }

    pub(crate) async fn second_connection(&self) -> Verdict<Self> {
        let provider = self.context.backend.second_connection().await?;
        Ok(Self {
            provider: self.context.register(provider),
            ..self.clone()
        })
    }

    /// Restarts the backend. No other session of the case may be left.
    pub(crate) async fn restart(self) -> Verdict<Self> {
        let (context, scope) = self.disconnect();
        context.transcript.note("restart");
        // Disposing would give the provider a chance to flush, which a crash does not.
        context.open.lock().clear();
        context.backend.restart().await?;
        Self::connect(context, scope).await
    }

    pub(crate) async fn backup(&self) -> Verdict {
        self.context.transcript.note("back up");
        Ok(self.context.backend.backup().await?)
    }

    /// Restores the backup. No other session of the case may be left.
    pub(crate) async fn restore(self) -> Verdict<Self> {
        let (context, scope) = self.disconnect();
        context.transcript.note("restore");
        context.dispose().await;
        context.backend.restore().await?;
        Self::connect(context, scope).await
    }

    fn disconnect(self) -> (Arc<CaseContext>, Scope) {
        (self.context, self.scope)
    }

    pub(crate) fn require(&self, capability: Capability) -> Verdict {
        skip_if(
            !self.info.has(capability),
            &format!("the provider does not declare `{capability}`"),
        )
    }

    /// Skips a case that acts as several users, unless the provider trusts its caller.
    pub(crate) fn require_any_user(&self) -> Verdict {
        skip_if(
            self.info.mode != Mode::Direct || self.info.user.is_some(),
            "the server decides who the user is",
        )
    }

    pub(crate) fn membership(&self) -> Verdict<&dyn Membership> {
        let missing = || Stop::Skipped("the provider keeps no members".into());
        self.provider.membership().ok_or_else(missing)
    }

    pub(crate) fn require_full_protocol(&self) -> Verdict {
        skip_if(
            self.has_base_protocol_only,
            "the server has only the base protocol",
        )
    }

    /// Skips a case that has to go past a limit, if that limit is too far off.
    pub(crate) fn require_room(&self, ops: usize, bytes: usize) -> Verdict {
        let too_large = ops > 50_000 || bytes > 64 << 20;
        skip_if(too_large, "the provider's limit is too large to reach")?;
        let too_large = self.context.settings.small && (ops > 150 || bytes > 2 << 20);
        skip_if(too_large, "the harness asks for small workloads")
    }

    /// A provider that was handed the schema is held to it. Another has the schema
    /// if it refuses a table that is not in it.
    pub(crate) async fn require_schema(&self) -> Verdict {
        skip_if(
            self.context.tables.is_some(),
            "the server allows only certain table names",
        )?;
        if !self.context.settings.was_running {
            return Ok(());
        }
        let probe = self
            .other_workspace()
            .send(put("not_in_the_schema/k", "{}"))
            .await?;
        skip_if(
            probe.status != OpStatus::Rejected,
            "the server does not enforce the suite's schema",
        )
    }
}

fn fresh_scope() -> Scope {
    Scope::new(format!("conformance-{}", WorkspaceId::random()))
}

/// Runs `tasks` in parallel and gives their results in order. Dropping this ends them.
pub(crate) async fn in_parallel<T: Send + 'static>(
    tasks: impl IntoIterator<Item = impl Future<Output = Verdict<T>> + Send + 'static>,
) -> Verdict<Vec<T>> {
    let mut running = JoinSet::new();
    for (index, task) in tasks.into_iter().enumerate() {
        running.spawn(async move { task.await.map(|value| (index, value)) });
    }
    let mut done = Vec::new();
    while let Some(joined) = running.join_next().await {
        done.push(joined.map_err(|error| match error.try_into_panic() {
            Ok(panic) => panicked("a concurrent call ends", &*panic),
            Err(error) => failed("a concurrent call ends", "an answer", error),
        })??);
    }
    done.sort_by_key(|(index, _)| *index);
    Ok(done.into_iter().map(|(_, value)| value).collect())
}
