//! Elects the one process that talks to the server, by a lock on a file beside the replica.
//!
//! The system frees the lock when its holder dies, however it does. A holder that is only
//! suspended keeps it, so the leader also touches the file twice a second to show that it runs.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use synclane_core::{Error, ErrorKind, Result};

use super::interface::{Leader, LeaderLock, Lease, Platform};
use super::tasks::Task;

const HEARTBEAT: Duration = Duration::from_millis(500);
const STALLED_AFTER: Duration = Duration::from_secs(3);

pub(super) struct LockFile {
    path: PathBuf,
    platform: Arc<dyn Platform>,
}

struct Held {
    file: Arc<File>,
    _heartbeat: Task<()>,
}

impl Drop for Held {
    fn drop(&mut self) {
        // Closing is not enough: a child process being spawned shares the file for a moment.
        let _ = self.file.unlock();
    }
}

impl LockFile {
    pub(super) fn beside(replica: &Path, platform: Arc<dyn Platform>) -> Self {
        let mut path = replica.as_os_str().to_owned();
        path.push("-lock");
        Self {
            path: path.into(),
            platform,
        }
    }
}

impl LeaderLock for LockFile {
    fn try_take(&self) -> Result<Option<Lease>> {
        let failed = |cause| {
            Error::new(
                ErrorKind::Storage,
                "cannot use the lock file beside the replica",
            )
            .with_source(cause)
        };
        let file = File::options()
            .create(true)
            .append(true)
            .read(true)
            .open(&self.path);
        let file = Arc::new(file.map_err(failed)?);
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
        }
        let (touched, platform) = (Arc::clone(&file), Arc::clone(&self.platform));
        let touch = move || touched.set_modified(SystemTime::now()).is_ok();
        touch();
        let _heartbeat = self.platform.start(async move {
            while touch() {
                platform.sleep(HEARTBEAT).await;
            }
        });
        Ok(Some(Box::new(Held { file, _heartbeat })))
    }

    fn leader(&self) -> Leader {
        let Ok(file) = File::open(&self.path) else {
            return Leader::Nobody;
        };
        let is_taken = matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        let _ = file.unlock();
        let touched = file.metadata().and_then(|file| file.modified()).ok();
        match touched.and_then(|time| time.elapsed().ok()) {
            _ if !is_taken => Leader::Nobody,
            Some(silence) if silence > STALLED_AFTER => Leader::Stalled,
            _ => Leader::Running,
        }
    }
}
