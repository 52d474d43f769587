//! Which entries of the outbox to list.

use super::entry::{EntryId, EntryState};

/// Which entries to [list](crate::Outbox::list). They come oldest first by default.
#[derive(Clone, Debug)]
pub struct EntryFilter {
    pub(crate) states: Vec<EntryState>,
    pub(crate) only_lost: bool,
    pub(crate) after: Option<i64>,
    pub(crate) newest_first: bool,
    pub(crate) limit: usize,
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

    /// The settled entries that [lost](super::entry::Entry::has_lost), whole or in part.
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
}
