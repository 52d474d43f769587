//! The remote that a replica syncs with, and the lock that keeps it from changing under a sync.
//!
//! A command reads the remote's URL once, when it starts. If `init` changed the URL after
//! that, the command would go on sending writes to the old remote. So every command that uses
//! the remote holds a shared lock on a file beside the replica, and `init` changes the URL
//! only with the exclusive lock. The system frees a lock when its process ends.

use std::fs::{File, TryLockError};
use std::io;
use std::sync::Arc;

use synclane::{Connection, Error, ErrorKind, ProviderUrl, Replica, Result, SyncProvider};

use super::Db;
use crate::credentials::{self, Credentials};
use crate::exit::{CommandError, HintFor, invalid};

/// The name of the replica's setting that holds the URL of its remote.
pub(super) const SETTING: &str = "remote";

/// A replica's remote. `init` cannot change it until this is dropped.
pub(super) struct Remote {
    url: String,
    _lock: File,
}

impl Remote {
    /// Reads the remote that `init` has stored.
    pub(super) async fn of(db: &Db, replica: &Replica) -> Result<Self, CommandError> {
        let lock = lock_file(replica)?;
        lock.lock_shared().map_err(lock_failed)?;
        let url = replica.setting(SETTING).await?;
        let url = (url.ok_or_else(|| invalid("the replica has no remote")))
            .hint_for(ErrorKind::Invalid, db.how_to_init())?;
        Ok(Self { url, _lock: lock })
    }

    /// Opens the provider. A missing SQLite file is created only for a replica that has never
    /// synced, or if `may_be_new` says that the user expects a new server.
    pub(super) async fn open(
        &self,
        replica: &Replica,
        credentials: &Credentials,
        may_be_new: bool,
    ) -> Result<Arc<dyn SyncProvider>, CommandError> {
        let create = may_be_new || replica.status().await?.cursor.is_zero();
        let mut builder = credentials.provider(&self.url)?.with_create(create);
        // Convex accepts a schema only from a caller that has the server's key.
        let is_convex = self.url.parse::<ProviderUrl>()?.provider_id() == "convex";
        if !is_convex || credentials::convex_key()?.is_some() {
            builder = builder.with_schema(replica.schema().clone());
        }
        let hint = "put the remote's file back, name another with `synclane init`, or make it \
                    anew from this replica with `synclane sync --refill-server`";
        builder.open().await.hint_for(ErrorKind::NotFound, hint)
    }
}

/// Takes the lock that is needed to replace the replica's remote. It fails if any process
/// is syncing the replica.
pub(super) async fn lock_for_change(replica: &Replica) -> Result<File, CommandError> {
    let lock = lock_file(replica)?;
    let is_in_use = match lock.try_lock() {
        // An application that syncs the replica does not take this lock, but shows in the status.
        Ok(()) => replica.status().await?.connection != Connection::Disconnected,
        Err(TryLockError::WouldBlock) => true,
        Err(TryLockError::Error(cause)) => return Err(lock_failed(cause).into()),
    };
    if is_in_use {
        let message = "another process is syncing this replica, and would go on sending \
                       writes to the old remote; nothing was changed";
        let hint = "stop that process, such as `synclane sync --follow`, and run this again";
        return Err(invalid(message)).hint_for(ErrorKind::Invalid, hint);
    }
    Ok(lock)
}

fn lock_file(replica: &Replica) -> Result<File> {
    let mut path = replica.path().as_os_str().to_owned();
    path.push("-remote-lock");
    let mut options = File::options();
    let opened = options.create(true).append(true).read(true).open(path);
    opened.map_err(lock_failed)
}

fn lock_failed(cause: io::Error) -> Error {
    let message = "cannot use the lock file beside the replica";
    Error::new(ErrorKind::Storage, message).with_source(cause)
}
