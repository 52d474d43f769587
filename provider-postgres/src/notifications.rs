//! The background tasks by which processes tell each other of commits: [`send`] notifies,
//! [`listen`] receives, and [`poll`] makes up for notifications that were lost.
//!
//! Notifications are sent after the commit, not as part of it. A transaction that notifies
//! holds a server-wide lock until its commit is on disk, which would serialize all writers.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sqlx::Executor;
use sqlx::postgres::{PgListener, PgPoolOptions};
use synclane_core::{Result, Version, WorkspaceId};
use tokio::time::{sleep, timeout};

use crate::backend::Backend;
use crate::error::{WithTimeout, from_sqlx, timed_out};
use crate::rows::{get, text, version};
use crate::sql::{Script, column};

/// The least time between two rounds of notifications from one process.
const SEND_PAUSE: Duration = Duration::from_millis(2);
/// How long the listening connection may be silent before it is tested.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A script that notifies every provider except `sender`, once its transaction commits.
pub(crate) fn notification(backend: &Backend, sender: &str, workspaces: Vec<&str>) -> Script {
    Script::new().then(
        "SELECT pg_notify(?, ? || ' ' || name) FROM unnest(?::text[]) AS name",
        &[&&*backend.name, &sender, &workspaces],
    )
}

/// Notifies other providers of this provider's commits.
pub(crate) async fn send(backend: Arc<Backend>) {
    loop {
        backend.subscriptions.has_commit.notified().await;
        send_now(&backend).await;
        sleep(SEND_PAUSE).await;
    }
}

pub(crate) async fn send_now(backend: &Backend) {
    let moved = std::mem::take(&mut *backend.subscriptions.unannounced.lock());
    if !moved.is_empty() {
        let names = column(&moved, WorkspaceId::as_str);
        let script = notification(backend, &backend.subscriptions.sender, names);
        if let Err(error) = backend.run::<1>(script).await {
            tracing::debug!(error = format!("{error:#}"), "cannot notify");
        }
    }
}

/// Listens for other providers' commits. It connects when the first subscriber arrives.
pub(crate) async fn listen(backend: Arc<Backend>) {
    backend.subscriptions.has_subscriber.notified().await;
    loop {
        let ended = listen_until_disconnected(&backend).await;
        if backend.subscriptions.listening.swap(false, Relaxed) {
            let error = ended.err().map(|error| format!("{error:#}"));
            tracing::warn!(error, "lost the connection for notifications; polling");
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn listen_until_disconnected(backend: &Backend) -> Result<()> {
    let subscriptions = &backend.subscriptions;
    // A pool of its own, so as not to keep one of the application's connections.
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .connect_lazy_with((*backend.pool.connect_options()).clone());
    let mut listener = PgListener::connect_with(&pool).with_timeout().await?;
    listener.eager_reconnect(false);
    if !notifications_arrive(backend, &mut listener).await? {
        tracing::debug!("LISTEN is silent, as behind a pooler in transaction mode; polling");
        drop((listener, pool));
        sleep(IDLE_TIMEOUT * 2).await;
        return Ok(());
    }
    listener.listen(&backend.name).with_timeout().await?;
    subscriptions.listening.store(true, Relaxed);
    subscriptions.heads.all_moved();
    loop {
        let Ok(heard) = timeout(IDLE_TIMEOUT, listener.try_recv()).await else {
            let probe = listener.execute("SELECT 1");
            probe.with_timeout_of(IDLE_TIMEOUT).await?;
            continue;
        };
        let Some(notification) = heard.map_err(from_sqlx)? else {
            return Ok(());
        };
        if let Some((sender, workspace)) = notification.payload().split_once(' ')
            && sender != subscriptions.sender
        {
            subscriptions.heads.moved(&workspace.into());
        }
    }
}

/// Tests whether notifications arrive, on a channel that nobody else uses. Behind a pooler
/// they do not. Listening on the real channel there would leave a shared server connection
/// passing every notification to whichever client uses it next.
async fn notifications_arrive(backend: &Backend, listener: &mut PgListener) -> Result<bool> {
    let channel = format!("synclane_{}", backend.subscriptions.sender);
    listener.listen(&channel).with_timeout().await?;
    let probe = Script::new().then("SELECT pg_notify(?, '')", &[&&*channel]);
    backend.run::<1>(probe).await?;
    match timeout(IDLE_TIMEOUT, listener.try_recv()).await {
        Ok(heard) => heard
            .map_err(from_sqlx)?
            .map(|_| true)
            .ok_or_else(timed_out),
        Err(_) => Ok(false),
    }
}

/// At each interval, reads the heads of all workspaces that have subscribers, in one
/// query, and wakes the subscribers of those that moved or were reindexed.
pub(crate) async fn poll(backend: Arc<Backend>, interval: Duration) {
    let mut known = HashMap::new();
    loop {
        sleep(interval).await;
        match watched_heads(&backend).await {
            Ok(heads) => {
                let moved = (heads.iter()).filter(|(id, head)| known.get(*id) != Some(*head));
                moved.for_each(|(id, _)| backend.subscriptions.heads.moved(id));
                known = heads;
            }
            Err(error) => tracing::debug!(error = format!("{error:#}"), "cannot poll"),
        }
    }
}

/// The head and the generation of each workspace that has subscribers.
async fn watched_heads(backend: &Backend) -> Result<HashMap<WorkspaceId, (Version, i64)>> {
    let mut watched = backend.subscriptions.heads.watched();
    // A subscription with a malformed id is in this list until its first pull refuses it.
    watched.retain(|id| !id.as_str().contains('\0'));
    if watched.is_empty() {
        return Ok(HashMap::new());
    }
    let schema = &backend.schema;
    let script = Script::new().then(
        &format!(
            "SELECT name, coalesce(head, 0), coalesce(generation, 0)
             FROM unnest(?::text[]) AS name LEFT JOIN {schema}.workspaces USING (name)"
        ),
        &[&column(&watched, WorkspaceId::as_str)],
    );
    let [heads] = backend.run(script).await?;
    let head = |row| Ok((text(row, 0)?.into(), (version(row, 1)?, get(row, 2)?)));
    heads.iter().map(head).collect()
}
