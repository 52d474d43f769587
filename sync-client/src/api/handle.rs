//! Following a write to its end.

use synclane_core::Result;

use super::session::Session;
use crate::database::capture::Captured;
use crate::database::reads;
use crate::model::entry::{Entry, EntryId, EntryState};
use crate::platform::store::closed;

/// A write, a transaction or a call that is safely in the outbox. It may be dropped.
#[derive(Clone, Debug)]
pub struct WriteHandle {
    session: Session,
    entries: Vec<Captured>,
}

impl WriteHandle {
    pub(crate) fn new(session: &Session, entries: impl IntoIterator<Item = Captured>) -> Self {
        Self {
            session: session.clone(),
            entries: entries.into_iter().collect(),
        }
    }

    /// Its entries in the outbox; none if it changed nothing. A write that was folded
    /// into an earlier one has that one's entry.
    pub fn entries(&self) -> impl Iterator<Item = EntryId> + use<> {
        let mut ids = Vec::from_iter(self.entries.iter().map(|write| EntryId(write.entry)));
        ids.dedup();
        ids.into_iter()
    }

    /// Waits until the server has settled it, or it waits for a decision. Something
    /// must be syncing, here or in another process.
    pub async fn settled(&self) -> Result<Settlement> {
        let (mut commits, mut entries) = (self.session.notifier.commits.subscribe(), Vec::new());
        while let rest @ [_, ..] = &self.entries[entries.len()..] {
            commits.mark_unchanged();
            let next = rest[..rest.len().min(1000)].to_vec();
            let wanted = entries.len() + next.len();
            entries.extend(
                self.session
                    .read(move |db| db.snapshot(|db| reads::settled(db, &next)))
                    .await?,
            );
            if entries.len() < wanted {
                commits.changed().await.map_err(|_| closed())?;
            }
        }
        entries.dedup_by_key(|entry| entry.id);
        Ok(Settlement { entries })
    }
}

/// How a write, a transaction or a call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "a settled write may have lost or failed"]
#[non_exhaustive]
pub struct Settlement {
    /// Its entries, each with its state, and its reason if it did not go through.
    pub entries: Vec<Entry>,
}

impl Settlement {
    /// Whether the server has all of it, or it was undone before there was need to send it.
    pub fn is_confirmed(&self) -> bool {
        self.entries.iter().all(|entry| {
            matches!(entry.state, EntryState::Confirmed | EntryState::Cancelled)
                && !entry.has_lost()
        })
    }
}
