//! The handle through which an application does everything.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use synclane_core::{
    DeviceId, Error, ErrorKind, Hlc, Payload, RecordKey, Result, Schema, SyncProvider, UserId,
    WorkspaceId,
};
use tokio::sync::broadcast::error::RecvError;
use tokio::task::JoinHandle;

use crate::outbox::capture::Captured;
use crate::outbox::{calls, decide};
use crate::records::scan;
use crate::store::{Store, meta};
use crate::{
    Call, Collection, Conflict, Event, Filter, Live, LocalId, MissingRecords, NewServer, Outbox,
    Query, ReplicaBuilder, Resolution, Run, ScanReason, Status, Transaction, Verification,
    WriteHandle, engine,
};

/// A device's copy of one workspace, in one SQLite file.
///
/// Clones are cheap and share everything. Several processes may open the same file:
/// all read and write, and one at a time talks to the server. Background sync stops
/// when the last clone is dropped.
#[derive(Clone)]
pub struct Replica(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    runtime: tokio::runtime::Handle,
    background: Mutex<Option<JoinHandle<()>>>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.background.get_mut().iter().for_each(JoinHandle::abort);
    }
}

impl Replica {
    /// Opens the replica of `workspace` at `path`, and creates it if it is missing.
    /// This touches no network.
    pub async fn open(path: impl Into<PathBuf>, workspace: impl Into<WorkspaceId>) -> Result<Self> {
        Self::builder(path).with_workspace(workspace).open().await
    }

    /// Opens a replica with options, such as a schema.
    pub fn builder(path: impl Into<PathBuf>) -> ReplicaBuilder {
        ReplicaBuilder::new(path.into())
    }

    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self(Arc::new(Shared {
            store,
            runtime: tokio::runtime::Handle::current(),
            background: Mutex::default(),
        }))
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.0.store
    }

    /// Stops background sync and closes the file, for every clone. Dropping the last
    /// clone loses nothing either; this also waits until the file is let go.
    pub async fn close(&self) -> Result<()> {
        self.disconnect().await;
        self.store().close().await
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.store().config.path
    }

    /// The workspace.
    pub fn workspace(&self) -> &WorkspaceId {
        &self.store().workspace
    }

    /// This replica's name in stamps. It takes a new one when it finds that it was
    /// restored from a backup, or that a copy of its file is in use too.
    pub fn device(&self) -> &DeviceId {
        self.store().signals.device.current()
    }

    /// The schema.
    pub fn schema(&self) -> &Schema {
        &self.store().schema
    }

    /// Whose replica this is, once that is known.
    pub async fn user(&self) -> Result<Option<UserId>> {
        Ok(self.store().progress().await?.user)
    }

    /// A value that the application keeps with this replica, and that is not synced.
    pub async fn setting(&self, name: &str) -> Result<Option<String>> {
        let name = format!("setting:{name}");
        self.store().read(move |conn| meta::get(conn, &name)).await
    }

    /// Keeps a value with this replica. It is not synced.
    pub async fn set_setting(&self, name: &str, value: impl Into<String>) -> Result<()> {
        let (name, value) = (format!("setting:{name}"), value.into());
        self.store()
            .write(move |w| meta::set(&w.conn, &name, &value))
            .await
    }
}

/// Reading and writing.
impl Replica {
    /// The records of `table`, as values of `T`. For untyped JSON, take
    /// `serde_json::Value`, or [`Payload`] to keep the exact text.
    pub fn collection<T>(&self, table: impl Into<String>) -> Collection<T> {
        Collection::new(self.clone(), table.into())
    }

    /// The tables of the schema and those that have or had records, in order.
    pub async fn tables(&self) -> Result<Vec<String>> {
        let mut tables = self.store().read(crate::records::tables).await?;
        tables.extend(self.schema().tables().map(|(name, _)| name.to_owned()));
        tables.sort();
        tables.dedup();
        Ok(tables)
    }

    /// A read-only SQL query, in which each table is a view.
    pub fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.clone(), sql.into())
    }

    /// Begins writes that commit together, here and on the server.
    pub async fn transaction(&self) -> Result<Transaction> {
        Transaction::begin(self, true).await
    }

    /// Begins writes that commit together here, but travel and are judged each by
    /// itself. Unlike a transaction, a batch may be of any size.
    pub async fn batch(&self) -> Result<Transaction> {
        Transaction::begin(self, false).await
    }

    /// A reading of the device's clock, as a key that gives records the same order on
    /// every device. It is greater than those made here before, and than those of the
    /// writes that have arrived, unless a device's clock is over a day ahead.
    pub async fn sort_key(&self) -> Result<Hlc> {
        self.store().write(|w| w.next_sort_key()).await
    }

    /// Queues a call to the application's API.
    pub async fn call(&self, call: Call) -> Result<WriteHandle> {
        let entry = self.store().write(|w| calls::capture(w, call)).await?;
        Ok(WriteHandle::new(self, [Captured { entry, step: None }]))
    }

    /// The id that the server assigned for `local`, a JSON string or number, once it has.
    pub async fn server_id(&self, local: &LocalId) -> Result<Option<Payload>> {
        let local = local.clone();
        self.store()
            .read(move |conn| calls::remote_id(conn, local.as_str()))
            .await
    }
}

/// Syncing.
impl Replica {
    /// Keeps the replica in step with `provider` in the background, in place of any
    /// provider before: it sends writes at once, receives changes live, and rides out
    /// any trouble, which shows in the [`status`](Self::status).
    pub fn connect(&self, provider: impl SyncProvider + 'static) {
        let run = engine::background::run(Arc::clone(self.store()), Arc::new(provider));
        let mut background = self.0.background.lock();
        let previous = background.take().inspect(JoinHandle::abort);
        *background = Some(self.0.runtime.spawn(async move {
            // Once it has let go of the lead, this one can take it without a wait.
            if let Some(previous) = previous {
                let _ = previous.await;
            }
            run.await;
        }));
    }

    /// Stops background sync. What was in flight is sent again later, harmlessly.
    pub async fn disconnect(&self) {
        let running = self.0.background.lock().take();
        if let Some(task) = running.inspect(JoinHandle::abort) {
            let _ = task.await;
            // The next leader does this too; here it only keeps the status true.
            if let Ok(Some(_lease)) = self.lease().await {
                let _ = self.store().write(crate::outbox::recover::recall).await;
            }
        }
    }

    async fn lease(&self) -> Result<Option<engine::leader::Lease>> {
        let path = self.path().to_owned();
        self.store()
            .blocking(move || engine::leader::Lease::try_take(&path))
            .await
    }

    /// Syncs once: pulls, sends all that can go, and pulls until that is confirmed.
    ///
    /// Entries that fail or conflict are no error of the sync; see
    /// [`Status::needs_decision`]. If background sync or another process leads, that
    /// does the work, with its own provider.
    pub async fn sync(&self, provider: &dyn SyncProvider) -> Result<Run> {
        engine::once::sync(self.store(), provider).await
    }

    /// Says that the network is back, or the user signed in, so that background sync
    /// tries at once and not after its wait.
    pub fn network_is_back(&self) {
        self.store().signals.network.send_replace(());
    }

    /// Says that the user has signed in or out. Background sync drops its connection and
    /// its cached token at once, and asks the token source again.
    pub fn credentials_changed(&self) {
        self.store().signals.credentials.send_replace(());
    }

    /// Lets sync go on after it has stopped with [`ErrorKind::UnknownServer`]. The next sync
    /// acts on the decision, unless the server that the replica knows is back by then.
    pub async fn accept_new_server(&self, decision: NewServer) -> Result<()> {
        self.store()
            .write(move |w| scan::accept_new_server(w, decision))
            .await
    }

    /// The records that the server has lost and this device keeps.
    pub fn missing(&self) -> MissingRecords {
        MissingRecords {
            replica: self.clone(),
        }
    }

    /// Which part of the workspace the replica holds.
    pub async fn filter(&self) -> Result<Filter> {
        Ok(self.store().progress().await?.filter)
    }

    /// Changes which part of the workspace the replica holds. Records outside it leave
    /// at once, and no delete is sent; those that come inside arrive with the next sync.
    pub async fn set_filter(&self, filter: Filter) -> Result<()> {
        self.store().write(|w| scan::set_filter(w, filter)).await
    }

    /// Compares the confirmed records with those of `provider`. It changes nothing.
    pub async fn verify(&self, provider: &dyn SyncProvider) -> Result<Verification> {
        crate::verify::compare(self.store(), provider).await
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
        self.store()
            .write(|w| scan::begin(w, ScanReason::Repair))
            .await?;
        self.sync(provider).await
    }
}

/// Watching and deciding.
impl Replica {
    /// How sync stands.
    pub async fn status(&self) -> Result<Status> {
        Status::read(self.store()).await
    }

    /// How sync stands now, and again whenever that changes.
    pub fn watch_status(&self) -> Live<Result<Status>> {
        let replica = self.clone();
        // The leader's death in another process is no commit, so it takes looking.
        Live::on_any_commit(self.store(), Duration::from_secs(1), move || {
            let replica = replica.clone();
            async move { replica.status().await }
        })
    }

    /// What this process does from now on, until the replica is closed.
    pub fn events(&self) -> Live<Event> {
        let mut events = self.store().signals.events.subscribe();
        let closed = self.store().signals.closed.clone();
        Live::new(async_stream::stream! {
            loop {
                let received = tokio::select! {
                    biased;
                    received = events.recv() => received,
                    () = closed.cancelled() => return,
                };
                match received {
                    Ok(event) => yield event,
                    Err(RecvError::Lagged(events)) => yield Event::Missed { events },
                    Err(RecvError::Closed) => return,
                }
            }
        })
    }

    /// The last 200 runs of the engine, oldest first.
    pub async fn runs(&self) -> Result<Vec<Run>> {
        self.store().read(engine::runs::list).await
    }

    /// The writes and calls on their way, and their history.
    pub fn outbox(&self) -> Outbox {
        Outbox {
            replica: self.clone(),
        }
    }

    /// The records whose local writes were contested under the `manual` policy.
    pub async fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.some_conflicts(0, usize::MAX).await
    }

    /// Up to `limit` of the [`conflicts`](Self::conflicts), after the first `skip`.
    pub async fn some_conflicts(&self, skip: usize, limit: usize) -> Result<Vec<Conflict>> {
        let listing = move |conn: &_| crate::conflict::list(conn, skip, limit);
        self.store().snapshot(listing).await
    }

    /// Settles the conflict on a record. Its transaction is sent again once none of
    /// that is contested any more.
    pub async fn resolve(&self, table: &str, key: &str, resolution: Resolution) -> Result<()> {
        let key = RecordKey::new(table, key);
        self.store()
            .write(|w| decide::resolve(w, key, resolution))
            .await
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replica")
            .field("path", &self.path())
            .field("workspace", self.workspace())
            .finish_non_exhaustive()
    }
}
