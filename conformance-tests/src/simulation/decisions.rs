//! What users decide about writes that failed, are in conflict or are not sent yet.

use synclane_client::{Conflict, Entry, EntryState, Resolution};
use synclane_core::{ErrorKind, RecordKey};

use super::Checked;
use super::device::Device;
use super::oracle::Sight;

impl Device {
    /// Decides on one entry, if any needs it. A user who `gives_up` keeps nothing.
    pub(super) async fn decide(&self, gives_up: bool) -> Checked {
        self.act(async |sight| {
            let conflicts = self.replica.conflicts().await?;
            let failed = |entry: &&Entry| entry.state == EntryState::Failed;
            let failed: Vec<_> = sight.entries.iter().filter(failed).collect();
            let (conflict, failed) =
                (self.world).draw(|rng| (rng.choice(&conflicts), rng.choice(failed)));
            match (conflict, failed) {
                (Some(conflict), None) => self.resolve(conflict, gives_up, sight).await,
                (Some(conflict), _) if self.world.one_in(2) => {
                    self.resolve(conflict, gives_up, sight).await
                }
                (_, Some(entry)) if gives_up || self.world.one_in(3) => {
                    self.discard(entry, sight).await
                }
                (_, Some(entry)) => {
                    self.replica.outbox().retry(entry.id).await?;
                    self.say("retried", format_args!("#{}", entry.id));
                    Ok(())
                }
                (None, None) => Ok(()),
            }
        })
        .await
    }

    /// Takes back any entry that can be, also one that is only waiting.
    pub(super) async fn take_back(&self) -> Checked {
        self.act(async |sight| {
            let is_idle =
                |entry: &&Entry| entry.state == EntryState::Pending || entry.state.needs_decision();
            let idle: Vec<_> = sight.entries.iter().filter(is_idle).collect();
            match self.world.draw(|rng| rng.choice(idle)) {
                Some(entry) => self.discard(entry, sight).await,
                None => Ok(()),
            }
        })
        .await
    }

    async fn discard(&self, entry: &Entry, sight: &Sight) -> Checked {
        let is_along = |other: &&Entry| {
            other.id == entry.id || (other.group.is_some() && other.group == entry.group)
        };
        let entries = sight.entries.iter().filter(is_along);
        let is_logged = entries.clone().any(|entry| entry.version.is_some());
        match self.replica.outbox().discard(entry.id).await {
            Err(error) if error.kind() == ErrorKind::Invalid && is_logged => {
                return Ok(());
            }
            discarded => discarded?,
        }
        self.say("discarded", format_args!("#{}", entry.id));
        (self.world.oracle.lock().discarded).extend(entries.map(|entry| (self.index, entry.id)));
        Ok(())
    }

    async fn resolve(&self, conflict: &Conflict, gives_up: bool, sight: &Sight) -> Checked {
        let (name, resolution) = match self.world.draw(|rng| rng.u8(..3)) {
            0 if !gives_up => ("mine", Resolution::Mine),
            1 if !gives_up => (
                "merged",
                Resolution::merged(&self.fresh_record(&conflict.table))?,
            ),
            _ => ("theirs", Resolution::Theirs),
        };
        let key = RecordKey::new(&conflict.table, &conflict.key);
        self.replica
            .resolve(&key.table, &key.key, resolution.clone())
            .await?;
        self.say("resolved", format_args!("{key} as {name}"));
        (self.world.oracle.lock()).resolved(self.index, conflict, &resolution, sight);
        Ok(())
    }
}
