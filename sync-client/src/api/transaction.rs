//! Writes that commit together.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, Hlc, Patch, Payload, RecordKey, Result};

use super::collection::{Collection, Listing};
use super::handle::WriteHandle;
use super::session::Session;
use super::steps::Steps;
use crate::database::transaction::OpenTransaction;
use crate::rules::typed_update;
use crate::rules::write::Edit;
use crate::storage::records;

/// Writes that commit together. It reads its own writes, and rolls back when dropped.
///
/// It holds the replica's one write lock, so keep it short: other writes and sync
/// wait for it, while reads do not. A write that it refuses leaves it as it was.
///
/// ```
/// use serde_json::{Value, json};
///
/// # async fn example(replica: synclane_client::Replica) -> synclane_core::Result<()> {
/// let threads = replica.collection::<Value>("threads");
/// let messages = replica.collection::<Value>("messages");
///
/// let mut tx = replica.transaction().await?;
/// tx.put(&threads, "t1", &json!({"title": "Lunch"})).await?;
/// tx.put(&messages, "m1", &json!({"thread_id": "t1", "text": "Noon?"})).await?;
/// tx.commit().await?;
/// # Ok(()) }
/// ```
#[must_use = "a transaction rolls back unless it is committed"]
pub struct Transaction(Steps);

impl Transaction {
    pub(super) async fn begin(session: &Session, is_group: bool) -> Result<Self> {
        Steps::begin(session, is_group).await.map(Self)
    }

    /// The record under `key`, with this transaction's writes.
    pub async fn get<T: DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
    ) -> Result<Option<T>> {
        let payload = self.0.get(self.key_in(collection, key)?).await?;
        payload
            .map(|payload| typed_update::decode(&collection.table, key, &payload))
            .transpose()
    }

    /// All records of a table, with this transaction's writes.
    pub async fn list<T: DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
    ) -> Result<Listing<T>> {
        let table = self.key_in(collection, "")?.table;
        let payloads = self
            .0
            .run(move |_, w| records::list(&w.db, &table, "", usize::MAX));
        Ok(Listing::of(&collection.table, payloads.await?))
    }

    /// See [`Collection::put`].
    pub async fn put<T: Serialize>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        value: &T,
    ) -> Result<()> {
        self.write(collection, key, Edit::Put(Payload::encode(value)?))
            .await
    }

    /// Puts many records, far faster than one at a time. An error names the record
    /// that was refused, and leaves those before it in the transaction.
    pub async fn put_many<T: Serialize>(
        &mut self,
        collection: &Collection<T>,
        records: impl IntoIterator<Item = (String, T)>,
    ) -> Result<()> {
        let (table, options) = (
            self.key_in(collection, "")?.table,
            collection.options.clone(),
        );
        let encode = |(key, value)| {
            Ok((
                RecordKey::new(&table, key),
                Edit::Put(Payload::encode(&value)?),
            ))
        };
        let records: Vec<_> = records.into_iter().map(encode).collect::<Result<_>>()?;
        let writing = self.0.run(move |transaction, w| {
            records.into_iter().try_for_each(|(key, put)| {
                transaction
                    .write(w, key.clone(), put, &options)
                    .map_err(|error| error.context(key))
            })
        });
        writing.await
    }

    /// See [`Collection::update`].
    pub async fn update<T: Serialize + DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        edit: impl FnOnce(&mut T),
    ) -> Result<()> {
        self.0
            .update(self.key_in(collection, key)?, edit, &collection.options)
            .await
    }

    /// See [`Collection::patch`].
    pub async fn patch<T, F: Serialize + ?Sized>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        fields: &F,
    ) -> Result<()> {
        let patch = Patch::new(Some(Payload::encode(fields)?), Vec::new());
        self.apply(collection, key, patch).await
    }

    /// See [`Collection::apply`].
    pub async fn apply<T>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        patch: Patch,
    ) -> Result<()> {
        self.write(collection, key, Edit::Patch(patch)).await
    }

    /// See [`Collection::delete`].
    pub async fn delete<T>(&mut self, collection: &Collection<T>, key: &str) -> Result<()> {
        self.write(collection, key, Edit::Delete).await
    }

    /// See [`Replica::sort_key`](crate::Replica::sort_key).
    pub async fn sort_key(&mut self) -> Result<Hlc> {
        self.0.run(OpenTransaction::sort_key).await
    }

    /// Makes the writes visible, and queues them.
    pub async fn commit(self) -> Result<WriteHandle> {
        self.0.commit().await
    }

    async fn write<T>(&mut self, collection: &Collection<T>, key: &str, edit: Edit) -> Result<()> {
        self.0
            .write(self.key_in(collection, key)?, edit, &collection.options)
            .await
    }

    fn key_in<T>(&self, collection: &Collection<T>, key: &str) -> Result<RecordKey> {
        match collection.session.is_same(&self.0.session) {
            true => Ok(RecordKey::new(&collection.table, key)),
            false => Err(Error::new(
                ErrorKind::Invalid,
                "the collection is of another replica than the transaction",
            )),
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("replica", &self.0.session)
            .finish_non_exhaustive()
    }
}
