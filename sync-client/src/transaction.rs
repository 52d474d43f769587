//! Writes that commit together.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, Hlc, Patch, Payload, RecordKey, Result};

use crate::outbox::capture::{self, Captured, Edit, Group, Options};
use crate::store::{self, Db, Fault, WriteLock, Writer};
use crate::{Collection, Listing, Replica, WriteHandle, records, update};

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
pub struct Transaction {
    replica: Replica,
    /// Away while a step runs, and gone for good if the step was cancelled or the
    /// database failed: it is then unknown how much of it was done.
    open: Option<Open>,
}

struct Open {
    lock: Option<WriteLock>,
    is_inline: bool,
    has_begun: bool,
    /// None for a batch.
    group: Option<Group>,
    entries: Vec<Captured>,
}

impl Transaction {
    pub(crate) async fn begin(replica: &Replica, is_group: bool) -> Result<Self> {
        let open = Open {
            lock: Some(replica.store().lock().await?),
            is_inline: replica.store().config.seed.is_some(),
            has_begun: false,
            group: is_group.then(Group::default),
            entries: Vec::new(),
        };
        Ok(Self {
            replica: replica.clone(),
            open: Some(open),
        })
    }

    /// The record under `key`, with this transaction's writes.
    pub async fn get<T: DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
    ) -> Result<Option<T>> {
        let payload = self.payload(collection, key).await?;
        payload
            .map(|payload| update::decode(&collection.table, key, &payload))
            .transpose()
    }

    /// All records of a table, with this transaction's writes.
    pub async fn list<T: DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
    ) -> Result<Listing<T>> {
        let table = self.table_of(collection)?;
        let payloads =
            self.step(move |open| records::list(&open.writer()?.conn, &table, "", usize::MAX));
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
        let (table, options) = (self.table_of(collection)?, collection.options.clone());
        let records = records
            .into_iter()
            .map(|(key, value)| Ok((key, Payload::encode(&value)?)));
        let records: Vec<_> = records.collect::<Result<_>>()?;
        self.step(move |open| {
            records.into_iter().try_for_each(|(key, payload)| {
                let key = RecordKey::new(&table, key);
                let written = open.write(key.clone(), Edit::Put(payload), &options);
                written.map_err(|Fault(error)| Fault(error.context(key)))
            })
        })
        .await
    }

    /// See [`Collection::update`].
    pub async fn update<T: Serialize + DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        edit: impl FnOnce(&mut T),
    ) -> Result<()> {
        let table = &collection.table;
        let missing = || {
            Error::new(
                ErrorKind::NotFound,
                format!("there is no record {}", RecordKey::new(table, key)),
            )
        };
        let stored = self.payload(collection, key).await?.ok_or_else(missing)?;
        let patch = update::patch(&stored, update::decode::<T>(table, key, &stored)?, edit)?;
        self.apply(collection, key, patch).await
    }

    /// See [`Collection::patch`].
    pub async fn patch<T, F: Serialize + ?Sized>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        fields: &F,
    ) -> Result<()> {
        self.apply(
            collection,
            key,
            Patch::new(Some(Payload::encode(fields)?), Vec::new()),
        )
        .await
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

    /// See [`Replica::sort_key`].
    pub async fn sort_key(&mut self) -> Result<Hlc> {
        self.step(|open| open.writer()?.next_sort_key()).await
    }

    /// Makes the writes visible, and queues them.
    pub async fn commit(mut self) -> Result<WriteHandle> {
        let committing = self.step(|open| {
            let group = open.group.take();
            let writer = open.writer()?;
            group.iter().try_for_each(|group| group.seal(writer))?;
            writer.commit()?;
            open.lock = None;
            Ok(std::mem::take(&mut open.entries))
        });
        let mut entries = committing.await?;
        entries.sort_unstable();
        entries.dedup();
        Ok(WriteHandle::new(&self.replica, entries))
    }

    async fn payload<T>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
    ) -> Result<Option<Payload>> {
        let (table, key) = (self.table_of(collection)?, key.to_owned());
        self.step(move |open| records::get(&open.writer()?.conn, &table, &key))
            .await
    }

    async fn write<T>(&mut self, collection: &Collection<T>, key: &str, edit: Edit) -> Result<()> {
        let (key, options) = (
            RecordKey::new(self.table_of(collection)?, key),
            collection.options.clone(),
        );
        self.step(move |open| open.write(key, edit, &options)).await
    }

    fn table_of<T>(&self, collection: &Collection<T>) -> Result<String> {
        match Arc::ptr_eq(collection.replica.store(), self.replica.store()) {
            true => Ok(collection.table.clone()),
            false => Err(Error::new(
                ErrorKind::Invalid,
                "the collection is of another replica than the transaction",
            )),
        }
    }

    async fn step<R: Send + 'static>(
        &mut self,
        step: impl FnOnce(&mut Open) -> Db<R> + Send + 'static,
    ) -> Result<R> {
        let mut open = self.open.take().ok_or_else(|| {
            Error::new(
                ErrorKind::Closed,
                "the transaction was rolled back, because an earlier step failed or was cancelled",
            )
        })?;
        let running = self.replica.store().writing(move || {
            let result = step(&mut open);
            let is_broken =
                matches!(&result, Err(Fault(error)) if error.kind() == ErrorKind::Storage);
            Ok((Some(open).filter(|_| !is_broken), result))
        });
        let (open, result) = running.await?;
        self.open = open;
        Ok(result?)
    }
}

impl Open {
    /// The first step begins the transaction, which saves a trip to the blocking thread.
    fn writer(&mut self) -> Db<&mut Writer> {
        let writer = self
            .lock
            .as_mut()
            .and_then(|lock| lock.as_mut())
            .ok_or_else(store::closed)?;
        if !std::mem::replace(&mut self.has_begun, true) {
            writer.begin()?;
        }
        Ok(writer)
    }

    fn write(&mut self, key: RecordKey, edit: Edit, options: &Options) -> Db<()> {
        let mut group = self.group.take();
        let entry = self
            .writer()
            .and_then(|w| capture::capture(w, key, edit, options, group.as_mut()));
        self.group = group;
        self.entries.extend(entry?);
        Ok(())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let Some(mut lock) = self.lock.take().filter(|_| self.has_begun) else {
            return;
        };
        let mut roll_back = move || lock.iter_mut().for_each(Writer::roll_back);
        // The lock is held until it is done, so no later write comes before it.
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if !self.is_inline => drop(runtime.spawn_blocking(roll_back)),
            _ => roll_back(),
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("replica", &self.replica)
            .finish_non_exhaustive()
    }
}
