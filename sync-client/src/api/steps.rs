//! Runs the steps of an open transaction, under the write lock.

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, Payload, RecordKey, Result};

use super::handle::WriteHandle;
use super::session::Session;
use crate::database::transaction::OpenTransaction;
use crate::database::writer::Writer;
use crate::model::options::WriteOptions;
use crate::platform::write_lock::WriteLock;
use crate::rules::typed_update;
use crate::rules::write::Edit;
use crate::storage::records;

pub(super) struct Steps {
    pub(super) session: Session,
    /// Away while a step runs, and gone for good if the step was cancelled or the
    /// database failed: it is then unknown how much of the step was done.
    open: Option<Open>,
}

/// Rolls back when it is dropped.
struct Open {
    session: Session,
    transaction: OpenTransaction,
    lock: Option<WriteLock>,
}

impl Drop for Open {
    fn drop(&mut self) {
        // The lock is held until that is done, so no later write comes before it.
        if let Some(lock) = self.lock.take().filter(|_| self.transaction.has_begun()) {
            self.session.run_detached(move |shared| {
                let _ = shared.with_writer(|w| {
                    w.roll_back();
                    Ok(())
                });
                drop(lock);
            });
        }
    }
}

impl Steps {
    pub(super) async fn begin(session: &Session, is_group: bool) -> Result<Self> {
        let (lock, transaction) = (Some(session.lock().await?), OpenTransaction::new(is_group));
        let mut steps = Self {
            session: session.clone(),
            open: None,
        };
        let session = session.clone();
        steps
            .rest(Open {
                session,
                transaction,
                lock,
            })
            .await;
        Ok(steps)
    }

    /// Keeps the transaction until the caller's next step.
    async fn rest(&mut self, open: Open) {
        let since = (self.session.caller().await, self.session.platform.elapsed());
        open.lock.iter().for_each(|lock| lock.set_idle(Some(since)));
        self.open = Some(open);
    }

    pub(super) async fn run<R: Send + 'static>(
        &mut self,
        step: impl FnOnce(&mut OpenTransaction, &mut Writer) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let message =
            "the transaction was rolled back, because an earlier step failed or was cancelled";
        let mut open = self
            .open
            .take()
            .ok_or_else(|| Error::new(ErrorKind::Closed, message))?;
        open.lock.iter().for_each(|lock| lock.set_idle(None));
        let running = self.session.run(move |shared| {
            let result = shared.with_writer(|w| {
                open.transaction
                    .resume(w)
                    .map(|()| step(&mut open.transaction, w))
            })?;
            match result {
                Err(error) if error.kind() == ErrorKind::Storage => Err(error),
                result => Ok((open, result)),
            }
        });
        let (open, result) = running.await?;
        self.rest(open).await;
        result
    }

    pub(super) async fn get(&mut self, key: RecordKey) -> Result<Option<Payload>> {
        self.run(move |_, w| records::get(&w.db, &key.table, &key.key))
            .await
    }

    pub(super) async fn write(
        &mut self,
        key: RecordKey,
        edit: Edit,
        options: &WriteOptions,
    ) -> Result<()> {
        let options = options.clone();
        self.run(move |transaction, w| transaction.write(w, key, edit, &options))
            .await
    }

    pub(super) async fn update<T: Serialize + DeserializeOwned>(
        &mut self,
        key: RecordKey,
        edit: impl FnOnce(&mut T),
        options: &WriteOptions,
    ) -> Result<()> {
        let missing = || Error::new(ErrorKind::NotFound, format!("there is no record {key}"));
        let stored = self.get(key.clone()).await?.ok_or_else(missing)?;
        let patch = typed_update::patch(
            &stored,
            typed_update::decode::<T>(&key.table, &key.key, &stored)?,
            edit,
        )?;
        self.write(key, Edit::Patch(patch), options).await
    }

    pub(super) async fn commit(mut self) -> Result<WriteHandle> {
        let captured = self.run(OpenTransaction::commit).await?;
        Ok(WriteHandle::new(&self.session, captured))
    }
}
