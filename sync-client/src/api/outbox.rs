//! The application's view of the outbox.

use synclane_core::Result;

use super::session::Session;
use crate::database::{decisions, reads};
use crate::model::entry::{Entry, EntryId};
use crate::model::entry_filter::EntryFilter;
use crate::platform::store::closed;
use crate::rules::entry::OutboxEntry;
use crate::storage::outbox;

/// A replica's writes and calls on their way to the server, and their recent history.
///
/// ```
/// use synclane_client::{EntryFilter, Replica};
///
/// # async fn example(replica: Replica) -> synclane_core::Result<()> {
/// let outbox = replica.outbox();
/// for entry in outbox.list(EntryFilter::needing_decision()).await? {
///     eprintln!("{:?} did not go through: {:?}", entry.action, entry.reason);
///     outbox.discard(entry.id).await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Outbox {
    pub(super) session: Session,
}

impl Outbox {
    /// The entries that `filter` selects.
    pub async fn list(&self, filter: EntryFilter) -> Result<Vec<Entry>> {
        self.session
            .read(move |db| {
                outbox::list(db, &filter)?
                    .iter()
                    .map(OutboxEntry::to_public)
                    .collect()
            })
            .await
    }

    /// One entry, unless it has left the history.
    pub async fn get(&self, id: EntryId) -> Result<Option<Entry>> {
        let entry = self.session.read(move |db| outbox::by_id(db, id.0)).await?;
        entry.as_ref().map(OutboxEntry::to_public).transpose()
    }

    /// Queues a failed entry again, with the rest of its transaction and fresh
    /// attempts. An entry that is backing off goes at once, and a call in conflict
    /// goes again without `If-Match`.
    pub async fn retry(&self, id: EntryId) -> Result<()> {
        self.session.write(move |w| decisions::retry(w, id.0)).await
    }

    /// Queues every failed entry again, and says how many there were. A delete that was
    /// held to spare a record is held again; only [`retry`](Self::retry) overrides that.
    pub async fn retry_all(&self) -> Result<u64> {
        self.session.write(decisions::retry_all).await
    }

    /// Gives up an entry that is pending, failed or in conflict, with the rest of its
    /// transaction. Entries that depend on it fail, and are kept.
    ///
    /// An entry that was sent and never answered may have arrived all the same.
    pub async fn discard(&self, id: EntryId) -> Result<()> {
        self.session
            .write(move |w| decisions::discard(w, id.0))
            .await
    }

    /// Waits until the outbox is below its limit.
    pub async fn wait_for_room(&self) -> Result<()> {
        let mut commits = self.session.notifier.commits.subscribe();
        while self.session.read(reads::counters).await?.total() >= self.session.config.outbox_limit
        {
            commits.changed().await.map_err(|_| closed())?;
        }
        Ok(())
    }
}
