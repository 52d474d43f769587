//! Tells subscribers, in this process and in others, that a head has moved.
//!
//! Notifications are sent after the commit and not in it, because a transaction
//! that notifies takes a lock that all of Postgres shares until its commit is on
//! disk. One that is lost is made up for by [`poll`].

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::Executor;
use sqlx::postgres::{PgListener, PgPoolOptions};
use synclane_core::storage::Heads;
use synclane_core::{PageStream, PullRequest, Result, SyncProvider, Version, WorkspaceId};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::backend::Backend;
use crate::error::{Call, failed, unanswered};
use crate::rows::{text, version};
use crate::sql::{Script, column};

/// The least time between two rounds of notifications from one process.
const ANNOUNCE_PAUSE: Duration = Duration::from_millis(2);
/// How long the listening connection may be silent before it is tested.
const SILENCE: Duration = Duration::from_secs(30);

pub(crate) struct Live {
    heads: Heads,
    /// Marks this provider's notifications, which it has no need to hear.
    sender: String,
    unannounced: Mutex<HashSet<WorkspaceId>>,
    has_news: Notify,
    has_subscriber: Notify,
    listening: AtomicBool,
    closed: AtomicBool,
}

impl Default for Live {
    fn default() -> Self {
        Self {
            heads: Heads::default(),
            sender: uuid::Uuid::new_v4().simple().to_string(),
            unannounced: Mutex::default(),
            has_news: Notify::new(),
            has_subscriber: Notify::new(),
            listening: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        }
    }
}

impl Live {
    /// Call it after the commit.
    pub(crate) fn moved(&self, workspace: &WorkspaceId) {
        self.heads.moved(workspace);
        self.unannounced.lock().insert(workspace.clone());
        self.has_news.notify_one();
    }

    pub(crate) fn follow<'a>(
        &'a self,
        provider: &'a impl SyncProvider,
        request: PullRequest,
    ) -> PageStream<'a> {
        self.has_subscriber.notify_one();
        // All that the poll misses is a restore that leaves the head where it was.
        self.heads
            .follow(provider, request, Duration::from_secs(60))
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.listening.load(Relaxed)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    /// Refuses further calls, and so ends the subscriptions.
    pub(crate) fn close(&self) {
        self.closed.store(true, Relaxed);
        self.heads.all_moved();
    }
}

/// Notifies all providers but `sender` when the transaction that runs it commits.
pub(crate) fn notification(backend: &Backend, sender: &str, workspaces: Vec<&str>) -> Script {
    Script::new().then(
        "SELECT pg_notify(?, ? || ' ' || name) FROM unnest(?::text[]) AS name",
        &[&&*backend.name, &sender, &workspaces],
    )
}

/// Passes this provider's commits on to the others.
pub(crate) async fn announce(backend: Arc<Backend>) {
    loop {
        backend.live.has_news.notified().await;
        announce_now(&backend).await;
        sleep(ANNOUNCE_PAUSE).await;
    }
}

pub(crate) async fn announce_now(backend: &Backend) {
    let moved = std::mem::take(&mut *backend.live.unannounced.lock());
    if !moved.is_empty() {
        let names = column(&moved, WorkspaceId::as_str);
        let script = notification(backend, &backend.live.sender, names);
        if let Err(error) = backend.run::<1>(script).await {
            tracing::debug!(error = format!("{error:#}"), "cannot notify");
        }
    }
}

/// Hears of the others' commits, from the first subscription on.
pub(crate) async fn listen(backend: Arc<Backend>) {
    backend.live.has_subscriber.notified().await;
    loop {
        let ended = listen_until_cut(&backend).await;
        if backend.live.listening.swap(false, Relaxed) {
            let error = ended.err().map(|error| format!("{error:#}"));
            tracing::warn!(error, "lost the connection for notifications; polling");
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn listen_until_cut(backend: &Backend) -> Result<()> {
    let live = &backend.live;
    // A pool of its own, so as not to keep one of the application's connections.
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .connect_lazy_with((*backend.pool.connect_options()).clone());
    let mut listener = PgListener::connect_with(&pool).answer().await?;
    listener.eager_reconnect(false);
    if !can_hear(backend, &mut listener).await? {
        tracing::debug!("LISTEN is silent, as behind a pooler in transaction mode; polling");
        drop((listener, pool));
        sleep(SILENCE * 2).await;
        return Ok(());
    }
    listener.listen(&backend.name).answer().await?;
    live.listening.store(true, Relaxed);
    live.heads.all_moved();
    loop {
        let Ok(heard) = timeout(SILENCE, listener.try_recv()).await else {
            let probe = listener.execute("SELECT 1");
            probe.answer_within(SILENCE).await?;
            continue;
        };
        let Some(notification) = heard.map_err(failed)? else {
            return Ok(());
        };
        if let Some((sender, workspace)) = notification.payload().split_once(' ')
            && sender != live.sender
        {
            live.heads.moved(&workspace.into());
        }
    }
}

/// Tries a channel that no one else uses. Behind a pooler, listening on the real one
/// would have a server connection pass every notification to whoever holds it.
async fn can_hear(backend: &Backend, listener: &mut PgListener) -> Result<bool> {
    let channel = format!("synclane_{}", backend.live.sender);
    listener.listen(&channel).answer().await?;
    let probe = Script::new().then("SELECT pg_notify(?, '')", &[&&*channel]);
    backend.run::<1>(probe).await?;
    match timeout(SILENCE, listener.try_recv()).await {
        Ok(heard) => heard.map_err(failed)?.map(|_| true).ok_or_else(unanswered),
        Err(_) => Ok(false),
    }
}

/// Reads the heads of all workspaces that have subscribers, in one query.
pub(crate) async fn poll(backend: Arc<Backend>, interval: Duration) {
    let mut known = HashMap::new();
    loop {
        sleep(interval).await;
        match watched_heads(&backend).await {
            Ok(heads) => {
                let moved = (heads.iter()).filter(|(id, head)| known.get(*id) != Some(*head));
                moved.for_each(|(id, _)| backend.live.heads.moved(id));
                known = heads;
            }
            Err(error) => tracing::debug!(error = format!("{error:#}"), "cannot poll"),
        }
    }
}

async fn watched_heads(backend: &Backend) -> Result<HashMap<WorkspaceId, Version>> {
    let mut watched = backend.live.heads.watched();
    // A subscription is watched a moment before its first pull refuses a bad id.
    watched.retain(|id| !id.as_str().contains('\0'));
    if watched.is_empty() {
        return Ok(HashMap::new());
    }
    let schema = &backend.schema;
    let script = Script::new().then(
        &format!(
            "SELECT name, coalesce(head, 0)
             FROM unnest(?::text[]) AS name LEFT JOIN {schema}.workspaces USING (name)"
        ),
        &[&column(&watched, WorkspaceId::as_str)],
    );
    let [heads] = backend.run(script).await?;
    let head = |row| Ok((text(row, 0)?.into(), version(row, 1)?));
    heads.iter().map(head).collect()
}
