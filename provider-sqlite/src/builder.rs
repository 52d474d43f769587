use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use synclane_core::storage::Rules;
use synclane_core::{Limits, Schema, SystemClock, WallClock};

/// The options of a [`SqliteProvider`](crate::SqliteProvider).
///
/// ```
/// use synclane_core::{Schema, Table};
/// use synclane_sqlite::SqliteProvider;
///
/// # #[tokio::main] async fn main() -> synclane_core::Result<()> {
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("server.db");
/// let provider = SqliteProvider::builder(path)
///     .with_schema(Schema::new().with_table("notes", Table::new()))
///     .with_max_bytes(10 << 30)
///     .open()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SqliteBuilder {
    pub(crate) path: PathBuf,
    pub(crate) rules: Rules,
    pub(crate) clock: Arc<dyn WallClock>,
    pub(crate) create: bool,
    pub(crate) readers: usize,
    pub(crate) cache_bytes: usize,
    pub(crate) max_bytes: Option<u64>,
    pub(crate) busy_timeout: Duration,
}

impl SqliteBuilder {
    pub(crate) fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            rules: Rules::default(),
            clock: Arc::new(SystemClock),
            create: true,
            readers: 4,
            cache_bytes: 64 << 20,
            max_bytes: None,
            busy_timeout: Duration::from_secs(30),
        }
    }

    /// Checks operations against `schema`. By default any table is allowed and no delete cascades.
    ///
    /// If its references differ from those that the file was last opened with,
    /// opening indexes the records anew. The same goes for its realms. Opening fails if its
    /// access rules may allow more than [those that are stored](synclane_core::RuleStore).
    pub fn with_schema(mut self, schema: Schema) -> Self {
        self.rules.schema = schema;
        self
    }

    /// Sets other limits than the default ones.
    pub fn with_limits(mut self, limits: Limits) -> Self {
        self.rules.limits = limits;
        self
    }

    /// Tells the time by `clock`.
    pub fn with_clock(mut self, clock: Arc<dyn WallClock>) -> Self {
        self.clock = clock;
        self
    }

    /// Says whether a missing file is created, as by default, or is
    /// [`NotFound`](synclane_core::ErrorKind::NotFound).
    pub fn with_create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Sets how many reads run at once, each on a thread and a connection of its
    /// own. Four by default, and at least one.
    pub fn with_readers(mut self, readers: usize) -> Self {
        self.readers = readers.max(1);
        self
    }

    /// Sets how large the writer's page cache may grow. 64 MiB by default.
    pub fn with_cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    /// Keeps the file from growing past `bytes`: a write that would take it
    /// further fails as on a full disk. The write-ahead log is not counted.
    pub fn with_max_bytes(mut self, bytes: u64) -> Self {
        self.max_bytes = Some(bytes);
        self
    }

    /// Sets how long a write waits for another process's. 30 seconds by default.
    pub fn with_busy_timeout(mut self, timeout: Duration) -> Self {
        self.busy_timeout = timeout;
        self
    }
}
