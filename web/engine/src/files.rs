//! Gives SQLite a directory of the origin private file system (OPFS).

use std::cell::Cell;

use sqlite_wasm_rs::WasmOsCallback;
use sqlite_wasm_vfs::sahpool::{self, OpfsSAHError, OpfsSAHPoolCfgBuilder, OpfsSAHPoolUtil};

use crate::failure::{Failure, field};

/// The name of the database in the pool of files. Stored replicas depend on it.
pub(crate) const DATABASE: &str = "replica.db";

/// The database, its write-ahead log, and the journal that SQLite needs to switch to that log.
const FILES: usize = 3;

thread_local! {
    /// The pool is SQLite's default file system, and does not keep two connections apart.
    static IS_TAKEN: Cell<bool> = const { Cell::new(false) };
}

/// The files of one replica, which no other worker can open until this is dropped.
pub(crate) struct Files(Option<OpfsSAHPoolUtil>);

impl Files {
    pub(crate) async fn take(directory: &str) -> Result<Self, Failure> {
        if IS_TAKEN.replace(true) {
            let message = "this worker has a stored replica open already";
            return Err(Failure::new("invalid", message.into()));
        }
        let mut files = Self(None);
        let settings = OpfsSAHPoolCfgBuilder::new()
            .vfs_name(directory)
            .directory(directory)
            .initial_capacity(FILES)
            .build();
        let pool = sahpool::install::<WasmOsCallback>(&settings, true).await;
        // The pool is paused if this worker has had it before.
        let pool = files.0.insert(pool.map_err(explain)?);
        pool.resume().await.map_err(explain)?;
        Ok(files)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        // Pausing fails while the database is open, and the files then stay taken.
        IS_TAKEN.set(self.0.as_ref().is_some_and(|pool| pool.pause().is_err()));
    }
}

fn explain(error: OpfsSAHError) -> Failure {
    let name = match &error {
        OpfsSAHError::Opfs { value, .. } => field(value, "name"),
        _ => None,
    };
    let (kind, what) = match (&error, name.as_deref()) {
        (_, Some("QuotaExceededError")) => ("storage", "the browser's storage quota is full"),
        (OpfsSAHError::NotSupported, _)
        | (
            OpfsSAHError::Opfs {
                operation: "get OPFS root",
                ..
            },
            _,
        )
        | (_, Some("SecurityError" | "NotAllowedError")) => (
            "no_storage",
            "the browser gives this page no file storage (OPFS)",
        ),
        // The standard names the first for a file that is held; WebKit has used the second.
        (_, Some("NoModificationAllowedError" | "InvalidStateError")) => {
            ("busy", "another worker still holds the replica's files")
        }
        (OpfsSAHError::InvalidDirectory, _) => ("invalid", "the replica's directory is malformed"),
        _ => ("storage", "the replica's files cannot be opened"),
    };
    Failure::new(kind, format!("{what}: {error}"))
}
