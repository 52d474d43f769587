//! Elects the one process that talks to the server, by a lock on a file beside the
//! replica. The system frees the lock when its holder dies, however it does.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use synclane_core::{Error, ErrorKind};

use crate::store::Db;

/// Leadership, until it is dropped.
#[derive(Debug)]
pub(crate) struct Lease(File);

impl Lease {
    pub(crate) fn try_take(replica: &Path) -> Db<Option<Self>> {
        let file = File::options()
            .create(true)
            .append(true)
            .read(true)
            .open(lock_path(replica));
        let file = file.map_err(failed)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file)).inspect(Self::beat)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(failed(cause).into()),
        }
    }
}

impl Lease {
    /// Shows other processes that the leader is running, by touching the lock file.
    pub(crate) fn beat(&self) {
        if let Err(error) = self.0.set_modified(SystemTime::now()) {
            tracing::debug!(%error, "cannot touch the lock file");
        }
    }
}

/// How often a leader shows that it is running.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(500);

/// Whether a process leads, but has stopped running: suspended, or held in a debugger.
pub(crate) fn is_stalled(replica: &Path) -> bool {
    let touched = std::fs::metadata(lock_path(replica)).and_then(|file| file.modified());
    let silence = touched.ok().and_then(|time| time.elapsed().ok());
    silence.is_some_and(|silence| silence > HEARTBEAT * 6) && is_taken(replica)
}

pub(crate) fn stalled() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "the process that syncs this replica has stopped responding; resume it or end it",
    )
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Closing is not enough: a child process being spawned shares the file for a moment.
        let _ = self.0.unlock();
    }
}

/// Whether any process leads.
pub(crate) fn is_taken(replica: &Path) -> bool {
    let Ok(file) = File::open(lock_path(replica)) else {
        return false;
    };
    let probe = file.try_lock_shared();
    let _ = file.unlock();
    matches!(probe, Err(TryLockError::WouldBlock))
}

fn lock_path(replica: &Path) -> PathBuf {
    let mut path = replica.as_os_str().to_owned();
    path.push("-lock");
    path.into()
}

fn failed(cause: io::Error) -> Error {
    Error::new(
        ErrorKind::Storage,
        "cannot use the lock file beside the replica",
    )
    .with_source(cause)
}
