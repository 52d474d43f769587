//! What the WebAssembly module needs beyond the public API. This is no part of that API, and
//! changes without notice.

use std::time::Duration;

use futures_util::FutureExt;
use serde::Deserialize;
use synclane_core::{ErrorKind, Result};

use super::handle::WriteHandle;
use super::live::{Live, Trigger};
use super::replica::Replica;
use crate::database::capture::Captured;
use crate::database::mutations;
pub use crate::model::mutation::{Mutation, Preview, Request, Seen, StaleRead};
use crate::storage::file;

/// Commits a mutation, and gives its answer as JSON. A `request` that has been committed before
/// only gets the same answer again.
pub async fn mutate(
    replica: &Replica,
    mutation: Mutation,
    request: Option<Request>,
) -> Result<String> {
    let job = move |w: &mut _| mutations::run_once(w, mutation.0, request.as_ref());
    replica.0.write(job).await
}

/// Reads as a transaction would after some steps. It changes nothing.
pub async fn preview(replica: &Replica, preview: Preview) -> Result<Seen> {
    let lock = replica.0.lock().await?;
    let running = (replica.0)
        .run(move |shared| (shared.with_writer(|w| mutations::preview(w, preview)), lock).0);
    running.await
}

/// The `token` in the answer to a write. It is good for as long as the outbox's history.
#[derive(Debug, Deserialize)]
pub struct WriteToken(Vec<(i64, Option<i64>)>);

impl WriteToken {
    /// The handle of that write.
    pub fn handle(self, replica: &Replica) -> WriteHandle {
        let writes = self
            .0
            .into_iter()
            .map(|(entry, step)| Captured { entry, step });
        WriteHandle::new(&replica.0, writes)
    }
}

/// The result of `read` now, and whenever it has changed. `read` also gives the tables that it
/// depends on, or none if any commit can change it.
pub fn watch<F>(
    replica: &Replica,
    read: impl Fn(Replica) -> F + Send + 'static,
) -> Live<Result<String>>
where
    F: Future<Output = Result<(String, Option<Vec<String>>)>> + Send,
{
    Live::rereading(&replica.0, move |session| {
        read(Replica(session)).map(|result| {
            result.map(|(json, tables)| (json, tables.map_or(Trigger::Anything, Trigger::Tables)))
        })
    })
}

/// Empties the write-ahead log into the database whenever nothing has been committed for `quiet`,
/// until the replica is closed.
pub async fn checkpoint_when_quiet(replica: &Replica, quiet: Duration) {
    let (session, mut commits) = (&replica.0, replica.0.notifier.commits.subscribe());
    loop {
        commits.mark_unchanged();
        session.platform.sleep(quiet).await;
        if commits.has_changed().unwrap_or(false) {
            continue;
        }
        // It fails when the disk is full, and everything then stays in the log.
        let result = session.read(file::checkpoint).await;
        if result.is_err_and(|error| error.kind() == ErrorKind::Closed)
            || commits.changed().await.is_err()
        {
            return;
        }
    }
}
