//! A folder with a database in it, and shorthand for using one.

use std::path::PathBuf;
use std::time::Duration;

use rusqlite::Connection;
use synclane_core::*;
use synclane_sqlite::{SqliteBuilder, SqliteProvider};

pub(crate) struct Site(tempfile::TempDir);

impl Site {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.file("server.db")
    }

    pub(crate) fn builder(&self) -> SqliteBuilder {
        SqliteProvider::builder(self.path())
    }

    pub(crate) async fn open(&self) -> SqliteProvider {
        self.builder().open().await.unwrap()
    }

    pub(crate) async fn open_with(&self, schema: Schema) -> SqliteProvider {
        self.builder().with_schema(schema).open().await.unwrap()
    }

    pub(crate) fn sql(&self) -> Connection {
        Connection::open(self.path()).unwrap()
    }

    pub(crate) fn count(&self, table: &str) -> i64 {
        let query = format!("SELECT count(*) FROM {table}");
        self.sql().query_row(&query, [], |row| row.get(0)).unwrap()
    }

    pub(crate) fn assert_whole(&self) {
        let verdict = self
            .sql()
            .query_row("PRAGMA integrity_check", [], |row| row.get(0));
        assert_eq!(verdict, Ok("ok".to_owned()));
    }
}

pub(crate) fn scope() -> Scope {
    Scope::new("w")
}

/// Threads, and messages that refer to one by `field`.
pub(crate) fn chat(field: &str) -> Schema {
    Schema::new()
        .with_table("threads", Table::new())
        .with_table("messages", Table::new().with_reference(field, "threads"))
}

pub(crate) fn stamp(clock: u64) -> Stamp {
    Stamp::new("d", OpId::random(), "h", clock)
}

pub(crate) fn put(table: &str, key: impl ToString, json: &str, clock: u64) -> Operation {
    Operation::put(table, key.to_string(), json.parse().unwrap(), stamp(clock))
}

pub(crate) fn note(key: impl ToString) -> Operation {
    put("notes", key, "{}", 1)
}

pub(crate) fn delete(table: &str, key: impl ToString, clock: u64) -> Operation {
    Operation::delete(table, key.to_string(), stamp(clock))
}

pub(crate) fn batch(ops: impl IntoIterator<Item = Operation>) -> PushRequest {
    PushRequest::new(scope(), ops.into_iter().collect())
}

/// Pushes operations that must all apply, and gives the head.
pub(crate) async fn apply(
    provider: &SqliteProvider,
    ops: impl IntoIterator<Item = Operation>,
) -> u64 {
    let response = provider.push(batch(ops)).await.unwrap();
    for result in &response.results {
        assert_eq!(result.status, OpStatus::Applied, "{result:?}");
    }
    response.head.get()
}

pub(crate) async fn read_all(provider: &dyn SyncProvider, mut request: PullRequest) -> Vec<Change> {
    let mut changes = Vec::new();
    loop {
        let page = provider.pull(request.clone()).await.unwrap();
        request.advance(&page);
        changes.extend(page.changes);
        if !page.has_more {
            return changes;
        }
    }
}

pub(crate) fn from_start() -> PullRequest {
    PullRequest::new(scope(), 0)
}

/// The keys of the live records, in the order of their latest changes.
pub(crate) async fn live_keys(provider: &SqliteProvider) -> Vec<String> {
    let latest = read_all(provider, from_start().with_latest_only(true)).await;
    let live = latest.into_iter().filter(|change| change.payload.is_some());
    live.map(|change| change.key).collect()
}

pub(crate) fn keep_no_changes() -> RetentionPolicy {
    RetentionPolicy::default().with_retention(Duration::ZERO)
}

/// Shorter than a subscription's own polling, so that only a wake-up is in time.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    let deadline = Duration::from_secs(25);
    tokio::time::timeout(deadline, future).await.unwrap()
}

#[derive(Debug)]
pub(crate) struct StoppedClock;

impl WallClock for StoppedClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(1_800_000_000_000)
    }
}
