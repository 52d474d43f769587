//! What the application can do about records that the server has lost.

use synclane_core::{RecordKey, Result};

use super::session::Session;
use crate::database::missing;
use crate::model::missing::MissingRecord;
use crate::storage;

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
    pub(super) session: Session,
}

impl MissingRecords {
    /// Up to `limit` of them after the first `skip`, ordered by table and key.
    pub async fn list(&self, skip: usize, limit: usize) -> Result<Vec<MissingRecord>> {
        self.session
            .read(move |db| storage::missing::list(db, skip, limit))
            .await
    }

    /// Writes the record again as this device had it. The edits that waited for it follow.
    pub async fn put_back(&self, table: &str, key: &str) -> Result<()> {
        let key = RecordKey::new(table, key);
        self.session
            .write(move |w| missing::put_back(w, &key))
            .await
    }

    /// Puts every missing record back, and says how many there were.
    pub async fn put_back_all(&self) -> Result<u64> {
        self.session
            .write(|w| missing::for_all(w, missing::put_back))
            .await
    }

    /// Drops the kept copy for good. The edits that waited for it fail, and are kept.
    pub async fn forget(&self, table: &str, key: &str) -> Result<()> {
        let key = RecordKey::new(table, key);
        self.session.write(move |w| missing::forget(w, &key)).await
    }

    /// Forgets every missing record, and says how many there were.
    pub async fn forget_all(&self) -> Result<u64> {
        self.session
            .write(|w| missing::for_all(w, missing::forget))
            .await
    }
}
