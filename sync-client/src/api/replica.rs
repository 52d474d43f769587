//! The handle through which an application does everything.

use std::fmt;
use std::path::Path;

use futures_util::StreamExt;
use futures_util::stream::unfold;
use synclane_core::{
    DeviceId, Error, ErrorKind, Hlc, Payload, RecordKey, Result, Schema, SyncProvider, UserId,
    WorkspaceId,
};
use tokio::sync::broadcast::error::RecvError;
use tracing::Instrument;

use super::collection::Collection;
use super::handle::WriteHandle;
use super::live::{Live, Trigger};
use super::missing::MissingRecords;
use super::outbox::Outbox;
use super::query::Query;
use super::session::Session;
use super::transaction::Transaction;
use crate::database::{calls, decisions, history, reads, scan};
use crate::engine::{once, verify};
use crate::model::call::{Call, LocalId};
use crate::model::conflict::{Conflict, Resolution};
use crate::model::event::Event;
use crate::model::filter::Filter;
use crate::model::missing::NewServer;
use crate::model::status::{Connection, Problem, Run, ScanReason, Status};
use crate::model::verification::Verification;
use crate::platform::interface::Leader;
use crate::storage::{local_ids, meta, records};

/// A device's copy of one workspace, in one SQLite file.
///
/// Clones are cheap and share everything. Several processes may open the same file:
/// all read and write, and one at a time talks to the server. Background sync stops
/// when the last clone is dropped.
#[derive(Clone)]
pub struct Replica(pub(crate) Session);

impl Replica {
    /// Stops background sync and closes the file, for every clone. Dropping the last
    /// clone loses nothing either; this also waits until the file is let go.
    pub async fn close(&self) -> Result<()> {
        self.disconnect().await;
        self.0.close().await
    }

    /// The file, or `:memory:`.
    pub fn path(&self) -> &Path {
        &self.0.config.path
    }

    /// The workspace.
    pub fn workspace(&self) -> &WorkspaceId {
        &self.0.workspace
    }

    /// This replica's name in stamps. It takes a new one when it finds that it was
    /// restored from a backup, or that a copy of its file is in use too.
    pub fn device(&self) -> &DeviceId {
        self.0.notifier.device()
    }

    /// The schema.
    pub fn schema(&self) -> &Schema {
        &self.0.schema
    }

    /// Whose replica this is, once that is known.
    pub async fn user(&self) -> Result<Option<UserId>> {
        Ok(self.0.progress().await?.user)
    }

    /// A value that the application keeps with this replica, and that is not synced.
    pub async fn setting(&self, name: &str) -> Result<Option<String>> {
        let name = name.to_owned();
        self.0.read(move |db| meta::setting(db, &name)).await
    }

    /// Keeps a value with this replica. It is not synced.
    pub async fn set_setting(&self, name: &str, value: impl Into<String>) -> Result<()> {
        let (name, value) = (name.to_owned(), value.into());
        self.0
            .write(move |w| meta::set_setting(&w.db, &name, &value))
            .await
    }
}

/// Reading and writing.
impl Replica {
    /// The records of `table`, as values of `T`. For untyped JSON, take
    /// `serde_json::Value`, or [`Payload`] to keep the exact text.
    pub fn collection<T>(&self, table: impl Into<String>) -> Collection<T> {
        Collection::new(self.0.clone(), table.into())
    }

    /// The tables of the schema and those that have or had records, in order.
    pub async fn tables(&self) -> Result<Vec<String>> {
        let mut tables = self.0.read(records::tables).await?;
        tables.extend(self.schema().tables().map(|(name, _)| name.to_owned()));
        tables.sort();
        tables.dedup();
        Ok(tables)
    }

    /// A read-only SQL query, in which each table is a view.
    pub fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.0.clone(), sql.into())
    }

    /// Begins writes that commit together, here and on the server.
    pub async fn transaction(&self) -> Result<Transaction> {
        Transaction::begin(&self.0, true).await
    }

    /// Begins writes that commit together here, but travel and are judged each by
    /// itself. Unlike a transaction, a batch may be of any size.
    pub async fn batch(&self) -> Result<Transaction> {
        Transaction::begin(&self.0, false).await
    }

    /// A reading of the device's clock, as a key that gives records the same order on
    /// every device. It is greater than those made here before, and than those of the
    /// writes that have arrived, unless a device's clock is over a day ahead.
    pub async fn sort_key(&self) -> Result<Hlc> {
        self.0.write(|w| w.next_sort_key()).await
    }

    /// Queues a call to the application's API.
    pub async fn call(&self, call: Call) -> Result<WriteHandle> {
        let captured = self.0.write(|w| calls::capture(w, call)).await?;
        Ok(WriteHandle::new(&self.0, [captured]))
    }

    /// The id that the server assigned for `local`, a JSON string or number, once it has.
    pub async fn server_id(&self, local: &LocalId) -> Result<Option<Payload>> {
        let local = local.clone();
        self.0
            .read(move |db| Ok(local_ids::find(db, local.as_str())?.and_then(|(_, id)| id)))
            .await
    }
}

/// Syncing.
impl Replica {
    /// Keeps the replica in step with `provider` in the background, in place of any
    /// provider before: it sends writes at once, receives changes live, and rides out
    /// any trouble, which shows in the [`status`](Self::status).
    pub fn connect(&self, provider: impl SyncProvider + 'static) {
        self.0.connect(Box::new(provider));
    }

    /// Stops background sync. What was in flight is sent again later, harmlessly.
    pub async fn disconnect(&self) {
        self.0.disconnect().await;
    }

    /// Syncs once: pulls, sends all that can go, and pulls until that is confirmed.
    ///
    /// Entries that fail or conflict are no error of the sync; see
    /// [`Status::needs_decision`]. If background sync or another process leads, that
    /// does the work, with its own provider.
    pub async fn sync(&self, provider: &dyn SyncProvider) -> Result<Run> {
        let span = tracing::info_span!("sync", workspace = ?self.workspace());
        self.0
            .platform
            .in_context(once::sync(&self.0, provider).instrument(span))
            .await
    }

    /// Says that the network is back, or the user signed in, so that background sync
    /// tries at once and not after its wait.
    pub fn network_is_back(&self) {
        self.0.notifier.network.send_replace(());
    }

    /// Says that the user has signed in or out. Background sync drops its connection and
    /// its cached token at once, and asks the token source again.
    pub fn credentials_changed(&self) {
        self.0.notifier.credentials.send_replace(());
    }

    /// Lets sync go on after it has stopped with [`ErrorKind::UnknownServer`]. The next sync
    /// acts on the decision, unless the server that the replica knows is back by then.
    pub async fn accept_new_server(&self, decision: NewServer) -> Result<()> {
        self.0
            .write(move |w| history::accept_new_server(w, decision))
            .await
    }

    /// The records that the server has lost and this device keeps.
    pub fn missing(&self) -> MissingRecords {
        MissingRecords {
            session: self.0.clone(),
        }
    }

    /// Which part of the workspace the replica holds.
    pub async fn filter(&self) -> Result<Filter> {
        Ok(self.0.progress().await?.filter)
    }

    /// Changes which part of the workspace the replica holds. Records outside it leave
    /// at once, and no delete is sent; those that come inside arrive with the next sync.
    pub async fn set_filter(&self, filter: Filter) -> Result<()> {
        self.0.write(|w| scan::set_filter(w, filter)).await
    }

    /// Compares the confirmed records with those of `provider`. It changes nothing.
    pub async fn verify(&self, provider: &dyn SyncProvider) -> Result<Verification> {
        self.0
            .platform
            .in_context(verify::compare(&self.0, provider))
            .await
    }

    /// Replaces the confirmed records with those of `provider`, and syncs. The outbox stays.
    pub async fn repair(&self, provider: &dyn SyncProvider) -> Result<Run> {
        // A plain sync first: after a restore it brings back this device's own
        // writes, which a repair would take for differences and drop.
        let first = self.sync(provider).await;
        let kind = first.as_ref().err().map(Error::kind);
        if matches!(
            kind,
            Some(ErrorKind::Unavailable | ErrorKind::UnknownServer)
        ) {
            return first;
        }
        self.0.write(|w| scan::begin(w, ScanReason::Repair)).await?;
        self.sync(provider).await
    }
}

/// Watching and deciding.
impl Replica {
    /// How sync stands.
    pub async fn status(&self) -> Result<Status> {
        let (own, limit) = (
            self.0.notifier.connection.lock().clone(),
            self.0.config.outbox_limit,
        );
        let mut status = self.0.read(move |db| reads::status(db, limit)).await?;
        if let Some(own) = own {
            (status.connection, status.problem) = (own.connection, own.problem);
        } else if status.connection != Connection::Disconnected {
            // A leader in another process cannot say that it was killed or suspended.
            match self.0.leader_lock.leader() {
                Leader::Running => {}
                Leader::Nobody => status.connection = Connection::Disconnected,
                Leader::Stalled => {
                    (status.connection, status.problem) =
                        (Connection::Stalled, Some(Problem::stalled_leader()))
                }
            }
        }
        Ok(status)
    }

    /// How sync stands now, and again whenever that changes.
    pub fn watch_status(&self) -> Live<Result<Status>> {
        Live::rereading(&self.0, async |session| {
            Ok((Self(session).status().await?, Trigger::Anything))
        })
    }

    /// What this process does from now on, until the replica is closed.
    pub fn events(&self) -> Live<Event> {
        let events = self
            .0
            .notifier
            .events
            .lock()
            .as_ref()
            .map(|events| events.subscribe());
        let events = unfold(events, async |mut events| {
            match events.as_mut()?.recv().await {
                Ok(event) => Some((event, events)),
                Err(RecvError::Lagged(missed)) => Some((Event::Missed { events: missed }, events)),
                Err(RecvError::Closed) => None,
            }
        });
        Live::new(events.fuse())
    }

    /// The last 200 runs of the engine, oldest first.
    pub async fn runs(&self) -> Result<Vec<Run>> {
        self.0.read(meta::runs).await
    }

    /// The writes and calls on their way, and their history.
    pub fn outbox(&self) -> Outbox {
        Outbox {
            session: self.0.clone(),
        }
    }

    /// The records whose local writes were contested under the `manual` policy.
    pub async fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.some_conflicts(0, usize::MAX).await
    }

    /// Up to `limit` of the [`conflicts`](Self::conflicts), after the first `skip`.
    pub async fn some_conflicts(&self, skip: usize, limit: usize) -> Result<Vec<Conflict>> {
        self.0
            .read(move |db| db.snapshot(|db| reads::conflicts(db, skip, limit)))
            .await
    }

    /// Settles the conflict on a record. Its transaction is sent again once none of
    /// that is contested any more.
    pub async fn resolve(&self, table: &str, key: &str, resolution: Resolution) -> Result<()> {
        let key = RecordKey::new(table, key);
        self.0
            .write(move |w| decisions::resolve(w, &key, resolution))
            .await
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
