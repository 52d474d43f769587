//! What users decide: about writes that failed, are in conflict or are not sent yet, about
//! missing records, and about a server that their device does not know.

use synclane_client::{Conflict, Entry, EntryState, NewServer, Resolution};
use synclane_core::{ErrorCode, ErrorKind, RecordKey};

use super::device::Device;
use super::oracle::Sight;
use super::plan::Workload;
use super::violation::{Checked, require};

impl Device {
    /// Decides on one entry, if any needs it. A user who `gives_up` keeps nothing.
    pub(super) async fn decide(&self, gives_up: bool) -> Checked {
        self.act(async |sight| {
            let conflicts = self.replica.conflicts().await?;
            let failed = |entry: &&Entry| entry.state == EntryState::Failed;
            let failed: Vec<_> = sight.entries.iter().filter(failed).collect();
            let deferred = failed
                .iter()
                .find(|it| it.code == Some(ErrorCode::RateLimited));
            require!(
                Drains,
                deferred.is_none(),
                "d{} gave up on {deferred:?}, which the server only asked it to send again",
                self.index
            );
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
                (_, Some(entry)) => self.retry(entry, sight).await,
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

    /// Puts back or forgets missing records, if there are any.
    pub(super) async fn decide_on_missing(&self, gives_up: bool) -> Checked {
        self.act(async |sight| {
            let Some(key) = self.world.draw(|rng| rng.choice(sight.missing.keys())) else {
                return Ok(());
            };
            let (missing, all) = (self.replica.missing(), self.world.one_in(4));
            let forgets = gives_up || self.world.one_in(3) || !self.may_put_back();
            match (forgets, all) {
                (true, true) => drop(missing.forget_all().await?),
                (true, false) => drop(missing.forget(&key.table, &key.key).await?),
                (false, true) => drop(missing.put_back_all().await?),
                (false, false) => drop(missing.put_back(&key.table, &key.key).await?),
            }
            let decided = sight.missing.keys().filter(|other| all || *other == key);
            for key in decided {
                self.say(if forgets { "forgot" } else { "put back" }, key);
                (self.world.oracle.lock().devices[self.index].decided).insert(key.clone());
            }
            Ok(())
        })
        .await
    }

    /// Accepts a server that the device does not know, if that server is here to stay.
    /// Says whether it did.
    pub(super) async fn accept_new_server(&self) -> Checked<bool> {
        self.act(async |sight| {
            let is_for_good = self.world.route.lock().stand_in.is_none()
                && self.world.oracle.lock().may_be_unknown(self.index, sight);
            if !sight.has_unknown_server() || !is_for_good {
                return Ok(false);
            }
            let (name, choice) = match self.world.one_in(2) && self.may_put_back() {
                true => ("refills the server", NewServer::Refill),
                false => ("takes the server's state", NewServer::TakeItsState),
            };
            let refills = matches!(choice, NewServer::Refill);
            self.replica.accept_new_server(choice).await?;
            self.say(name, "");
            let own = &mut self.world.oracle.lock().devices[self.index];
            own.has_accepted = true;
            own.refills |= refills;
            Ok(true)
        })
        .await
    }

    /// A put replaces a counter, so its sum would no longer say which increments count.
    fn may_put_back(&self) -> bool {
        self.world.plan.workload() != Workload::Counters
    }

    async fn retry(&self, entry: &Entry, sight: &Sight) -> Checked {
        self.replica.outbox().retry(entry.id).await?;
        self.say("retried", format_args!("#{}", entry.id));
        // To retry a delete that was held for its cascade is to say that it is meant.
        let held = sight
            .unit_of(entry)
            .filter(|it| it.code == Some(ErrorCode::Conflict));
        (self.world.oracle.lock().devices[self.index].forced).extend(held.map(|it| it.id));
        Ok(())
    }

    async fn discard(&self, entry: &Entry, sight: &Sight) -> Checked {
        let entries = sight.unit_of(entry);
        let is_logged = entries.clone().any(|entry| entry.version.is_some());
        match self.replica.outbox().discard(entry.id).await {
            Err(error) if error.kind() == ErrorKind::Invalid && is_logged => {
                return Ok(());
            }
            discarded => discarded?,
        }
        self.say("discarded", format_args!("#{}", entry.id));
        (self.world.oracle.lock().devices[self.index].discarded).extend(entries.map(|it| it.id));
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
