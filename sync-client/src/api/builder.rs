//! The options of a replica.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use synclane_core::{CallSender, Result, Schema, SystemClock, UserId, WallClock, WorkspaceId};

use super::replica::Replica;
use super::session::Session;
use crate::database::open::Setup;
#[cfg(feature = "encryption")]
use crate::model::encryption_key::EncryptionKey;
use crate::model::filter::Filter;
use crate::model::options::{Config, Durability, IN_MEMORY};
#[cfg(target_family = "wasm")]
use crate::platform::browser::Browser as Host;
use crate::platform::interface::Platform;
#[cfg(not(target_family = "wasm"))]
use crate::platform::native::Native as Host;
use crate::platform::simulated::Simulated;
use crate::platform::store::Store;

/// Opening.
impl Replica {
    /// Opens the replica of `workspace` at `path`, and creates it if it is missing.
    /// This touches no network.
    pub async fn open(path: impl Into<PathBuf>, workspace: impl Into<WorkspaceId>) -> Result<Self> {
        Self::builder(path).with_workspace(workspace).open().await
    }

    /// Opens a new replica that lives in memory until it is dropped, such as for a unit test.
    pub async fn open_in_memory(workspace: impl Into<WorkspaceId>) -> Result<Self> {
        Self::open(IN_MEMORY, workspace).await
    }

    /// Opens a replica with options, such as a schema. The path `:memory:` stands for a new one in memory.
    pub fn builder(path: impl Into<PathBuf>) -> ReplicaBuilder {
        ReplicaBuilder::new(path.into())
    }

    /// Encrypts a replica anew, under `new`. No process may have it open. If this is
    /// interrupted, the file is whole under one of the two keys.
    #[cfg(feature = "encryption")]
    pub async fn change_key(
        path: impl Into<PathBuf>,
        old: EncryptionKey,
        new: EncryptionKey,
    ) -> Result<()> {
        let ReplicaBuilder {
            config, platform, ..
        } = Self::builder(path).with_key(old);
        let context = format!("cannot change the key of {}", config.path.display());
        let changing = platform.run(move || crate::database::open::change_key(config, new));
        changing.await.map_err(|error| error.context(context))
    }
}

/// Opens a [`Replica`] with options. The workspace, schema, filter and user are
/// kept in the file, and stay as they are when they are not given.
#[must_use]
pub struct ReplicaBuilder {
    config: Config,
    setup: Setup,
    platform: Arc<dyn Platform>,
}

impl ReplicaBuilder {
    fn new(path: PathBuf) -> Self {
        let platform = Arc::new(Host::default());
        let source = Arc::clone(&platform);
        Self {
            config: Config {
                is_exclusive: path.as_os_str() == IN_MEMORY || platform.is_exclusive(),
                path,
                durability: Durability::default(),
                max_size: None,
                outbox_limit: 5_000_000,
                max_attempts: 20,
                history: Duration::from_secs(7 * 24 * 60 * 60),
                debounce: Duration::ZERO,
                call_timeout: Duration::from_secs(120),
                heals: true,
                call_sender: None,
                clock: Arc::new(SystemClock),
                random: Arc::new(move || source.random()),
                #[cfg(feature = "encryption")]
                key: None,
            },
            setup: Setup::default(),
            platform,
        }
    }

    /// Creates the file for this workspace if it is missing, and refuses the file of
    /// another. Without a workspace, the file must exist.
    pub fn with_workspace(mut self, workspace: impl Into<WorkspaceId>) -> Self {
        self.setup.workspace = Some(workspace.into());
        self
    }

    /// Sets the schema, and builds its indexes. Queued writes are sent as they were written.
    pub fn with_schema(mut self, schema: Schema) -> Self {
        self.setup.schema = Some(schema);
        self
    }

    /// Holds only a part of the workspace. See [`Replica::set_filter`].
    pub fn with_filter(mut self, filter: Filter) -> Self {
        self.setup.filter = Some(filter);
        self
    }

    /// Says whose replica this is, and refuses someone else's. Otherwise it belongs
    /// to the first user who syncs it. Its writes are never sent as another user.
    pub fn with_user(mut self, user: impl Into<UserId>) -> Self {
        self.setup.user = Some(user.into());
        self
    }

    /// Sets what a local write survives.
    pub fn with_durability(mut self, durability: Durability) -> Self {
        self.config.durability = durability;
        self
    }

    /// Keeps the file under this many bytes. Past that, it is as if the disk were full.
    pub fn with_max_size(mut self, bytes: u64) -> Self {
        self.config.max_size = Some(bytes);
        self
    }

    /// Sets how many open entries the outbox takes before it refuses writes as
    /// [`OutboxFull`](synclane_core::ErrorKind::OutboxFull). Five million by default.
    pub fn with_outbox_limit(mut self, entries: u64) -> Self {
        self.config.outbox_limit = entries;
        self
    }

    /// Sets how often the server may err on an entry before it fails. The default of
    /// 20 takes three to five hours. Being offline uses up no attempts.
    pub fn with_max_attempts(mut self, attempts: u32) -> Self {
        self.config.max_attempts = attempts.max(1);
        self
    }

    /// Sets how long settled entries are kept, and so how far back a restored server
    /// gets this device's writes again. Seven days by default.
    pub fn with_history(mut self, history: Duration) -> Self {
        self.config.history = history;
        self
    }

    /// Has background sync wait for a lull of this length before it sends, so that
    /// typing becomes one request; but for no more than ten times as long.
    pub fn with_debounce(mut self, lull: Duration) -> Self {
        self.config.debounce = lull;
        self
    }

    /// Sets when a call to the provider or the API counts as hung. Two minutes by default.
    pub fn with_call_timeout(mut self, timeout: Duration) -> Self {
        self.config.call_timeout = timeout;
        self
    }

    /// Says whether to send the confirmed writes in the history again when the server
    /// turns out to have been restored from a backup. They are by default.
    pub fn with_healing(mut self, heals: bool) -> Self {
        self.config.heals = heals;
        self
    }

    /// Sets what delivers queued [calls](Replica::call). They wait while the process
    /// that leads has none.
    pub fn with_call_sender(mut self, sender: impl CallSender + 'static) -> Self {
        self.config.call_sender = Some(Arc::new(sender));
        self
    }

    /// Tells the time by `clock`.
    pub fn with_clock(mut self, clock: Arc<dyn WallClock>) -> Self {
        self.config.clock = clock;
        self
    }

    /// Encrypts the file, outbox included, with SQLCipher.
    #[cfg(feature = "encryption")]
    pub fn with_key(mut self, key: EncryptionKey) -> Self {
        self.config.key = Some(key);
        self
    }

    /// For the simulator only. Ids come from `seed`, which must never be used twice,
    /// SQLite blocks the calling task, and other processes go unnoticed.
    #[doc(hidden)]
    pub fn simulated(mut self, seed: u64) -> Self {
        let platform = Arc::new(Simulated::new(seed));
        self.platform = platform.clone();
        self.config.random = Arc::new(move || platform.random());
        self
    }

    /// Opens the replica. This touches no network.
    pub async fn open(self) -> Result<Replica> {
        self.setup.check()?;
        let path = self.config.path.clone();
        let store = Store::open(self.config, self.setup, self.platform).await;
        Ok(Replica(Session::new(
            store.map_err(|error| error.context(path.display()))?,
        )))
    }
}

impl fmt::Debug for ReplicaBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplicaBuilder")
            .field("path", &self.config.path)
            .field("workspace", &self.setup.workspace)
            .finish_non_exhaustive()
    }
}
