//! A server in memory, devices on disk, and a line between them that tests can tamper with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::storage::Rules;
use synclane_core::*;

/// Follows tokio's clock, so that it runs on while a test's time is paused.
#[derive(Debug)]
pub(crate) struct Clock {
    started: tokio::time::Instant,
    base: AtomicI64,
}

impl Clock {
    pub(crate) fn at(millis: i64) -> Arc<Self> {
        Arc::new(Self {
            started: tokio::time::Instant::now(),
            base: millis.into(),
        })
    }

    pub(crate) fn skip(&self, span: Duration) {
        self.base
            .fetch_add(span.as_millis() as i64, Ordering::SeqCst);
    }
}

impl WallClock for Clock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.base.load(Ordering::SeqCst)).plus(self.started.elapsed())
    }
}

pub(crate) const NOW: i64 = 1_800_000_000_000;
pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub(crate) struct World {
    pub(crate) dir: tempfile::TempDir,
    pub(crate) server: MemoryProvider,
    pub(crate) clock: Arc<Clock>,
    schema: Schema,
    /// Set for tests on paused time, where waiting for a thread would let it race ahead.
    seeds: Option<AtomicU64>,
}

impl World {
    pub(crate) fn new() -> Self {
        Self::with_schema(Schema::new())
    }

    pub(crate) fn with_schema(schema: Schema) -> Self {
        let clock = Clock::at(NOW);
        Self {
            dir: tempfile::tempdir().unwrap(),
            server: MemoryProvider::with_rules(Rules::new(schema.clone()).unwrap())
                .with_clock(clock.clone()),
            clock,
            schema,
            seeds: None,
        }
    }

    /// For `#[tokio::test(start_paused = true)]`.
    pub(crate) fn paused(mut self) -> Self {
        self.seeds = Some(1.into());
        self
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn builder(&self, name: &str) -> ReplicaBuilder {
        let builder = Replica::builder(self.path(name))
            .with_workspace("w")
            .with_schema(self.schema.clone())
            .with_clock(self.clock.clone());
        match &self.seeds {
            Some(seeds) => builder.simulated(seeds.fetch_add(1, Ordering::SeqCst)),
            None => builder,
        }
    }

    pub(crate) async fn device(&self, name: &str) -> Replica {
        self.builder(name).open().await.unwrap()
    }

    /// Two devices that both have the note `n`.
    pub(crate) async fn two_with(&self, note: Value) -> (Replica, Replica) {
        let (a, b) = (self.device("a").await, self.device("b").await);
        notes(&a).put("n", &note).await.unwrap();
        self.sync([&a, &b]).await;
        (a, b)
    }

    pub(crate) async fn sync<const N: usize>(&self, replicas: [&Replica; N]) {
        for replica in replicas {
            replica.sync(&self.server).await.unwrap();
        }
    }

    pub(crate) fn line(&self) -> Line {
        Line {
            server: self.server.clone(),
            state: Arc::default(),
        }
    }

    pub(crate) async fn log(&self) -> Vec<Change> {
        log_of(&self.server).await
    }

    pub(crate) async fn logged_keys(&self) -> Vec<String> {
        self.log()
            .await
            .into_iter()
            .map(|change| change.key)
            .collect()
    }

    /// The server's live records, by `table/key`.
    pub(crate) async fn state(&self) -> BTreeMap<String, Value> {
        live_records(&self.server).await
    }

    /// Compacts all history, waiting for no device.
    pub(crate) async fn compact(&self) {
        let policy = RetentionPolicy::default()
            .with_retention(Duration::ZERO)
            .with_device_expiry(Duration::ZERO);
        self.server.compact(&"w".into(), &policy).await.unwrap();
    }
}

async fn log_of(server: &MemoryProvider) -> Vec<Change> {
    let mut request = PullRequest::new(Scope::new("w"), 0).with_limit(usize::MAX);
    let mut changes = Vec::new();
    loop {
        let page = server.pull(request.clone()).await.unwrap();
        request.advance(&page);
        changes.extend(page.changes);
        if !page.has_more {
            return changes;
        }
    }
}

pub(crate) async fn live_records(server: &MemoryProvider) -> BTreeMap<String, Value> {
    let mut state = BTreeMap::new();
    for change in log_of(server).await {
        let key = change.record_key().to_string();
        match change.payload {
            Some(payload) => state.insert(key, payload.decode().unwrap()),
            None => state.remove(&key),
        };
    }
    state
}

/// What a replica shows, by `table/key`.
pub(crate) async fn state(replica: &Replica) -> BTreeMap<String, Value> {
    let mut state = BTreeMap::new();
    for table in replica.tables().await.unwrap() {
        let records = replica.collection::<Value>(&table).list().await.unwrap();
        state.extend(
            records
                .into_iter()
                .map(|(key, value)| (format!("{table}/{key}"), value)),
        );
    }
    state
}

pub(crate) async fn keys(replica: &Replica) -> Vec<String> {
    state(replica).await.into_keys().collect()
}

pub(crate) fn notes(replica: &Replica) -> Collection<Value> {
    replica.collection("notes")
}

pub(crate) async fn note(replica: &Replica) -> Option<Value> {
    notes(replica).get("n").await.unwrap()
}

pub(crate) async fn fill(replica: &Replica, table: &str, count: usize) {
    let mut batch = replica.batch().await.unwrap();
    let records = (0..count).map(|i| (format!("k{i:06}"), json!({ "i": i })));
    batch
        .put_many(&replica.collection(table), records)
        .await
        .unwrap();
    batch.commit().await.unwrap();
}

pub(crate) async fn entries(replica: &Replica, filter: EntryFilter) -> Vec<Entry> {
    replica.outbox().list(filter).await.unwrap()
}

pub(crate) async fn entry(replica: &Replica, handle: &WriteHandle) -> Entry {
    replica
        .outbox()
        .get(handle.entries().next().unwrap())
        .await
        .unwrap()
        .unwrap()
}

/// Threads, their messages, and replies to messages.
pub(crate) fn chat() -> Schema {
    let messages = Table::new()
        .with_reference("thread", "threads")
        .with_reference("reply_to", "messages");
    Schema::new()
        .with_table("threads", Table::new())
        .with_table("messages", messages)
}

/// Notes, of which the server refuses those that say `bad`, though devices do not.
pub(crate) fn picky() -> World {
    let refuse = |note: &Payload| {
        if note.as_str().contains("bad") {
            Err("it is bad".into())
        } else {
            Ok(())
        }
    };
    let mut world =
        World::with_schema(Schema::new().with_table("notes", Table::new().with_validator(refuse)));
    world.schema = Schema::new();
    world
}

/// Fails the test if `future` takes so long that it can only be stuck.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), future)
        .await
        .expect("it never happened")
}

pub(crate) async fn until(replica: &Replica, condition: impl Fn(&Status) -> bool) -> Status {
    let mut statuses = replica.watch_status();
    soon(async {
        loop {
            let status = statuses.next().await.unwrap().unwrap();
            if condition(&status) {
                return status;
            }
        }
    })
    .await
}

/// The events so far.
pub(crate) fn taken(events: &mut Live<Event>) -> Vec<Event> {
    std::iter::from_fn(|| {
        futures_util::FutureExt::now_or_never(tokio::task::unconstrained(events.next())).flatten()
    })
    .collect()
}

pub(crate) fn error(kind: ErrorKind) -> Error {
    Error::new(kind, "as the test has it")
}

type Hook<Q, A> = Arc<dyn Fn(MemoryProvider, Q) -> BoxFuture<'static, Result<A>> + Send + Sync>;

/// The way from a device to the server.
#[derive(Clone)]
pub(crate) struct Line {
    server: MemoryProvider,
    state: Arc<LineState>,
}

#[derive(Default)]
struct LineState {
    is_down: AtomicBool,
    on_push: Mutex<Option<Hook<PushRequest, PushResponse>>>,
    on_pull: Mutex<Option<Hook<PullRequest, Page>>>,
    info: Mutex<Option<ProviderInfo>>,
    pushes: Mutex<Vec<PushRequest>>,
    pulls: Mutex<Vec<PullRequest>>,
    greetings: Mutex<Vec<tokio::time::Instant>>,
}

impl Line {
    pub(crate) fn set_down(&self, is_down: bool) {
        self.state.is_down.store(is_down, Ordering::SeqCst);
    }

    pub(crate) fn set_info(&self, info: ProviderInfo) {
        *self.state.info.lock() = Some(info);
    }

    /// Has `hook` answer pushes, with the server at hand.
    pub(crate) fn on_push<F>(
        &self,
        hook: impl Fn(MemoryProvider, PushRequest) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<PushResponse>> + Send + 'static,
    {
        *self.state.on_push.lock() = Some(Arc::new(move |server, request| {
            Box::pin(hook(server, request))
        }));
    }

    pub(crate) fn on_pull<F>(
        &self,
        hook: impl Fn(MemoryProvider, PullRequest) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<Page>> + Send + 'static,
    {
        *self.state.on_pull.lock() = Some(Arc::new(move |server, request| {
            Box::pin(hook(server, request))
        }));
    }

    pub(crate) fn lose_replies(&self) {
        self.on_push(async |server, request| {
            server
                .push(request)
                .await
                .and(Err(error(ErrorKind::Unavailable)))
        });
    }

    pub(crate) fn mend(&self) {
        *self.state.on_push.lock() = None;
        *self.state.on_pull.lock() = None;
        self.set_down(false);
    }

    pub(crate) fn pushes(&self) -> Vec<PushRequest> {
        self.state.pushes.lock().clone()
    }

    pub(crate) fn ops(&self) -> Vec<Operation> {
        self.pushes()
            .into_iter()
            .flat_map(|push| push.ops)
            .collect()
    }

    pub(crate) fn pulls(&self) -> Vec<PullRequest> {
        self.state.pulls.lock().clone()
    }

    /// When the device tried to connect.
    pub(crate) fn greetings(&self) -> Vec<tokio::time::Instant> {
        self.state.greetings.lock().clone()
    }

    fn check(&self) -> Result<()> {
        match self.state.is_down.load(Ordering::SeqCst) {
            true => Err(error(ErrorKind::Unavailable)),
            false => Ok(()),
        }
    }
}

#[async_trait]
impl SyncProvider for Line {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.check()?;
        self.state.pushes.lock().push(request.clone());
        let hook = self.state.on_push.lock().clone();
        match hook {
            Some(hook) => hook(self.server.clone(), request).await,
            None => self.server.push(request).await,
        }
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.check()?;
        self.state.pulls.lock().push(request.clone());
        let hook = self.state.on_pull.lock().clone();
        match hook {
            Some(hook) => hook(self.server.clone(), request).await,
            None => self.server.pull(request).await,
        }
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        self.server
            .subscribe(request)
            .map(|page| self.check().and(page))
            .boxed()
    }

    async fn info(&self) -> Result<ProviderInfo> {
        self.state
            .greetings
            .lock()
            .push(tokio::time::Instant::now());
        self.check()?;
        let info = self.state.info.lock().clone();
        match info {
            Some(info) => Ok(info),
            None => self.server.info().await,
        }
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        self.check()?;
        self.server.report_cursor(report).await
    }
}
