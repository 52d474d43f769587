//! The options of a replica.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use synclane_core::{
    CallSender, ErrorKind, Limits, Result, Schema, SystemClock, UserId, WallClock, WorkspaceId,
};

use crate::records::{indexes, scan};
use crate::store::{Db, Fault, Store, Writer};
use crate::{Filter, Replica};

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

/// What holds for one opening of a replica.
pub(crate) struct Config {
    pub(crate) path: PathBuf,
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
    /// Set in a simulation.
    pub(crate) seed: Option<u64>,
    #[cfg(feature = "encryption")]
    pub(crate) key: Option<crate::EncryptionKey>,
}

/// Opens a [`Replica`] with options. The workspace, schema, filter and user are
/// kept in the file, and stay as they are when they are not given.
#[must_use]
pub struct ReplicaBuilder {
    config: Config,
    workspace: Option<WorkspaceId>,
    schema: Option<Schema>,
    filter: Option<Filter>,
    user: Option<UserId>,
}

impl ReplicaBuilder {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self {
            config: Config {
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
                seed: None,
                #[cfg(feature = "encryption")]
                key: None,
            },
            workspace: None,
            schema: None,
            filter: None,
            user: None,
        }
    }

    /// Creates the file for this workspace if it is missing, and refuses the file of
    /// another. Without a workspace, the file must exist.
    pub fn with_workspace(mut self, workspace: impl Into<WorkspaceId>) -> Self {
        self.workspace = Some(workspace.into());
        self
    }

    /// Sets the schema, and builds its indexes. Queued writes are sent as they were written.
    pub fn with_schema(mut self, schema: Schema) -> Self {
        self.schema = Some(schema);
        self
    }

    /// Holds only a part of the workspace. See [`Replica::set_filter`].
    pub fn with_filter(mut self, filter: Filter) -> Self {
        self.filter = Some(filter);
        self
    }

    /// Says whose replica this is, and refuses someone else's. Otherwise it belongs
    /// to the first user who syncs it. Its writes are never sent as another user.
    pub fn with_user(mut self, user: impl Into<UserId>) -> Self {
        self.user = Some(user.into());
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
    /// [`ErrorKind::OutboxFull`]. Five million by default.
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
    pub fn with_key(mut self, key: crate::EncryptionKey) -> Self {
        self.config.key = Some(key);
        self
    }

    #[cfg(feature = "encryption")]
    pub(crate) fn into_config(self) -> Config {
        self.config
    }

    /// For the simulator only. Ids come from `seed`, which must never be used twice,
    /// SQLite blocks the calling task, and other processes go unnoticed.
    #[doc(hidden)]
    pub fn simulated(mut self, seed: u64) -> Self {
        self.config.seed = Some(seed);
        self
    }

    /// Opens the replica. This touches no network.
    pub async fn open(self) -> Result<Replica> {
        let Self {
            config,
            workspace,
            schema,
            filter,
            user,
        } = self;
        workspace
            .iter()
            .try_for_each(|id| Limits::check_id("the workspace", id.as_str()))?;
        user.iter()
            .try_for_each(|id| Limits::check_id("the user", id.as_str()))?;
        schema.iter().try_for_each(Schema::check)?;
        filter.iter().try_for_each(Filter::check)?;

        let (path, has_schema) = (config.path.clone(), schema.is_some());
        let opening = Store::open(config, workspace.clone(), move |w| {
            let held = &w.progress().workspace;
            if let Some(wanted) = workspace.filter(|wanted| wanted != held) {
                let message = format!("the replica is of the workspace {held:?}, not {wanted:?}");
                return Err(Fault::new(ErrorKind::Invalid, message));
            }
            let is_stored = adopt_schema(w, schema)?
                && user
                    .as_ref()
                    .is_none_or(|user| w.progress().user.as_ref() == Some(user))
                && filter
                    .as_ref()
                    .is_none_or(|filter| w.progress().filter == *filter);
            // Opening takes no write lock if it can help it: another process may be stuck with it.
            if is_stored {
                return Ok(());
            }
            w.transact(|w| {
                user.iter()
                    .try_for_each(|user| w.progress_mut().claim_for(user))?;
                store_schema(w, has_schema)?;
                filter.map_or(Ok(()), |filter| scan::set_filter(w, filter))
            })
        });
        opening
            .await
            .map(Replica::new)
            .map_err(|error| error.context(path.display()))
    }
}

/// Uses `schema`, or else the stored one. Says whether the file has that one already.
fn adopt_schema(w: &mut Writer, schema: Option<Schema>) -> Db<bool> {
    let stored = w.progress().schema.as_deref();
    let (schema, is_stored) = match schema {
        Some(schema) => {
            let is_stored = stored == Some(&schema.to_toml()?);
            (schema, is_stored)
        }
        None => (
            stored
                .map(Schema::from_toml)
                .transpose()?
                .unwrap_or_default(),
            true,
        ),
    };
    w.schema = Arc::new(schema);
    Ok(is_stored)
}

fn store_schema(w: &mut Writer, is_given: bool) -> Db<()> {
    let text = Some(w.schema.to_toml()?);
    if is_given && w.progress().schema != text {
        w.progress_mut().schema = text;
        indexes::reconcile(&w.conn, &w.schema)?;
        crate::records::overlay::rebuild(w)?;
    }
    Ok(())
}

impl fmt::Debug for ReplicaBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplicaBuilder")
            .field("path", &self.config.path)
            .field("workspace", &self.workspace)
            .finish_non_exhaustive()
    }
}
