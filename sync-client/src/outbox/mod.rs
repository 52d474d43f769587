//! The outbox: every local write, from its capture until the server has settled it.
//!
//! An entry is made by [`capture`], leaves by [`claim`], and is moved on by
//! [`settle`]. Nothing leaves the outbox unless the server settled it or the
//! application [decided](decide) so.

pub(crate) mod calls;
pub(crate) mod capture;
pub(crate) mod claim;
pub(crate) mod coalesce;
pub(crate) mod decide;
mod entry;
mod item;
mod listing;
pub(crate) mod losses;
pub(crate) mod recover;
pub(crate) mod settle;
pub(crate) mod twins;
pub(crate) mod waits;

use synclane_core::Result;

pub use self::entry::{Action, Entry, EntryId, EntryState, Response};
pub(crate) use self::item::{Item, Kind, Note, Pause, select_items};
pub use self::listing::EntryFilter;
use crate::Replica;
use crate::store::meta::{Counters, Stored};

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
    pub(crate) replica: Replica,
}

impl Outbox {
    /// The entries that `filter` selects.
    pub async fn list(&self, filter: EntryFilter) -> Result<Vec<Entry>> {
        self.replica
            .store()
            .read(move |conn| filter.select(conn))
            .await
    }

    /// One entry, unless it has left the history.
    pub async fn get(&self, id: EntryId) -> Result<Option<Entry>> {
        let item = self
            .replica
            .store()
            .read(move |conn| Item::by_id(conn, id.0))
            .await?;
        item.as_ref().map(Entry::of).transpose()
    }

    /// Queues a failed entry again, with the rest of its transaction and fresh
    /// attempts. An entry that is backing off goes at once, and a call in conflict
    /// goes again without `If-Match`.
    pub async fn retry(&self, id: EntryId) -> Result<()> {
        self.replica
            .store()
            .write(move |w| decide::retry(w, id.0))
            .await
    }

    /// Queues every failed entry again, and says how many there were. A delete that was
    /// held to spare a record is held again; only [`retry`](Self::retry) overrides that.
    pub async fn retry_all(&self) -> Result<u64> {
        self.replica.store().write(decide::retry_all).await
    }

    /// Gives up an entry that is pending, failed or in conflict, with the rest of its
    /// transaction. Entries that depend on it fail, and are kept.
    ///
    /// An entry that was sent and never answered may have arrived all the same.
    pub async fn discard(&self, id: EntryId) -> Result<()> {
        self.replica
            .store()
            .write(move |w| decide::discard(w, id.0))
            .await
    }

    /// Waits until the outbox is below its limit.
    pub async fn wait_for_room(&self) -> Result<()> {
        let store = self.replica.store();
        let mut commits = store.signals.pulse.subscribe();
        while store.read(Counters::load).await?.total() >= store.config.outbox_limit {
            commits
                .changed()
                .await
                .map_err(|_| crate::store::closed())?;
        }
        Ok(())
    }
}
