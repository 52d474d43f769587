//! Elects the one process that talks to the server, by a lock on a file beside the
//! replica. The system frees the lock when its holder dies, however it does.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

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
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(failed(cause).into()),
        }
    }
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
