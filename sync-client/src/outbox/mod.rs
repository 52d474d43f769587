//! The outbox: every local write, from its capture until the server has settled it.
//!
//! An entry is made by [`capture`], leaves by [`claim`], and is moved on by
//! [`settle`]. Nothing leaves the outbox unless the server settled it or the
//! application [decided](decide) so.

pub(crate) mod calls;
pub(crate) mod capture;
pub(crate) mod claim;
mod coalesce;
pub(crate) mod decide;
mod entry;
mod item;
pub(crate) mod recover;
pub(crate) mod settle;
mod waits;

use synclane_core::Result;

pub use self::entry::{Action, Entry, EntryId, EntryState, Response};
pub(crate) use self::item::{Item, Kind, Note, Pause, select_items};
use crate::Replica;
use crate::store::meta::{Counters, Stored};
use crate::store::select;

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

/// Which entries to [list](Outbox::list).
#[derive(Clone, Debug)]
pub struct EntryFilter {
    states: Vec<EntryState>,
    only_lost: bool,
    after: i64,
    limit: usize,
}

impl EntryFilter {
    /// The entries in any of these states.
    pub fn in_states(states: impl IntoIterator<Item = EntryState>) -> Self {
        Self {
            states: states.into_iter().collect(),
            only_lost: false,
            after: 0,
            limit: usize::MAX,
        }
    }

    /// Every entry that is kept.
    pub fn all() -> Self {
        Self::in_states(EntryState::ALL)
    }

    /// The entries that are under way or wait for a decision.
    pub fn open() -> Self {
        Self::in_states(EntryState::ALL.into_iter().filter(|state| state.is_open()))
    }

    /// The entries that have failed or are in conflict.
    pub fn needing_decision() -> Self {
        Self::in_states([EntryState::Failed, EntryState::Conflict])
    }

    /// The entries that are settled.
    pub fn history() -> Self {
        Self::in_states(EntryState::ALL.into_iter().filter(|state| !state.is_open()))
    }

    /// The settled entries that [lost](Entry::has_lost), whole or in part.
    pub fn lost() -> Self {
        Self {
            only_lost: true,
            ..Self::in_states([EntryState::Confirmed, EntryState::Superseded])
        }
    }

    /// Starts after this entry, to page through many.
    #[must_use]
    pub fn after(mut self, entry: EntryId) -> Self {
        self.after = entry.0;
        self
    }

    /// Stops at this many.
    #[must_use]
    pub fn with_limit(mut self, limit: usize) -> Self {
        self.limit = limit;
        self
    }
}

impl Outbox {
    /// The entries that `filter` selects, oldest first.
    pub async fn list(&self, filter: EntryFilter) -> Result<Vec<Entry>> {
        let listing = move |conn: &rusqlite::Connection| {
            let states = filter
                .states
                .iter()
                .fold(0, |bits, state| bits | 1_i64 << state.code());
            // Open entries are found by their indexes, however long the history is.
            let sql = match filter.states.iter().all(|state| state.is_open()) {
                true => select_items!(
                    "id IN (SELECT id FROM sync$outbox WHERE state BETWEEN 1 AND 4
                            UNION ALL SELECT id FROM sync$outbox WHERE ?2 & 1 AND state = 0 AND NOT blocked
                            UNION ALL SELECT o.id FROM sync$outbox o WHERE ?2 & 1 AND record IS NOT NULL
                                                                       AND EXISTS (SELECT 1 FROM sync$waits)
                            UNION ALL SELECT id FROM sync$outbox WHERE ?2 & 1 AND kind = 'call' AND state < 3)
                     AND id > ?1 AND (1 << state) & ?2 AND NOT ?3 ORDER BY id LIMIT ?4"
                ),
                false => select_items!(
                    "id > ?1 AND (1 << state) & ?2
                     AND (NOT ?3 OR lost OR json_array_length(note, '$.lost_fields') > 0)
                     ORDER BY id LIMIT ?4"
                ),
            };
            let limit = i64::try_from(filter.limit).unwrap_or(i64::MAX);
            select(
                conn,
                sql,
                (filter.after, states, filter.only_lost, limit),
                |row| Ok(Entry::of(&Item::read(row)?)?),
            )
        };
        self.replica.store().read(listing).await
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
