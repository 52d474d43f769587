//! What a case holds: a connection to the provider, and a scope on it.

mod calls;
mod compaction;
mod feed;
mod transcript;

use std::sync::Arc;

use parking_lot::Mutex;
use synclane_core::{
    Capability, Limits, Membership, Mode, OpStatus, ProviderInfo, PullRequest, Scope, SyncProvider,
    Version, WorkspaceId,
};
use tokio::task::JoinSet;

use self::transcript::Transcript;
use crate::Backend;
use crate::harness::Settings;
use crate::ops::put;
use crate::tables::{Renamed, TableNames};
use crate::verdict::{Stop, Verdict, failed, panicked, skip_if};

/// What the sessions of one case share.
pub(crate) struct Bench {
    pub(crate) settings: Settings,
    pub(crate) transcript: Transcript,
    backend: Box<dyn Backend>,
    /// The server's table names, if it does not allow the suite's.
    tables: Option<Arc<TableNames>>,
    /// The providers that are yet to be disposed of.
    open: Mutex<Vec<Arc<dyn SyncProvider>>>,
}

impl Bench {
    pub(crate) fn new(backend: Box<dyn Backend>, settings: Settings, tables: &[String]) -> Self {
        Self {
            settings,
            transcript: Transcript::default(),
            backend,
            tables: (!tables.is_empty()).then(|| Arc::new(TableNames::new(tables.to_vec()))),
            open: Mutex::default(),
        }
    }

    /// Skips a case that has failed only for want of a table name.
    pub(crate) fn require_enough_tables(&self) -> Verdict {
        let ran_out = self.tables.as_ref().is_some_and(|names| names.ran_out());
        skip_if(ran_out, "the case needs more table names than were given")
    }

    /// Notes a provider to dispose of, and gives it as the cases are to use it.
    fn register(&self, provider: Arc<dyn SyncProvider>) -> Arc<dyn SyncProvider> {
        self.open.lock().push(provider.clone());
        match self.tables.clone() {
            Some(names) => Arc::new(Renamed { provider, names }),
            None => provider,
        }
    }

    pub(crate) async fn close(&self) -> Verdict {
        self.dispose().await;
        Ok(self.backend.stop().await?)
    }

    async fn dispose(&self) {
        let open = std::mem::take(&mut *self.open.lock());
        if !self.settings.was_running {
            for provider in open {
                provider.dispose().await;
            }
        }
    }
}

#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) bench: Arc<Bench>,
    pub(crate) provider: Arc<dyn SyncProvider>,
    pub(crate) info: Arc<ProviderInfo>,
    pub(crate) scope: Scope,
    /// The server has only the base protocol: it states no limits, tells no
    /// statuses apart, and may log writes that lost.
    pub(crate) is_base: bool,
}

impl Session {
    pub(crate) async fn open(bench: Arc<Bench>) -> Verdict<Self> {
        Self::connect(bench, fresh_scope()).await
    }

    async fn connect(bench: Arc<Bench>, scope: Scope) -> Verdict<Self> {
        let provider = bench.register(bench.backend.connect().await?);
        let info = Arc::new(provider.info().await?);
        let first = PullRequest::new(scope.clone(), Version::ZERO);
        let is_base =
            info.capabilities.iter().count() == 0 && provider.pull(first).await?.head.is_none();
        Ok(Self {
            bench,
            provider,
            info,
            scope,
            is_base,
        })
    }

    pub(crate) fn limits(&self) -> Limits {
        self.info.limits
    }

    /// The size of a workload.
    pub(crate) fn sized(&self, full: usize, small: usize) -> usize {
        if self.bench.settings.small {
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
        let provider = self.bench.backend.second_connection().await?;
        Ok(Self {
            provider: self.bench.register(provider),
            ..self.clone()
        })
    }

    /// Restarts the backend. No other session of the case may be left.
    pub(crate) async fn restart(self) -> Verdict<Self> {
        let (bench, scope) = self.disconnect();
        bench.transcript.note("restart");
        // Disposing would give the provider a chance to flush, which a crash does not.
        bench.open.lock().clear();
        bench.backend.restart().await?;
        Self::connect(bench, scope).await
    }

    pub(crate) async fn backup(&self) -> Verdict {
        self.bench.transcript.note("back up");
        Ok(self.bench.backend.backup().await?)
    }

    /// Restores the backup. No other session of the case may be left.
    pub(crate) async fn restore(self) -> Verdict<Self> {
        let (bench, scope) = self.disconnect();
        bench.transcript.note("restore");
        bench.dispose().await;
        bench.backend.restore().await?;
        Self::connect(bench, scope).await
    }

    fn disconnect(self) -> (Arc<Bench>, Scope) {
        (self.bench, self.scope)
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
        skip_if(self.is_base, "the server has only the base protocol")
    }

    /// Skips a case that has to go past a limit, if that limit is too far off.
    pub(crate) fn require_room(&self, ops: usize, bytes: usize) -> Verdict {
        let too_large = ops > 50_000 || bytes > 64 << 20;
        skip_if(too_large, "the provider's limit is too large to reach")?;
        let too_large = self.bench.settings.small && (ops > 150 || bytes > 2 << 20);
        skip_if(too_large, "the harness asks for small workloads")
    }

    /// A provider that was handed the schema is held to it. Another has the schema
    /// if it refuses a table that is not in it.
    pub(crate) async fn require_schema(&self) -> Verdict {
        skip_if(
            self.bench.tables.is_some(),
            "the server allows only certain table names",
        )?;
        if !self.bench.settings.was_running {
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
