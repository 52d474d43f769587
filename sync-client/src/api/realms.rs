//! Subscriptions to realms, and what the user may do with a record.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use synclane_core::{Error, ErrorKind, Payload, RecordKey, Result};

use super::collection::Collection;
use super::live::{Live, Trigger};
use super::replica::Replica;
use crate::database::{permissions, subscriptions};
use crate::model::realms::{Permissions, RealmSubscription};
use crate::platform::store::closed;
use crate::storage;

/// Realms that sync on demand.
///
/// ```
/// use std::time::Duration;
///
/// # async fn example(replica: synclane_client::Replica) -> synclane_core::Result<()> {
/// replica.subscribe("channels", "general").await?;
/// replica.subscription_loaded("channels", "general").await?;
/// // The user leaves the screen, and may come back soon.
/// replica.unsubscribe("channels", "general", Duration::from_secs(300)).await?;
/// # Ok(()) }
/// ```
impl Replica {
    /// Syncs all records of the realm that this record starts, until
    /// [`unsubscribe`](Self::unsubscribe). The subscription is kept in the file. It may be made
    /// before the record has arrived, and holds again if the user loses the realm and regains it.
    pub async fn subscribe(&self, table: &str, key: &str) -> Result<()> {
        let root = RecordKey::new(table, key);
        self.0
            .write(move |w| subscriptions::subscribe(w, &root, None))
            .await
    }

    /// Like [`subscribe`](Self::subscribe), but it ends by itself. It never shortens a
    /// subscription, so several parts of an application can each renew theirs.
    pub async fn subscribe_for(&self, table: &str, key: &str, duration: Duration) -> Result<()> {
        let root = RecordKey::new(table, key);
        self.0
            .write(move |w| subscriptions::subscribe(w, &root, Some(duration)))
            .await
    }

    /// Ends a subscription. With no `linger`, its records leave the device at once, and otherwise
    /// with the first sync after that time. Their pending writes are still sent.
    pub async fn unsubscribe(&self, table: &str, key: &str, linger: Duration) -> Result<()> {
        let root = RecordKey::new(table, key);
        self.0
            .write(move |w| subscriptions::unsubscribe(w, &root, linger))
            .await
    }

    /// Waits until the records of a subscription have arrived. Something must be syncing, here or
    /// in another process. Fails as `NotFound` if there is no such subscription.
    pub async fn subscription_loaded(&self, table: &str, key: &str) -> Result<()> {
        let (root, mut commits) = (
            RecordKey::new(table, key),
            self.0.notifier.commits.subscribe(),
        );
        loop {
            commits.mark_unchanged();
            let wanted = root.clone();
            match self
                .0
                .read(move |db| storage::subscriptions::is_loaded(db, &wanted))
                .await?
            {
                Some(true) => return Ok(()),
                Some(false) => commits.changed().await.map_err(|_| closed())?,
                None => {
                    let message = format!("the replica is not subscribed to {root}");
                    return Err(Error::new(ErrorKind::NotFound, message));
                }
            }
        }
    }

    /// The subscriptions, ordered by table and key.
    pub async fn subscriptions(&self) -> Result<Vec<RealmSubscription>> {
        self.0.read(storage::subscriptions::list).await
    }

    /// The subscriptions now, and again whenever they change.
    pub fn watch_subscriptions(&self) -> Live<Result<Vec<RealmSubscription>>> {
        Live::rereading(&self.0, async |session| {
            Ok((Self(session).subscriptions().await?, Trigger::Anything))
        })
    }
}

/// Permissions.
impl<T> Collection<T> {
    /// What the replica's user may do with the record under `key`.
    pub async fn permissions(&self, key: &str) -> Result<Permissions> {
        let (key, schema) = (
            RecordKey::new(&self.table, key),
            Arc::clone(&self.session.schema),
        );
        let reading = move |db: &_| permissions::of_record(db, &schema, &key);
        self.session.read(|db| db.snapshot(reading)).await
    }

    /// The same now, and again whenever it changes.
    pub fn watch_permissions(&self, key: &str) -> Live<Result<Permissions>> {
        let (table, key) = (self.table.clone(), key.to_owned());
        Live::rereading(&self.session, move |session| {
            let (records, key) = (Collection::<()>::new(session, table.clone()), key.clone());
            async move { Ok((records.permissions(&key).await?, Trigger::Anything)) }
        })
    }
}

impl<T: Serialize> Collection<T> {
    /// Whether the access rules would let the replica's user [`put`](Self::put) this record, as
    /// far as the device can tell. Use it for a record that is yet to be created.
    pub async fn can_put(&self, key: &str, value: &T) -> Result<bool> {
        let (key, schema) = (
            RecordKey::new(&self.table, key),
            Arc::clone(&self.session.schema),
        );
        let payload = Payload::encode(value)?;
        let reading = move |db: &_| permissions::can_put(db, &schema, &key, &payload);
        self.session.read(|db| db.snapshot(reading)).await
    }
}
