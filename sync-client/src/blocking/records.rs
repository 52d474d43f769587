//! Reading and writing records.

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{ConflictPolicy, Hlc, Patch, ProjectId, Result};

use super::live::Live;
use super::outbox::WriteHandle;
use super::waiting::{block_on, waiting_for};
use crate::api::collection::{self, Listing};
use crate::api::{query, transaction};
use crate::model::entry::EntryId;
use crate::model::realms::Permissions;
use crate::model::rows::Rows;

/// The records of one table, as values of `T`. Cheap to clone.
#[derive(Debug)]
pub struct Collection<T>(pub(super) collection::Collection<T>);

impl<T> Clone for Collection<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Collection<T> {
    /// The table's name.
    pub fn table(&self) -> &str {
        self.0.table()
    }

    /// Settles contested writes by `policy`, whatever the schema says.
    #[must_use]
    pub fn with_policy(&self, policy: ConflictPolicy) -> Self {
        Self(self.0.with_policy(policy))
    }

    /// Gives writes this priority, whatever the schema says. Higher leaves the outbox first.
    #[must_use]
    pub fn with_priority(&self, priority: i32) -> Self {
        Self(self.0.with_priority(priority))
    }

    /// Creates records in `project`, for the life of their keys.
    #[must_use]
    pub fn with_project(&self, project: impl Into<ProjectId>) -> Self {
        Self(self.0.with_project(project))
    }

    /// Holds writes back until the server has settled these entries.
    #[must_use]
    pub fn after(&self, entries: impl IntoIterator<Item = EntryId>) -> Self {
        Self(self.0.after(entries))
    }

    waiting_for! { Collection:
        fn patch[F: Serialize + ?Sized](self: &Self, key: &str, fields: &F) -> WriteHandle;
        fn apply(self: &Self, key: &str, patch: Patch) -> WriteHandle;
        fn delete(self: &Self, key: &str) -> WriteHandle;
        fn permissions(self: &Self, key: &str) -> Permissions;
    }

    /// What the user may do with the record under `key` now, and again whenever that changes.
    pub fn watch_permissions(&self, key: &str) -> Live<Result<Permissions>> {
        Live(self.0.watch_permissions(key))
    }
}

impl<T: Serialize> Collection<T> {
    waiting_for! { Collection:
        fn put(self: &Self, key: &str, value: &T) -> WriteHandle;
        fn can_put(self: &Self, key: &str, value: &T) -> bool;
    }
}

impl<T: Serialize + DeserializeOwned> Collection<T> {
    waiting_for! { Collection:
        fn update(self: &Self, key: &str, edit: impl FnOnce(&mut T)) -> WriteHandle;
    }
}

impl<T: DeserializeOwned + 'static> Collection<T> {
    waiting_for! { Collection:
        fn get(self: &Self, key: &str) -> Option<T>;
        fn list(self: &Self) -> Listing<T>;
        fn list_after(self: &Self, after: &str, limit: usize) -> Listing<T>;
        fn search(self: &Self, text: &str, limit: usize) -> Listing<T>;
    }

    /// What [`search`](Self::search) finds now, and again whenever that has changed.
    pub fn watch_search(&self, text: &str, limit: usize) -> Live<Result<Listing<T>>> {
        Live(self.0.watch_search(text, limit))
    }

    /// The record under `key` now, and again whenever it has changed.
    pub fn watch(&self, key: &str) -> Live<Result<Option<T>>> {
        Live(self.0.watch(key))
    }

    /// All records now, and again whenever any has changed.
    pub fn watch_all(&self) -> Live<Result<Listing<T>>> {
        Live(self.0.watch_all())
    }
}

/// One `SELECT` over what the application sees. [The async `Query`](crate::Query) describes the views.
#[derive(Clone, Debug)]
#[must_use = "a query does nothing unless it is fetched or watched"]
pub struct Query(pub(super) query::Query);

impl Query {
    /// Gives the next parameter its value.
    pub fn bind(self, value: impl Serialize) -> Self {
        Self(self.0.bind(value))
    }

    /// See [the async `fetch`](crate::Query::fetch).
    pub fn fetch<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        block_on(self.0.fetch())
    }

    /// See [the async `fetch_each`](crate::Query::fetch_each).
    pub fn fetch_each<T: DeserializeOwned>(&self) -> Result<Vec<Result<T>>> {
        block_on(self.0.fetch_each())
    }

    /// The rows as [`fetch_each`](Self::fetch_each) gives them, now and whenever they have changed.
    pub fn watch_each<T: DeserializeOwned + 'static>(&self) -> Live<Result<Vec<Result<T>>>> {
        Live(self.0.watch_each())
    }

    waiting_for! { Query:
        fn rows(self: &Self) -> Rows;
    }

    /// The rows as [`fetch`](Self::fetch) gives them, now and whenever they have changed.
    pub fn watch<T: DeserializeOwned + 'static>(&self) -> Live<Result<Vec<T>>> {
        Live(self.0.watch())
    }

    /// The rows, untyped, now and whenever they have changed.
    pub fn watch_rows(&self) -> Live<Result<Rows>> {
        Live(self.0.watch_rows())
    }
}

/// Writes that commit together. It reads its own writes, and rolls back when dropped.
#[derive(Debug)]
#[must_use = "a transaction rolls back unless it is committed"]
pub struct Transaction(pub(super) transaction::Transaction);

impl Transaction {
    /// See [the async `get`](crate::Transaction::get).
    pub fn get<T: DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
    ) -> Result<Option<T>> {
        block_on(self.0.get(&collection.0, key))
    }

    /// See [the async `list`](crate::Transaction::list).
    pub fn list<T: DeserializeOwned>(&mut self, collection: &Collection<T>) -> Result<Listing<T>> {
        block_on(self.0.list(&collection.0))
    }

    /// See [the async `put`](crate::Transaction::put).
    pub fn put<T: Serialize>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        value: &T,
    ) -> Result<()> {
        block_on(self.0.put(&collection.0, key, value))
    }

    /// See [the async `put_many`](crate::Transaction::put_many).
    pub fn put_many<T: Serialize>(
        &mut self,
        collection: &Collection<T>,
        records: impl IntoIterator<Item = (String, T)>,
    ) -> Result<()> {
        block_on(self.0.put_many(&collection.0, records))
    }

    /// See [the async `update`](crate::Transaction::update).
    pub fn update<T: Serialize + DeserializeOwned>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        edit: impl FnOnce(&mut T),
    ) -> Result<()> {
        block_on(self.0.update(&collection.0, key, edit))
    }

    /// See [the async `patch`](crate::Transaction::patch).
    pub fn patch<T, F: Serialize + ?Sized>(
        &mut self,
        collection: &Collection<T>,
        key: &str,
        fields: &F,
    ) -> Result<()> {
        block_on(self.0.patch(&collection.0, key, fields))
    }

    /// See [the async `apply`](crate::Transaction::apply).
    pub fn apply<T>(&mut self, collection: &Collection<T>, key: &str, patch: Patch) -> Result<()> {
        block_on(self.0.apply(&collection.0, key, patch))
    }

    /// See [the async `delete`](crate::Transaction::delete).
    pub fn delete<T>(&mut self, collection: &Collection<T>, key: &str) -> Result<()> {
        block_on(self.0.delete(&collection.0, key))
    }

    waiting_for! { Transaction:
        fn sort_key(self: &mut Self) -> Hlc;
        fn commit(self: Self) -> WriteHandle;
    }
}
