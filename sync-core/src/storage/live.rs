use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Error, ErrorKind, PageStream, PullRequest, SyncProvider, WorkspaceId};

/// Wakes subscriptions when a workspace's head may have moved (P8).
///
/// A notification carries no data. Subscriptions always read through `pull`, at their own
/// pace, so a slow one builds no backlog, and a lost notification only causes a delay.
#[derive(Debug, Default)]
pub struct Heads {
    watched: Mutex<HashMap<WorkspaceId, watch::Sender<()>>>,
}

impl Heads {
    /// Wakes the subscriptions of `workspace`. Call it after the commit.
    pub fn moved(&self, workspace: &WorkspaceId) {
        if let Some(hint) = self.watched.lock().get(workspace) {
            hint.send_replace(());
        }
    }

    /// Wakes every subscription. Call it when notifications may have been lost.
    pub fn all_moved(&self) {
        for hint in self.watched.lock().values() {
            hint.send_replace(());
        }
    }

    /// The workspaces that have a subscription now.
    pub fn watched(&self) -> Vec<WorkspaceId> {
        self.watched.lock().keys().cloned().collect()
    }

    /// A subscription that pulls whenever it is woken, and at least every `poll_interval`.
    pub fn follow<'a, P: SyncProvider + ?Sized>(
        &'a self,
        provider: &'a P,
        request: PullRequest,
        poll_interval: Duration,
    ) -> PageStream<'a> {
        // Listening starts before the first pull, so no commit falls between them.
        let mut watched = self.watched.lock();
        let workspace = request.scope.workspace.clone();
        let hints = watched.entry(workspace.clone()).or_default().subscribe();
        let listener = Listener {
            heads: self,
            workspace,
            hints,
        };
        pages(provider, request, poll_interval, Some(listener))
    }
}

struct Listener<'a> {
    heads: &'a Heads,
    workspace: WorkspaceId,
    hints: watch::Receiver<()>,
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        let mut watched = self.heads.watched.lock();
        // Drop the receiver while holding the lock. Otherwise two listeners that end at once
        // could each see the other, and neither would remove the entry.
        self.hints = watch::channel(()).1;
        if watched
            .get(&self.workspace)
            .is_some_and(watch::Sender::is_closed)
        {
            watched.remove(&self.workspace);
        }
    }
}

/// A subscription that pulls every `interval`.
pub fn poll<P: SyncProvider + ?Sized>(
    provider: &P,
    request: PullRequest,
    interval: Duration,
) -> PageStream<'_> {
    pages(provider, request, interval, None)
}

fn pages<'a, P: SyncProvider + ?Sized>(
    provider: &'a P,
    mut request: PullRequest,
    poll_interval: Duration,
    mut listener: Option<Listener<'a>>,
) -> PageStream<'a> {
    Box::pin(async_stream::try_stream! {
        let (mut first, mut generation) = (true, None);
        loop {
            if let Some(listener) = &mut listener {
                listener.hints.mark_unchanged();
            }
            let page = provider.pull(request.clone()).await?;
            let (moved, has_more) = (page.next_cursor > request.cursor, page.has_more);
            let is_backfilling = page.realms.as_ref().is_some_and(|realms| !realms.backfilled.is_empty());
            if has_more && !moved {
                Err(Error::new(ErrorKind::Protocol, "a page has more but its cursor did not move"))?;
            }
            if page.has_realm_news(&mut generation) || moved || first {
                first = false;
                request.advance(&page);
                yield page;
            }
            let has_backfills = request.realms.as_ref().is_some_and(|realms| !realms.backfill.is_empty());
            match &mut listener {
                _ if has_more || (has_backfills && is_backfilling) => {}
                Some(listener) => drop(crate::time::timeout(poll_interval, listener.hints.changed()).await),
                None => crate::time::sleep(poll_interval).await,
            }
        }
    })
}
