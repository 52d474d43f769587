use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use synclane_core::storage::{Heads, RulesInForce};
use synclane_core::{
    Capability, Compaction, CursorReport, Error, ErrorKind, Gauge, Health, Limits, Membership,
    Mode, Page, PageStream, ProviderInfo, PullRequest, PushRequest, PushResponse, Result,
    RuleStore, Scope, SyncProvider, Version,
};

use crate::error::DbResult;
use crate::store::{self, Store, Workspace};
use crate::threads::{Threads, blocking};
use crate::{SqliteBuilder, backup, file};

/// The writer notices every commit, so a subscription's own polling is only a safety net.
const POLL_INTERVAL: Duration = Duration::from_secs(60);

/// A provider with every capability, in one SQLite file.
///
/// What a push acknowledges is on disk. Concurrent pushes share a commit, reads
/// never wait for writes, and several processes may use the file at once.
///
/// Clones share their threads and connections. These end in the background when
/// the last clone is dropped; [`dispose`](SyncProvider::dispose) waits for that.
#[derive(Clone)]
pub struct SqliteProvider {
    pub(crate) options: Arc<SqliteBuilder>,
    pub(crate) rules: Arc<RulesInForce>,
    pub(crate) threads: Arc<Threads>,
    pub(crate) heads: Arc<Heads>,
}

impl SqliteProvider {
    /// Opens or creates the file at `path`, with no schema and the default options.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder(path).open().await
    }

    /// Starts to open the file at `path` with other options.
    pub fn builder(path: impl AsRef<Path>) -> SqliteBuilder {
        SqliteBuilder::new(path.as_ref())
    }

    /// The absolute path of the file.
    pub fn path(&self) -> &Path {
        &self.options.path
    }

    /// Copies the database, as of one moment, to a new file. Reads and writes go on.
    ///
    /// The copy appears whole and on disk, or not at all. A `destination` that
    /// exists is refused.
    pub async fn backup(&self, destination: impl AsRef<Path>) -> Result<()> {
        let (options, destination) = (self.options.clone(), destination.as_ref().to_owned());
        let context = format!("cannot back up to {}", destination.display());
        let copied = blocking(move || backup::copy(&options, &destination)).await;
        copied.map_err(|error| error.context(context))
    }

    fn start(options: SqliteBuilder) -> DbResult<Self> {
        let store = Store::new(file::open_writer(&options)?, &options.rules.schema)?;
        let readers = (0..options.readers).map(|_| file::open_reader(&options));
        let heads = Arc::<Heads>::default();
        let threads = Threads::start(store, readers.collect::<DbResult<_>>()?, heads.clone())?;
        Ok(Self {
            rules: Arc::new(RulesInForce::new(options.rules.clone())),
            options: Arc::new(options),
            threads: Arc::new(threads),
            heads,
        })
    }
}

impl SqliteBuilder {
    /// Opens the file, creating it or upgrading its format as needed.
    ///
    /// A file that is no Synclane backend is refused as [`Invalid`](ErrorKind::Invalid),
    /// and one of a newer format as [`Unsupported`](ErrorKind::Unsupported).
    /// Neither is changed.
    pub async fn open(mut self) -> Result<SqliteProvider> {
        self.rules.schema.check()?;
        if self.path == Path::new(":memory:") {
            let message = "the SQLite provider needs a file; `MemoryProvider` keeps data in memory";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        // An absolute path is never taken for a URI, and outlasts a change of directory.
        self.path = std::path::absolute(&self.path).map_err(|cause| {
            Error::new(ErrorKind::Invalid, "the path of the database is not valid")
                .with_source(cause)
        })?;
        let context = format!("cannot open {}", self.path.display());
        let opened = blocking(move || SqliteProvider::start(self)).await;
        opened.map_err(|error| error.context(context))
    }
}

impl fmt::Debug for SqliteProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteProvider")
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}

#[async_trait]
impl SyncProvider for SqliteProvider {
    #[tracing::instrument(level = "debug", skip_all, fields(ops = request.ops.len()))]
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        // Check the batch here, so that a bad one neither waits in the queue nor fails a shared commit.
        self.options.rules.limits.check_batch(&request)?;
        let (rules, clock, rows) = (
            self.rules.clone(),
            self.options.clock.clone(),
            request.ops.len(),
        );
        let push = move |store: &mut Store| store.push(&rules, &request, clock.now());
        self.threads.write(rows, push).await
    }

    #[tracing::instrument(level = "debug", skip_all, fields(cursor = %request.cursor))]
    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let rules = self.rules.clone();
        let pull = move |db: &_| store::pull(db, &request, &rules);
        self.threads.read(pull).await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        self.heads.follow(self, request, POLL_INTERVAL)
    }

    async fn info(&self) -> Result<ProviderInfo> {
        let newer = [
            Capability::ReplacedWrites,
            Capability::Safeguards,
            Capability::Realms,
            Capability::Deltas,
        ];
        let mut info = ProviderInfo::new("sqlite", Mode::Direct)
            .with_limits(self.options.rules.limits)
            .with_capabilities(Capability::STANDARD.into_iter().chain(newer));
        // Pushes and pulls report it if the file cannot be read.
        let stored = self.threads.read(store::rules::stored).await;
        info.has_access_rules =
            matches!(stored, Ok(Some(_))) || self.options.rules.schema.has_access_rules();
        Ok(info)
    }

    async fn head(&self, scope: &Scope) -> Result<Version> {
        Limits::check_scope(scope)?;
        let name = scope.workspace.clone();
        let head = move |db: &_| Ok(Workspace::load(db, &name)?.head());
        self.threads.read(head).await
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        Limits::check_report(&report)?;
        let clock = self.options.clock.clone();
        let note = move |store: &mut Store| store::devices::report(&store.db, &report, clock.now());
        self.threads.write(1, note).await?
    }

    async fn health(&self) -> Result<Health> {
        // Trying again lets a server recover that gets no writes while it is unhealthy.
        if self.threads.is_failing() {
            let touch = |store: &mut Store| file::touch(&store.db);
            self.threads.write(1, touch).await?;
        }
        let (path, queued) = (self.path().to_owned(), self.threads.queued_writes());
        let measure = move |_: &_| {
            let bytes = std::fs::metadata(&path)
                .map_err(|cause| crate::error::system("the database file is gone", cause))?;
            let wal = std::fs::metadata(file::wal_path(&path));
            Ok((bytes.len(), wal.map_or(0, |wal| wal.len())))
        };
        let (bytes, wal_bytes) = self.threads.read(measure).await?;
        let mut health = Health::default();
        health.gauges = vec![
            Gauge::new(
                "sqlite_file_bytes",
                "Size of the database file.",
                bytes as f64,
            ),
            Gauge::new(
                "sqlite_wal_bytes",
                "Size of the write-ahead log.",
                wal_bytes as f64,
            ),
            Gauge::new(
                "sqlite_queued_writes",
                "Writes that wait their turn.",
                queued as f64,
            ),
        ];
        Ok(health)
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

    /// Finishes the calls that were made, closes the file, and ends subscriptions.
    /// Later calls, on any clone, fail as [`Closed`](ErrorKind::Closed).
    async fn dispose(&self) {
        self.threads.stop().await;
    }
}
