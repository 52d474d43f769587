//! The key of a replica that is encrypted at rest.

use std::fmt::{self, Write};

use synclane_core::{Error, ErrorKind, Result};

/// The key of an encrypted replica. `Debug` does not show it.
#[derive(Clone)]
pub struct EncryptionKey(pub(crate) String);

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
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EncryptionKey(..)")
    }
}
