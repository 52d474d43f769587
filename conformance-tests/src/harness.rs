use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use synclane_core::{Capability, Role, Schema, SyncProvider, Table};
use tokio::sync::OnceCell;

use crate::backend::{Backend, HarnessResult, ProviderOnly};
use crate::cases::{self, Case, Run};
use crate::report::{CaseReport, Outcome, Report};
use crate::session::{CaseContext, Session};
use crate::settings::Settings;
use crate::verdict::{Stop, Verdict, failed, panicked, skip_if};

type Start = dyn Fn(Schema) -> BoxFuture<'static, HarnessResult<Box<dyn Backend>>> + Send + Sync;

/// How the suite gets a provider, and how hard it works it.
#[derive(Clone)]
pub struct Harness {
    pub(crate) start: Arc<Start>,
    pub(crate) settings: Settings,
    filter: String,
    /// The only table names that the server allows; empty if it allows the suite's own.
    tables: Vec<String>,
    /// Why the backend cannot run the cases of realms, if so, once that has been found out.
    lacks_for_realms: Arc<OnceCell<Option<String>>>,
}

impl Harness {
    /// Makes a provider for each case, which must enforce the schema that it is handed.
    pub fn new<F, P>(open: impl Fn(Schema) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = HarnessResult<P>> + Send + 'static,
        P: SyncProvider + 'static,
    {
        Self::from_backend(move |schema| {
            open(schema).map(|provider| Ok(ProviderOnly(Arc::new(provider?))))
        })
    }

    /// Makes a [`Backend`] for each case, which must enforce the schema that it is handed.
    pub fn from_backend<F, B>(start: impl Fn(Schema) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = HarnessResult<B>> + Send + 'static,
        B: Backend + 'static,
    {
        let boxed = |backend: B| Box::new(backend) as Box<dyn Backend>;
        Self {
            start: Arc::new(move |schema| start(schema).map(move |made| made.map(boxed)).boxed()),
            settings: Settings {
                small: false,
                timeout: Duration::from_secs(180),
                seed: None,
                keeps_own_retention: false,
                runs_write_checks: true,
                was_running: false,
            },
            filter: String::new(),
            tables: Vec::new(),
            lacks_for_realms: Arc::default(),
        }
    }

    /// Runs all cases on one provider that someone else set up, such as a client
    /// of a remote server. It is not disposed of, and the suite's workspaces, whose
    /// names start with `conformance-`, stay behind.
    ///
    /// The server must have no schema or the suite's. Cases that need the schema
    /// are skipped if it has none, and [its own retention](Self::with_own_retention)
    /// is respected. The cases of P17 to P19 are skipped, because they set access rules.
    pub fn from_running(provider: impl SyncProvider + 'static) -> Self {
        let provider = Arc::new(provider);
        let mut harness = Self::new(move |_| std::future::ready(Ok(provider.clone())));
        harness.settings.was_running = true;
        harness.with_own_retention()
    }

    /// Keeps each case to about a hundred operations and a few megabytes. Cases
    /// that cannot do with that are skipped.
    #[must_use]
    pub fn with_small_workloads(mut self) -> Self {
        self.settings.small = true;
        self
    }

    /// Sets how long a case may take, and how long its backend may take to start
    /// and to stop. Three minutes by default.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        // A deadline must stay within what an instant can hold.
        self.settings.timeout = timeout.min(Duration::from_secs(u32::MAX.into()));
        self
    }

    /// Says that the backend may refuse to compact young changes. Cases that need
    /// that are then skipped, and otherwise fail.
    #[must_use]
    pub fn with_own_retention(mut self) -> Self {
        self.settings.keeps_own_retention = true;
        self
    }

    /// Says that the backend cannot run a [write check](Table::with_write_check), because it
    /// judges writes outside this process. The case that needs one is then skipped.
    #[must_use]
    pub fn without_write_checks(mut self) -> Self {
        self.settings.runs_write_checks = false;
        self
    }

    /// Skips the cases of P17 to P19, and simulations with realms. They store access rules, which
    /// hold for all workspaces, so they cannot run on a database that outlives its case.
    #[must_use]
    pub fn without_access_rules(mut self) -> Self {
        let reason = "the server's data is shared, so no case may store access rules";
        self.lacks_for_realms = Arc::new(OnceCell::from(Some(reason.to_owned())));
        self
    }

    /// Whether nothing is known that keeps a run from storing access rules on the backend.
    #[cfg(feature = "simulation")]
    pub(crate) fn may_store_access_rules(&self) -> bool {
        let is_ruled_out = matches!(self.lacks_for_realms.get(), Some(Some(_)));
        !is_ruled_out && !self.settings.was_running && self.tables.is_empty()
    }

    /// Fixes the seed of the random cases. By default it is that of the environment
    /// variable `SYNCLANE_SEED`, or else random.
    #[must_use]
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.settings.seed = Some(seed);
        self
    }

    /// Says that the server allows only these table names, which the cases then use in place
    /// of their own. They need up to three, and most need only the first. Cases that need
    /// more names than are given, or the suite's schema, are skipped.
    #[must_use]
    pub fn with_tables(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.tables.clear();
        for name in names.into_iter().map(Into::into) {
            if !self.tables.contains(&name) {
                self.tables.push(name);
            }
        }
        self
    }

    /// Leaves out the cases whose name does not contain `filter`.
    #[must_use]
    pub fn with_filter(mut self, filter: impl Into<String>) -> Self {
        self.filter = filter.into();
        self
    }

    /// Runs the cases, one after the other.
    pub async fn run(&self) -> Report {
        self.run_with_progress(|_| {}).await
    }

    /// Like [`run`](Self::run), and tells `progress` of each case as it ends.
    pub async fn run_with_progress(&self, mut progress: impl FnMut(&CaseReport)) -> Report {
        let mut cases = Vec::new();
        for case in self.cases() {
            let report = self.run_case(&case).await;
            progress(&report);
            cases.push(report);
        }
        Report { cases }
    }

    pub(crate) fn cases(&self) -> Vec<Case> {
        cases::all()
            .filter(|case| case.name.contains(&self.filter))
            .collect()
    }

    pub(crate) async fn run_case(&self, case: &Case) -> CaseReport {
        let outcome = match self.attempt(case).await {
            Ok(()) => Outcome::Passed,
            Err(Stop::Skipped(reason)) => Outcome::Skipped { reason },
            Err(Stop::Failed(failure)) => Outcome::Failed(*failure),
        };
        CaseReport {
            name: case.name.clone(),
            guarantee: case.guarantee,
            outcome,
        }
    }

    async fn attempt(&self, case: &Case) -> Verdict {
        let capability = case.guarantee.capability;
        let schema = match capability {
            Some(Capability::Realms) => self.schema_with_realms().await?,
            _ => self.schema(),
        };
        self.on_new_backend(schema, capability, case.run).await
    }

    async fn on_new_backend(
        &self,
        schema: Schema,
        capability: Option<Capability>,
        run: Run,
    ) -> Verdict {
        let start = async { Ok((self.start)(schema).await?) };
        let backend = self.with_deadline("the backend starts", start).await?;
        let context = Arc::new(CaseContext::new(backend, self.settings, &self.tables));
        let run = async {
            let session = Session::open(context.clone()).await?;
            if let Some(capability) = capability {
                session.require(capability)?;
            }
            run(session).await
        };
        let verdict = self.with_deadline("the case ends", run).await;
        let verdict = context.require_enough_tables().and(verdict);
        let verdict = verdict.map_err(|stop| context.transcript.explain(stop));
        let stopped = self
            .with_deadline("the backend stops", context.close())
            .await;
        match verdict {
            Err(Stop::Failed(_)) => verdict,
            _ => stopped.and(verdict),
        }
    }

    /// The schema that a new backend is handed.
    fn schema(&self) -> Schema {
        let add = |schema: Schema, name| schema.with_table(name, Table::new());
        match self.tables.is_empty() {
            true => crate::schema::schema(),
            false => self.tables.iter().fold(Schema::new(), add),
        }
    }

    /// The schema for the cases of realms, or the reason to skip them.
    ///
    /// A backend that cannot run those may refuse to start with access rules. So it is asked
    /// first, once, under the usual schema.
    async fn schema_with_realms(&self) -> Verdict<Schema> {
        let ask = || async {
            let has_users: Run =
                |s| Box::pin(async move { s.for_user("ada", Role::Editor).await.map(drop) });
            match self
                .on_new_backend(self.schema(), Some(Capability::Realms), has_users)
                .await
            {
                Ok(()) => Ok(None),
                Err(Stop::Skipped(reason)) => Ok(Some(reason)),
                Err(failure) => Err(failure),
            }
        };
        if let Some(reason) = self.lacks_for_realms.get_or_try_init(ask).await? {
            return Err(Stop::Skipped(reason.clone()));
        }
        skip_if(
            !self.tables.is_empty(),
            "the server allows only certain table names",
        )?;
        skip_if(
            self.settings.was_running,
            "the server was not started with the suite's access rules",
        )?;
        Ok(match self.settings.runs_write_checks {
            true => crate::schema::with_write_check(),
            false => crate::schema::with_realms(),
        })
    }

    /// Turns a hang or a panic into a failure, so that the other cases still run.
    async fn with_deadline<T>(
        &self,
        check: &str,
        work: impl Future<Output = Verdict<T>>,
    ) -> Verdict<T> {
        let limit = self.settings.timeout;
        match tokio::time::timeout(limit, AssertUnwindSafe(work).catch_unwind()).await {
            Ok(Ok(verdict)) => verdict,
            Ok(Err(panic)) => Err(panicked(check, &*panic)),
            Err(_) => Err(failed(
                check,
                format!("an end within {limit:?}"),
                "a time-out",
            )),
        }
    }
}

impl fmt::Debug for Harness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Harness")
            .field("settings", &self.settings)
            .field("filter", &self.filter)
            .field("tables", &self.tables)
            .finish_non_exhaustive()
    }
}
