//! Finds entries for the application.

use rusqlite::Connection;

use super::{Entry, EntryId, EntryState, Item, select_items};
use crate::store::{Db, select};

/// Which entries to [list](super::Outbox::list). They come oldest first by default.
#[derive(Clone, Debug)]
pub struct EntryFilter {
    states: Vec<EntryState>,
    only_lost: bool,
    after: Option<i64>,
    newest_first: bool,
    limit: usize,
}

impl EntryFilter {
    /// The entries in any of these states.
    pub fn in_states(states: impl IntoIterator<Item = EntryState>) -> Self {
        Self {
            states: states.into_iter().collect(),
            only_lost: false,
            after: None,
            newest_first: false,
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

    /// Starts after this entry in the order of the listing, to page through many.
    #[must_use]
    pub fn after(mut self, entry: EntryId) -> Self {
        self.after = Some(entry.0);
        self
    }

    /// Stops at this many.
    #[must_use]
    pub fn with_limit(mut self, limit: usize) -> Self {
        self.limit = limit;
        self
    }

    /// Lists from the newest to the oldest.
    #[must_use]
    pub fn newest_first(mut self) -> Self {
        self.newest_first = true;
        self
    }

    pub(super) fn select(&self, conn: &Connection) -> Db<Vec<Entry>> {
        let states = self.states.iter().map(|state| 1_i64 << state.code());
        let states = states.fold(0, |all, bit| all | bit);
        // Open entries are found by their indexes, however long the history is.
        let among = match self.states.iter().all(|state| state.is_open()) {
            false => "true",
            true if !self.states.contains(&EntryState::Pending) => {
                "id IN (SELECT id FROM sync$outbox WHERE state BETWEEN 1 AND 4)"
            }
            true => {
                "id IN (SELECT id FROM sync$outbox WHERE state BETWEEN 1 AND 4
                        UNION ALL SELECT id FROM sync$outbox WHERE record IS NOT NULL
                        UNION ALL SELECT id FROM sync$outbox WHERE kind = 'call' AND state < 3)"
            }
        };
        let (past, order, start) = match self.newest_first {
            true => ("<", "DESC", i64::MAX),
            false => (">", "ASC", i64::MIN),
        };
        let sql = format!(
            "{} {among} AND id {past} ? AND (1 << state) & ?
             AND (NOT ? OR lost OR json_array_length(note, '$.lost_fields') > 0)
             ORDER BY id {order} LIMIT ?",
            select_items!("")
        );
        let limit = i64::try_from(self.limit).unwrap_or(i64::MAX);
        let values = (self.after.unwrap_or(start), states, self.only_lost, limit);
        select(conn, &sql, values, |row| Ok(Entry::of(&Item::read(row)?)?))
    }
}
