//! Encryption at rest, by SQLCipher.

use std::fmt::{self, Write};
use std::path::PathBuf;

use rusqlite::{Connection, OpenFlags};
use synclane_core::{Error, ErrorKind, Result};

use crate::store::{self, Db, Fault, file};
use crate::{Replica, ReplicaBuilder};

/// The key of an encrypted replica. `Debug` does not show it.
#[derive(Clone)]
pub struct EncryptionKey(String);

impl EncryptionKey {
    /// A key stretched from a passphrase, which takes a moment for each connection.
    pub fn from_passphrase(passphrase: impl Into<String>) -> Result<Self> {
        let passphrase = passphrase.into();
        // SQLCipher takes the first for no encryption, and would cut the second short.
        if passphrase.is_empty() || passphrase.contains('\0') {
            return Err(Error::new(
                ErrorKind::Invalid,
                "a passphrase must not be empty or contain NUL",
            ));
        }
        Ok(Self(passphrase))
    }

    /// A random key, such as one from the system's key store.
    pub fn from_bytes(key: [u8; 32]) -> Self {
        let mut hex = String::new();
        key.iter().for_each(|byte| _ = write!(hex, "{byte:02x}"));
        Self(format!("x'{hex}'"))
    }

    pub(crate) fn unlock(&self, conn: &Connection) -> Db<()> {
        // Plain SQLite ignores a key without a word, and would store plaintext.
        if !conn.prepare("PRAGMA cipher_version")?.exists([])? {
            return Err(Fault::new(
                ErrorKind::Unsupported,
                "this build links SQLite without SQLCipher",
            ));
        }
        conn.execute_batch("PRAGMA cipher_log_level = NONE")?;
        self.set(conn, "key")?;
        // Temporary files are not encrypted.
        Ok(conn.pragma_update(None, "temp_store", "MEMORY")?)
    }

    fn set(&self, conn: &Connection, pragma: &str) -> Db<()> {
        // The cause is dropped, because it may quote the statement.
        let refused = |_| Fault::new(ErrorKind::Storage, "SQLCipher refused the key");
        conn.pragma_update(None, pragma, &self.0).map_err(refused)
    }
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EncryptionKey(..)")
    }
}

impl Replica {
    /// Encrypts a replica anew, under `new`. No process may have it open. If this is
    /// interrupted, the file is whole under one of the two keys.
    pub async fn change_key(
        path: impl Into<PathBuf>,
        old: EncryptionKey,
        new: EncryptionKey,
    ) -> Result<()> {
        let path = path.into();
        let config = ReplicaBuilder::new(path.clone())
            .with_key(old)
            .into_config();
        let changing = store::off_thread(false, move || {
            let conn = file::connect(&config, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            // Leaving the write-ahead log takes the file for oneself, and leaves no
            // page behind under the old key.
            conn.busy_timeout(std::time::Duration::ZERO)?;
            conn.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
            conn.pragma_update(None, "journal_mode", "DELETE")?;
            new.set(&conn, "rekey")?;
            drop(conn);
            // SQLCipher does not report every failure to change the key.
            let config = ReplicaBuilder::new(config.path).with_key(new).into_config();
            file::connect(&config, OpenFlags::SQLITE_OPEN_READ_WRITE).map(drop)
        });
        changing.await.map_err(|error| {
            error.context(format_args!("cannot change the key of {}", path.display()))
        })
    }
}
