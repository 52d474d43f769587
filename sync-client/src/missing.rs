//! What the application can do when the server has lost records.

use serde::{Deserialize, Serialize};
use synclane_core::{Payload, RecordKey, Result, Timestamp};

use crate::Replica;
use crate::records::missing::{self, Restamp};

/// How to go on when the server is not the one that the replica has synced with.
/// See [`Replica::accept_new_server`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NewServer {
    /// Show what the server has. This device's other records are kept as
    /// [missing](Replica::missing).
    TakeItsState,
    /// Send this device's records to the server. Where both have a key, this device's
    /// record replaces the server's. Records that only the server has stay.
    Refill,
}

/// A record as this device last had it, before the server lost it or went back to an
/// older version of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct MissingRecord {
    /// The record's table.
    pub table: String,
    /// The record's key.
    pub key: String,
    /// The record as this device had it.
    pub payload: Payload,
    /// What the server has now, if it has a record under the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub theirs: Option<Payload>,
    /// When the device found that it is missing.
    pub found_at: Timestamp,
}

/// The records that the server has lost, for instance in a restore from a backup.
///
/// Reads no longer show them, but the device keeps them for as long as it takes. A record
/// leaves the list when the server has all of its values again, which usually happens as
/// soon as the devices that wrote it have synced.
///
/// ```
/// # async fn example(replica: synclane_client::Replica) -> synclane_core::Result<()> {
/// for record in replica.missing().list(0, 100).await? {
///     replica.missing().put_back(&record.table, &record.key).await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct MissingRecords {
    pub(crate) replica: Replica,
}

impl MissingRecords {
    /// Up to `limit` of them after the first `skip`, ordered by table and key.
    pub async fn list(&self, skip: usize, limit: usize) -> Result<Vec<MissingRecord>> {
        let listing = move |conn: &_| missing::list(conn, skip, limit);
        self.replica.store().read(listing).await
    }

    /// Writes the record again as this device had it. The edits that waited for it follow.
    pub async fn put_back(&self, table: &str, key: &str) -> Result<()> {
        let key = RecordKey::new(table, key);
        let store = self.replica.store();
        store
            .write(move |w| missing::put_back(w, &key, Restamp::Anew))
            .await
    }

    /// Puts every missing record back, and says how many there were.
    pub async fn put_back_all(&self) -> Result<u64> {
        let store = self.replica.store();
        store
            .write(|w| missing::decide_all(w, |w, key| missing::put_back(w, key, Restamp::Anew)))
            .await
    }

    /// Drops the kept copy for good. The edits that waited for it fail, and are kept.
    pub async fn forget(&self, table: &str, key: &str) -> Result<()> {
        let key = RecordKey::new(table, key);
        self.replica
            .store()
            .write(move |w| missing::forget(w, &key))
            .await
    }

    /// Forgets every missing record, and says how many there were.
    pub async fn forget_all(&self) -> Result<u64> {
        self.replica
            .store()
            .write(|w| missing::decide_all(w, missing::forget))
            .await
    }
}
