//! Checks all that the server tells a user, against their rights when it was read (P17).

use synclane_core::{Change, OpResult, Operation, Page, PushRequest, RecordKey, Version};

use super::access::Realm;
use super::history::{Logged, Timeline};
use super::record::{Record, decode, parents};
use super::state::Oracle;
use crate::simulation::trace::short;
use crate::simulation::users::{USERS, User};
use crate::simulation::violation::{Checked, require};

/// A user, and the log as far as it went when the server read it for them.
struct Reader<'a> {
    user: User,
    timeline: &'a Timeline,
    head: Version,
}

impl Oracle {
    /// Checks a page that was read for `device` when the log ended at `head`.
    pub(in crate::simulation) fn check_page(
        &self,
        device: usize,
        page: &Page,
        head: Version,
    ) -> Checked {
        let Some(reader) = self.reader(device, head) else {
            return Ok(());
        };
        let realms = page.realms.iter();
        for change in (page.changes.iter()).chain(realms.clone().flat_map(|it| &it.records)) {
            reader.check_change(change)?;
        }
        for eviction in realms.flat_map(|it| &it.evicted) {
            let (key, version) = (eviction.record_key(), eviction.version);
            require!(
                LeaksNothing,
                reader.saw_leave(&key, version),
                "{} is told that {key} left at v{version}, from no realm of theirs",
                reader.user.name
            );
        }
        Ok(())
    }

    /// Checks the answer to a push that began when the log ended at `before`. Each result
    /// must have been fit for the user at some point of the batch.
    pub(super) fn check_results(
        &self,
        device: usize,
        request: &PushRequest,
        results: &[OpResult],
        before: Version,
    ) -> Checked {
        let heads = before.get()..=self.history.head().get();
        let readers = Vec::from_iter(heads.filter_map(|head| self.reader(device, head.into())));
        for (op, result) in request.ops.iter().zip(results) {
            let checks = readers
                .iter()
                .map(|it| it.check_result(request, op, result));
            checks.reduce(Result::or).unwrap_or(Ok(()))?;
        }
        Ok(())
    }

    /// Checks the error that ended a call of `device`.
    pub(in crate::simulation) fn check_error(
        &self,
        device: usize,
        message: &str,
        ops: &[Operation],
    ) -> Checked {
        let reader = self.reader(device, self.history.head());
        reader.map_or(Ok(()), |reader| reader.check_message(message, ops))
    }

    fn reader(&self, device: usize, head: Version) -> Option<Reader<'_>> {
        Some(Reader {
            user: self.user_of(device)?,
            timeline: &self.history.now,
            head: head.min(self.history.head()),
        })
    }
}

impl Reader<'_> {
    fn check_change(&self, change: &Change) -> Checked {
        let (name, key, version) = (self.user.name, change.record_key(), change.version);
        let mut changes =
            (self.timeline.changes_of(&key)).filter(|it| it.change.version <= self.head);
        let logged = changes.find(|it| it.change.version == version);
        let is_latest = changes.next().is_none();
        let record = change.live_payload().map(decode);
        require!(
            LeaksNothing,
            logged.is_some_and(|logged| logged.record == record),
            "{name} is sent v{version} of {key}, which the log does not have like that"
        );
        let realms = self.timeline.realms_of(version);
        let has_read_since = |since| realms.iter().any(|realm| self.has_read_since(realm, since));
        require!(
            LeaksNothing,
            self.may_read(&key) && has_read_since(self.head),
            "{name} is sent v{version} of {key} in {realms:?}, and may not read it at v{}",
            self.head
        );
        let changed = change.changed_fields.as_deref().unwrap_or_default();
        let is_state =
            is_latest && record.is_some() && changed.is_empty() && change.replaced.is_empty();
        require!(
            LeaksNothing,
            is_state || has_read_since(version),
            "{name} is sent v{version} of {key}, which is history from before their grant"
        );
        for write in &change.replaced {
            let is_known = |logged: &Logged| {
                let version = logged.change.version;
                let realm = self.timeline.access_at(version).realm_of(&key);
                logged.change.user == Some(name.into()) || self.has_read_since(realm, version)
            };
            require!(
                LeaksNothing,
                self.timeline.find(&write.op_id).is_some_and(is_known),
                "v{version} tells {name} of {}, a write that they could not see",
                short(&write.op_id)
            );
        }
        Ok(())
    }

    fn check_result(&self, request: &PushRequest, op: &Operation, result: &OpResult) -> Checked {
        if let Some(current) = &result.current {
            self.check_change(current)?;
        }
        let (key, written) = (op.record_key(), written_by(op));
        let is_own = |name: &String| written.contains_key(name) || op.unset.contains(name);
        require!(
            LeaksNothing,
            self.may_read(&key) || result.lost_fields.iter().all(is_own),
            "{} is told of the fields {:?} of {key}, which they may not read",
            self.user.name,
            result.lost_fields
        );
        self.check_message(result.error.as_deref().unwrap_or_default(), &request.ops)
    }

    /// A message may repeat what the request said, but name no other user or hidden record.
    fn check_message(&self, message: &str, ops: &[Operation]) -> Checked {
        let is_given = |key: &RecordKey| {
            ops.iter().any(|op| {
                let own = op.record_key();
                own == *key || parents(&own, &written_by(op)).any(|parent| parent == *key)
            })
        };
        let mut keys = self.timeline.access_at(self.head).records.keys();
        let names_record = keys
            .any(|key| message.contains(&key.to_string()) && !self.may_read(key) && !is_given(key));
        let mut words = message.split(|letter: char| !letter.is_alphanumeric());
        let names_user = words.any(|word| USERS.contains(&word) && word != self.user.name);
        require!(
            LeaksNothing,
            !names_record && !names_user,
            "{} is told {message:?}",
            self.user.name
        );
        Ok(())
    }

    fn may_read(&self, key: &RecordKey) -> bool {
        (self.timeline.access_at(self.head).role_at(self.user, key)).is_some()
    }

    /// Whether the user has had a role in `realm` ever since the transaction of `version`.
    /// What happens inside a transaction is no break.
    fn has_read_since(&self, realm: &Realm, version: Version) -> bool {
        let ends_unit = |at: &u64| {
            let next = self.timeline.log.get(*at as usize);
            *at == self.head.get() || next.is_some_and(|next| next.starts_unit)
        };
        (version.get()..=self.head.get())
            .filter(ends_unit)
            .all(|at| {
                self.timeline
                    .access_at(at.into())
                    .role(self.user, realm)
                    .is_some()
            })
    }

    /// Whether the record has left a realm by `version`, while the user could read that realm.
    fn saw_leave(&self, key: &RecordKey, version: Version) -> bool {
        let realm_at = |at: u64| self.timeline.access_at(at.into()).realm_of(key);
        (1..=version.min(self.head).get()).any(|at| {
            realm_at(at - 1) != realm_at(at) && self.has_read_since(realm_at(at - 1), at.into())
        })
    }
}

fn written_by(op: &Operation) -> Record {
    op.payload.as_ref().map(decode).unwrap_or_default()
}
