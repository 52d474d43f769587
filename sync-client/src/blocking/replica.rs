//! The handle through which an application does everything.

use std::path::{Path, PathBuf};
use std::time::Duration;

use synclane_core::{DeviceId, Hlc, Payload, Result, Schema, SyncProvider, UserId, WorkspaceId};

use super::live::Live;
use super::outbox::{MissingRecords, Outbox, WriteHandle};
use super::records::{Collection, Query, Transaction};
use super::waiting::{block_on, waiting_for};
use crate::api::builder::ReplicaBuilder;
use crate::api::replica;
use crate::model::call::{Call, LocalId};
use crate::model::conflict::{Conflict, Resolution};
use crate::model::event::Event;
use crate::model::filter::Filter;
use crate::model::missing::NewServer;
use crate::model::realms::RealmSubscription;
use crate::model::status::{Run, Status};
use crate::model::verification::Verification;

/// A device's copy of one workspace. Clones are cheap, and can be used from any thread.
///
/// `From` converts between this and [the async `Replica`](crate::Replica). Both then share
/// the file and the background sync.
#[derive(Clone, Debug)]
pub struct Replica(replica::Replica);

impl From<replica::Replica> for Replica {
    fn from(replica: replica::Replica) -> Self {
        Self(replica::Replica(replica.0.with_blocking(true)))
    }
}

impl From<Replica> for replica::Replica {
    fn from(replica: Replica) -> Self {
        Self(replica.0.0.with_blocking(false))
    }
}

impl ReplicaBuilder {
    /// Opens the replica for the [blocking API](crate::blocking). This touches no network.
    pub fn open_blocking(self) -> Result<Replica> {
        block_on(self.open()).map(Replica::from)
    }
}

impl Replica {
    /// Opens the replica of `workspace` at `path`, and creates it if it is missing.
    pub fn open(path: impl Into<PathBuf>, workspace: impl Into<WorkspaceId>) -> Result<Self> {
        Self::builder(path)
            .with_workspace(workspace)
            .open_blocking()
    }

    /// Opens a new replica that lives in memory until it is dropped.
    pub fn open_in_memory(workspace: impl Into<WorkspaceId>) -> Result<Self> {
        block_on(replica::Replica::open_in_memory(workspace)).map(Self::from)
    }

    /// Opens a replica with options. End with [`ReplicaBuilder::open_blocking`].
    pub fn builder(path: impl Into<PathBuf>) -> ReplicaBuilder {
        replica::Replica::builder(path)
    }

    /// The file, or `:memory:`.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The workspace.
    pub fn workspace(&self) -> &WorkspaceId {
        self.0.workspace()
    }

    /// This replica's name in stamps.
    pub fn device(&self) -> &DeviceId {
        self.0.device()
    }

    /// The schema.
    pub fn schema(&self) -> &Schema {
        self.0.schema()
    }

    /// The records of `table`, as values of `T`.
    pub fn collection<T>(&self, table: impl Into<String>) -> Collection<T> {
        Collection(self.0.collection(table))
    }

    /// A read-only SQL query, in which each table is a view.
    pub fn query(&self, sql: impl Into<String>) -> Query {
        Query(self.0.query(sql))
    }

    /// Begins writes that commit together, here and on the server.
    pub fn transaction(&self) -> Result<Transaction> {
        block_on(self.0.transaction()).map(Transaction)
    }

    /// Begins writes that commit together here, but travel and are judged each by itself.
    pub fn batch(&self) -> Result<Transaction> {
        block_on(self.0.batch()).map(Transaction)
    }

    /// Keeps the replica in step with `provider`, on a background thread.
    pub fn connect(&self, provider: impl SyncProvider + 'static) {
        block_on(async { self.0.connect(provider) });
    }

    /// Stops background sync. What was in flight is sent again later, harmlessly.
    pub fn disconnect(&self) {
        block_on(self.0.disconnect());
    }

    /// Says that the network is back, so that background sync tries at once.
    pub fn network_is_back(&self) {
        self.0.network_is_back();
    }

    /// Says that the user has signed in or out, so that background sync drops its token at once.
    pub fn credentials_changed(&self) {
        self.0.credentials_changed();
    }

    /// How sync stands now, and again whenever that changes.
    pub fn watch_status(&self) -> Live<Result<Status>> {
        Live(self.0.watch_status())
    }

    /// The subscriptions to realms now, and again whenever they change.
    pub fn watch_subscriptions(&self) -> Live<Result<Vec<RealmSubscription>>> {
        Live(self.0.watch_subscriptions())
    }

    /// What this process does from now on, until the replica is closed.
    pub fn events(&self) -> Live<Event> {
        Live(self.0.events())
    }

    /// The writes and calls on their way, and their history.
    pub fn outbox(&self) -> Outbox {
        Outbox(self.0.outbox())
    }

    /// The records that the server has lost and this device keeps.
    pub fn missing(&self) -> MissingRecords {
        MissingRecords(self.0.missing())
    }

    waiting_for! { Replica:
        fn close(self: &Self) -> ();
        fn user(self: &Self) -> Option<UserId>;
        fn setting(self: &Self, name: &str) -> Option<String>;
        fn set_setting(self: &Self, name: &str, value: impl Into<String>) -> ();
        fn tables(self: &Self) -> Vec<String>;
        fn sort_key(self: &Self) -> Hlc;
        fn call(self: &Self, call: Call) -> WriteHandle;
        fn server_id(self: &Self, local: &LocalId) -> Option<Payload>;
        fn sync(self: &Self, provider: &dyn SyncProvider) -> Run;
        fn accept_new_server(self: &Self, decision: NewServer) -> ();
        fn filter(self: &Self) -> Filter;
        fn set_filter(self: &Self, filter: Filter) -> ();
        fn subscribe(self: &Self, table: &str, key: &str) -> ();
        fn subscribe_for(self: &Self, table: &str, key: &str, duration: Duration) -> ();
        fn unsubscribe(self: &Self, table: &str, key: &str, linger: Duration) -> ();
        fn subscription_loaded(self: &Self, table: &str, key: &str) -> ();
        fn subscriptions(self: &Self) -> Vec<RealmSubscription>;
        fn verify(self: &Self, provider: &dyn SyncProvider) -> Verification;
        fn repair(self: &Self, provider: &dyn SyncProvider) -> Run;
        fn status(self: &Self) -> Status;
        fn runs(self: &Self) -> Vec<Run>;
        fn conflicts(self: &Self) -> Vec<Conflict>;
        fn some_conflicts(self: &Self, skip: usize, limit: usize) -> Vec<Conflict>;
        fn resolve(self: &Self, table: &str, key: &str, resolution: Resolution) -> ();
    }
}
