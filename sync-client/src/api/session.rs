//! What every handle of one opened replica shares.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;
use synclane_core::SyncProvider;
use tracing::Instrument;

use crate::database::entries;
use crate::engine::background;
use crate::platform::store::Store;
use crate::platform::tasks::Task;

/// The store, and the background sync that stops when the last clone of this is dropped.
#[derive(Clone)]
pub(crate) struct Session {
    store: Store,
    background: Arc<Mutex<Option<Task<()>>>>,
}

impl Session {
    pub(super) fn new(store: Store) -> Self {
        Self {
            store,
            background: Arc::default(),
        }
    }

    /// See [`Store::with_blocking`].
    pub(crate) fn with_blocking(&self, is_blocking: bool) -> Self {
        Self {
            store: self.store.with_blocking(is_blocking),
            background: Arc::clone(&self.background),
        }
    }

    pub(super) fn connect(&self, provider: Box<dyn SyncProvider>) {
        let (store, mut running) = (self.store.with_blocking(false), self.background.lock());
        let (previous, span) = (
            running.take().map(Task::stop),
            tracing::info_span!("background", workspace = ?store.workspace),
        );
        let task = async move {
            // Once that has let go of the lead, this one can take it without a wait.
            if let Some(stopped) = previous {
                stopped.await;
            }
            background::run(&store, &*provider).await;
        };
        *running = Some(self.platform.start(task.instrument(span)));
    }

    pub(super) async fn disconnect(&self) {
        let Some(task) = self.background.lock().take() else {
            return;
        };
        task.stop().await;
        // The next leader does this too; here it only keeps the status true.
        if let Ok(Some(_lease)) = self.leader_lock.try_take() {
            let _ = self.write(entries::recall).await;
        }
    }
}

impl Deref for Session {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replica")
            .field("path", &self.config.path)
            .field("workspace", &self.workspace)
            .finish_non_exhaustive()
    }
}
