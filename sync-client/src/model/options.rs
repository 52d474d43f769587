//! The options of a replica, and of single writes.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use synclane_core::{CallSender, ConflictPolicy, ProjectId, WallClock};

use super::entry::EntryId;

/// What a local write survives once it has returned. The file stays whole either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// A crash or a kill of the process. A power cut can undo the latest writes.
    #[default]
    Process,
    /// A power cut too: each write waits for the disk.
    Power,
}

/// The path that stands for a replica in memory.
pub(crate) const IN_MEMORY: &str = ":memory:";

/// Gives random bits.
pub(crate) type Random = Arc<dyn Fn() -> u128 + Send + Sync>;

/// What holds for one opening of a replica. The builder's methods explain the fields.
pub(crate) struct Config {
    pub(crate) path: PathBuf,
    /// Whether the database allows only one connection, as in memory or in a browser.
    pub(crate) is_exclusive: bool,
    pub(crate) durability: Durability,
    pub(crate) max_size: Option<u64>,
    pub(crate) outbox_limit: u64,
    pub(crate) max_attempts: u32,
    pub(crate) history: Duration,
    pub(crate) debounce: Duration,
    pub(crate) call_timeout: Duration,
    pub(crate) heals: bool,
    pub(crate) call_sender: Option<Arc<dyn CallSender>>,
    pub(crate) clock: Arc<dyn WallClock>,
    pub(crate) random: Random,
    #[cfg(feature = "encryption")]
    pub(crate) key: Option<super::encryption_key::EncryptionKey>,
}

/// What the application can choose for a write or a call.
#[derive(Clone, Debug, Default)]
pub(crate) struct WriteOptions {
    pub(crate) policy: Option<ConflictPolicy>,
    pub(crate) priority: Option<i32>,
    pub(crate) project: Option<ProjectId>,
    pub(crate) after: Vec<EntryId>,
}
