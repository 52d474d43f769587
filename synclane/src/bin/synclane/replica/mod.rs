//! The commands that work on a replica.

mod import;
mod init;
mod inspect;
mod missing;
mod outbox;
mod read;
mod remote;
mod status;
mod subscriptions;
mod sync;
mod verify;
mod write;

use std::path::PathBuf;

use clap::Args;
use synclane::{ErrorKind, Replica, ReplicaBuilder};

pub(crate) use self::import::Import;
pub(crate) use self::init::Init;
pub(crate) use self::inspect::Inspect;
pub(crate) use self::missing::Missing;
pub(crate) use self::outbox::{Outbox, Resolve};
pub(crate) use self::read::{Export, Get, Query, Search};
pub(crate) use self::status::Status;
pub(crate) use self::subscriptions::{Subscribe, Unsubscribe};
pub(crate) use self::sync::Sync;
pub(crate) use self::verify::Verify;
pub(crate) use self::write::{Delete, Patch, Put};
use crate::credentials;
use crate::exit::{CommandError, CommandResult, HintFor};

/// The options that name a replica.
#[derive(Args)]
struct Db {
    /// The replica
    #[arg(long = "db", env = "SYNCLANE_DB", value_name = "FILE")]
    path: PathBuf,
    /// A file with the key of an encrypted replica; or set SYNCLANE_ENCRYPTION_KEY
    #[arg(long, env = "SYNCLANE_ENCRYPTION_KEY_FILE", value_name = "FILE")]
    #[arg(hide = cfg!(not(feature = "encryption")), display_order = 1000)]
    encryption_key_file: Option<PathBuf>,
}

impl Db {
    fn key(&self) -> synclane::Result<Option<String>> {
        credentials::secret(
            self.encryption_key_file.as_deref(),
            "SYNCLANE_ENCRYPTION_KEY",
        )
    }

    fn builder(&self) -> Result<ReplicaBuilder, CommandError> {
        let builder = Replica::builder(&self.path);
        match self.key()? {
            None => Ok(builder),
            #[cfg(feature = "encryption")]
            Some(key) => Ok(builder.with_key(encryption_key(&key)?)),
            // Going on would store in the clear what was meant to be encrypted.
            #[cfg(not(feature = "encryption"))]
            Some(_) => Err(crate::exit::feature_is_off("a key", "encryption")),
        }
    }

    /// Opens the replica, which must exist, and closes it however `work` ends.
    async fn with(&self, work: impl AsyncFnOnce(&Replica) -> CommandResult) -> CommandResult {
        let opened = self.builder()?.open().await;
        let replica = opened.hint_for(ErrorKind::NotFound, self.how_to_init())?;
        let result = work(&replica).await;
        let closed = replica.close().await;
        result.and_then(|done| Ok(closed.map(|()| done)?))
    }

    fn how_to_init(&self) -> String {
        format!(
            "run `{} --remote URL --workspace NAME`",
            self.command("init")
        )
    }

    /// The command line that runs `name` on this replica, for use in hints.
    fn command(&self, name: &str) -> String {
        format!("synclane {name} --db {}", self.path.display())
    }
}

/// 64 hexadecimal digits are the key itself; other text is a passphrase.
#[cfg(feature = "encryption")]
fn encryption_key(text: &str) -> synclane::Result<synclane::EncryptionKey> {
    let digits: Option<Vec<u32>> = text.chars().map(|c| c.to_digit(16)).collect();
    match digits.filter(|digits| digits.len() == 64) {
        Some(digits) => {
            let byte = |at: usize| (digits[2 * at] * 16 + digits[2 * at + 1]) as u8;
            Ok(synclane::EncryptionKey::from_bytes(std::array::from_fn(
                byte,
            )))
        }
        None => synclane::EncryptionKey::from_passphrase(text),
    }
}

/// The arguments that name a record.
#[derive(Args)]
struct Record {
    /// The record's table
    table: String,
    /// The record's key
    #[arg(allow_negative_numbers = true)]
    key: String,
}

/// Refuses a name that no table of this replica can have.
fn check_table(replica: &Replica, table: &str) -> synclane::Result<()> {
    synclane::Limits::check_table_name(table)?;
    replica.schema().check_table(table)
}
