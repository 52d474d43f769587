//! Encryption at rest, by SQLCipher.

use synclane_core::{Error, ErrorKind, Result};

use super::db::{Db, failed};
use crate::model::encryption_key::EncryptionKey;

pub(super) fn unlock(db: &Db, key: &EncryptionKey) -> Result<()> {
    // Plain SQLite ignores a key without a word, and would store plaintext.
    if db.first::<String>("PRAGMA cipher_version", &[])?.is_none() {
        return Err(Error::new(
            ErrorKind::Unsupported,
            "this build links SQLite without SQLCipher",
        ));
    }
    db.run_script("PRAGMA cipher_log_level = NONE")?;
    set(db, "key", key)?;
    // Temporary files are not encrypted.
    db.run_script("PRAGMA temp_store = MEMORY")
}

pub(crate) fn change_key(db: Db, new: &EncryptionKey) -> Result<()> {
    // Leaving the write-ahead log locks out all other connections, and leaves no page
    // behind under the old key.
    db.0.busy_timeout(std::time::Duration::ZERO)
        .map_err(failed)?;
    db.run_script("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE")?;
    set(&db, "rekey", new)
}

fn set(db: &Db, pragma: &str, key: &EncryptionKey) -> Result<()> {
    // The cause is dropped, because it may quote the statement.
    let refused = |_| Error::new(ErrorKind::Storage, "SQLCipher refused the key");
    db.0.pragma_update(None, pragma, &key.0).map_err(refused)
}
