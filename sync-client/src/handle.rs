//! Following a write to its end.

use synclane_core::{ErrorKind, Result};

use crate::outbox::Item;
use crate::outbox::capture::Captured;
use crate::store::{self, Db, Fault};
use crate::{Entry, EntryId, EntryState, Replica};

/// A write, a transaction or a call that is safely in the outbox. It may be dropped.
#[derive(Clone, Debug)]
pub struct WriteHandle {
    replica: Replica,
    entries: Vec<Captured>,
}

impl WriteHandle {
    pub(crate) fn new(replica: &Replica, entries: impl IntoIterator<Item = Captured>) -> Self {
        Self {
            replica: replica.clone(),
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
        let store = self.replica.store();
        let mut commits = store.signals.pulse.subscribe();
        let mut entries = Vec::with_capacity(self.entries.len());
        while entries.len() < self.entries.len() {
            commits.mark_unchanged();
            let next: Vec<_> = self.entries[entries.len()..]
                .iter()
                .copied()
                .take(1000)
                .collect();
            let asked = next.len();
            let settled = store
                .snapshot(move |conn| settled_among(conn, &next))
                .await?;
            let is_waiting = settled.len() < asked;
            entries.extend(settled);
            if is_waiting {
                commits.changed().await.map_err(|_| store::closed())?;
            }
        }
        entries.dedup_by_key(|entry| entry.id);
        Ok(Settlement { entries })
    }
}

/// The entries up to the first that is still under way.
fn settled_among(conn: &rusqlite::Connection, writes: &[Captured]) -> Db<Vec<Entry>> {
    let mut settled = Vec::new();
    for Captured { entry: id, step } in writes {
        let gone = || {
            Fault::new(
                ErrorKind::NotFound,
                format!("entry {id} has left the history"),
            )
        };
        let own = step
            .map(|step| Item::by_id(conn, step))
            .transpose()?
            .flatten();
        let item = own.or(Item::by_id(conn, *id)?).ok_or_else(gone)?;
        if item.state.is_underway() {
            break;
        }
        settled.push(Entry::of(&item)?);
    }
    Ok(settled)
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
