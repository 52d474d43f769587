//! The provider, which starts the background tasks and passes each call on.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use sqlx::{PgPool, PgTransaction};
use synclane_core::{
    Capability, Compaction, CursorReport, Gauge, Health, Limits, Membership, Mode, Page,
    PageStream, ProviderInfo, PullRequest, PushRequest, PushResponse, Result, RuleStore, Schema,
    Scope, SyncProvider, Version,
};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::backend::Backend;
use crate::error::timed_out;
use crate::push_queue::PushQueue;
use crate::writes::Writes;
use crate::{attached, devices, notifications, pull, rule_store};

/// How long starting, stopping and the health check wait for Postgres.
const SHORT_TIMEOUT: Duration = Duration::from_secs(5);

/// A provider with every capability that keeps its log in Postgres. Any number
/// of them, in any number of processes, can share one database.
///
/// Clones share their connections and background work, which ends with the last
/// clone or with [`dispose`](SyncProvider::dispose).
#[derive(Clone)]
pub struct PostgresProvider {
    backend: Arc<Backend>,
    pushes: Arc<PushQueue>,
    tasks: Arc<Mutex<JoinSet<()>>>,
    owns_pool: bool,
}

impl PostgresProvider {
    /// The pool, for the application's own queries and transactions.
    pub fn pool(&self) -> &PgPool {
        &self.backend.pool
    }

    /// Writes records as part of `transaction`: devices get them if and when it
    /// commits. Returns the workspace's version after them.
    ///
    /// If one write is refused, none is made, and the transaction stays usable.
    /// Other writers of the workspace wait until the transaction ends, so make
    /// this its last step.
    ///
    /// ```no_run
    /// use synclane_core::Scope;
    /// use synclane_postgres::{PostgresProvider, Writes, sqlx};
    ///
    /// # async fn example(provider: PostgresProvider) -> Result<(), Box<dyn std::error::Error>> {
    /// let mut tx = provider.pool().begin().await?;
    /// sqlx::query("UPDATE invoices SET paid = true WHERE id = 7").execute(&mut *tx).await?;
    /// let notice = r#"{"text":"Invoice 7 is paid"}"#.parse()?;
    /// let writes = Writes::new(Scope::new("acme")).put("notices", "invoice-7", notice);
    /// provider.write(&mut tx, writes).await?;
    /// tx.commit().await?;
    /// # Ok(()) }
    /// ```
    pub async fn write(
        &self,
        transaction: &mut PgTransaction<'_>,
        writes: Writes,
    ) -> Result<Version> {
        writes.store(&self.backend, transaction).await
    }

    pub(crate) async fn start(
        backend: Backend,
        schema: &Schema,
        owns_pool: bool,
        poll: Duration,
    ) -> Result<Self> {
        let backend = Arc::new(backend);
        let mut tasks = JoinSet::new();
        if rule_store::adopt(&backend, schema).await? {
            let (started, has_started) = oneshot::channel();
            tasks.spawn(attached::capture::run(backend.clone(), started));
            // Creating the replication slot waits for the application's open transactions, so
            // start-up may go on without it. No write is lost meanwhile, but the rows of one
            // SQL transaction may reach devices separately.
            let _ = timeout(SHORT_TIMEOUT, has_started).await;
        }
        tasks.spawn(notifications::send(backend.clone()));
        tasks.spawn(notifications::listen(backend.clone()));
        tasks.spawn(notifications::poll(backend.clone(), poll));
        Ok(Self {
            pushes: Arc::new(PushQueue::new(backend.clone())),
            tasks: Arc::new(Mutex::new(tasks)),
            backend,
            owns_pool,
        })
    }
}

#[async_trait]
impl SyncProvider for PostgresProvider {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.pushes.push(request).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        pull::page(&self.backend, &request).await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        self.backend.subscriptions.subscribe(self, request)
    }

    async fn info(&self) -> Result<ProviderInfo> {
        let newer = [
            Capability::ReplacedWrites,
            Capability::Safeguards,
            Capability::Realms,
            Capability::Deltas,
        ];
        let mut info = ProviderInfo::new("postgres", Mode::Direct)
            .with_limits(self.backend.limits)
            .with_capabilities(Capability::STANDARD.into_iter().chain(newer));
        // Devices call this at every sync, so it does not ask Postgres.
        info.has_access_rules = self
            .backend
            .rules
            .last_seen()
            .rules
            .schema
            .has_access_rules();
        Ok(info)
    }

    async fn head(&self, scope: &Scope) -> Result<Version> {
        Limits::check_scope(scope)?;
        let query = pull::head_query(&self.backend, &scope.workspace);
        let [found] = self.backend.run(query).await?;
        pull::head_in(&found)
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        devices::report(&self.backend, &report).await
    }

    async fn health(&self) -> Result<Health> {
        let backend = &self.backend;
        let mut health = Health::default();
        health.gauges = vec![
            Gauge::new(
                "postgres_connections",
                "Open connections in the pool.",
                backend.pool.size().into(),
            ),
            Gauge::new(
                "postgres_idle_connections",
                "Connections in the pool that are not in use.",
                backend.pool.num_idle() as f64,
            ),
            Gauge::new(
                "postgres_listening",
                "Whether notifications from other processes arrive.",
                backend.subscriptions.is_listening().into(),
            ),
        ];
        let capture = timeout(SHORT_TIMEOUT, attached::gauges(backend)).await;
        health.gauges.extend(capture.map_err(|_| timed_out())??);
        Ok(health)
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        Some(&*self.backend)
    }

    fn membership(&self) -> Option<&dyn Membership> {
        Some(&*self.backend)
    }

    fn rule_store(&self) -> Option<&dyn RuleStore> {
        Some(&*self.backend)
    }

    async fn dispose(&self) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        // A command that writes and exits at once must still notify, or other processes
        // would see its write only at their next poll.
        let _ = timeout(SHORT_TIMEOUT, notifications::send_now(&self.backend)).await;
        self.backend.subscriptions.close();
        if self.owns_pool {
            let _ = timeout(SHORT_TIMEOUT, self.backend.pool.close()).await;
        }
    }
}

impl fmt::Debug for PostgresProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresProvider")
            .field("postgres_schema", &self.backend.name)
            .finish_non_exhaustive()
    }
}
