//! An entry of the outbox: a write, its place in the queue, and its state.

use serde::{Deserialize, Serialize};
use synclane_core::{
    Change, ConflictPolicy, DeviceId, ErrorCode, Fields, Operation, Patch, Payload, Result, Schema,
    Timestamp,
};

use super::merging;
use super::state::State;
use super::write::{Edit, Write};
use crate::model::call::StoredCall;
use crate::model::entry::{Action, Entry, EntryId, EntryState, Response};

/// The priority of what is sent again after a restore: above any that an application can
/// give. Such entries go first and in order, because their waits are long gone.
pub(crate) const RECOVERY_PRIORITY: i64 = i32::MAX as i64 + 1;

#[derive(Clone, Debug)]
pub(crate) struct OutboxEntry {
    pub(crate) id: i64,
    /// A *unit* is what must be sent together: a transaction, or a single write. Its entries
    /// are adjacent, share `priority` and `is_blocked`, and have the first one's id here.
    pub(crate) unit: i64,
    /// The row of its record, while it is open.
    pub(crate) record: Option<i64>,
    pub(crate) priority: i64,
    /// Whether its unit has a [`Wait`].
    pub(crate) is_blocked: bool,
    /// Whether it stands for several writes, which are kept as its steps.
    pub(crate) is_folded: bool,
    pub(crate) state: State,
    pub(crate) write: Write,
    pub(crate) details: Details,
    pub(crate) created_at: Timestamp,
    pub(crate) settled_at: Option<Timestamp>,
}

/// What only entries with some trouble have. It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Details {
    pub(crate) attempts: u32,
    /// How often a call has not reached the API.
    pub(crate) misses: u32,
    pub(crate) pause: Option<Pause>,
    pub(crate) reason: Option<String>,
    pub(crate) code: Option<ErrorCode>,
    pub(crate) lost_fields: Vec<String>,
    /// In a conflict: it is not contested itself, and waits for others of its unit.
    pub(crate) held: bool,
    pub(crate) theirs: Option<Change>,
    pub(crate) response: Option<Response>,
    /// A call is to go without `If-Match`.
    pub(crate) forced: bool,
    /// The last entry of its record that was sent while this one waited for a decision.
    pub(crate) overtaken_by: Option<i64>,
    /// It was confirmed once, and is being sent again after a restore.
    pub(crate) healing: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) merge: Option<Box<MergeNotes>>,
}

/// What has come of merging an entry on the device.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MergeNotes {
    /// The fields in which it lost an overlap, and those in which it won one.
    pub(crate) lost: Vec<String>,
    pub(crate) overrides: Vec<String>,
    /// If it lost any: the fields as the application wrote them, and the record that won.
    pub(crate) written: Option<Payload>,
    pub(crate) theirs: Option<Change>,
    /// There is nothing to merge with, so it goes under its own policy.
    pub(crate) is_given_up: bool,
}

impl MergeNotes {
    pub(crate) fn add(&mut self, lost: Vec<String>, overrides: Vec<String>) {
        for (all, new) in [(&mut self.lost, lost), (&mut self.overrides, overrides)] {
            all.extend(new);
            all.sort_unstable();
            all.dedup();
        }
    }
}

impl Details {
    /// Counts what was lost in merging among the lost fields, once the entry is done.
    pub(crate) fn take_in_merge_losses(&mut self) {
        if let Some(notes) = self.merge.as_mut().filter(|notes| !notes.lost.is_empty()) {
            self.lost_fields.extend(notes.lost.iter().cloned());
            self.lost_fields.sort_unstable();
            self.lost_fields.dedup();
            self.theirs = notes.theirs.take().or(self.theirs.take());
        }
    }

    /// Replaces what last went wrong, and ends any pause.
    pub(crate) fn set_problem(&mut self, problem: Option<(String, ErrorCode)>) {
        (self.reason, self.code) = problem.unzip();
        self.pause = None;
    }
}

/// A wait before the next attempt.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pause {
    pub(crate) since: Timestamp,
    pub(crate) until: Timestamp,
    /// The server asked for it, so a one-shot sync does not cut it short.
    pub(crate) firm: bool,
}

impl Pause {
    /// A wall clock that was set back ends a pause rather than stretch it.
    pub(crate) fn holds_at(&self, now: Timestamp) -> bool {
        (self.since..self.until).contains(&now)
    }
}

/// An entry that a unit must not be sent before, and why.
pub(crate) type Wait = (i64, WaitReason);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitReason {
    /// Only the order matters, so a failure ends the wait too.
    Order = 0,
    /// It makes no sense unless the other arrives, like an edit and its record's creation.
    Needs = 1,
    /// The application said so.
    Named = 2,
}

impl OutboxEntry {
    /// Whether all or some of it lost to another write.
    pub(crate) fn has_loss(&self) -> bool {
        self.state.has_lost() || !self.details.lost_fields.is_empty()
    }

    /// Whether the server is to report a contest, so that the device can merge it.
    pub(crate) fn merges_on_device(&self, schema: &Schema) -> bool {
        let is_given_up = self
            .details
            .merge
            .as_ref()
            .is_some_and(|notes| notes.is_given_up);
        !is_given_up && merging::is_needed(schema, &self.write)
    }

    /// Whether the server has done so.
    pub(crate) fn is_to_be_merged(&self, schema: &Schema) -> bool {
        self.is_contested() && self.merges_on_device(schema)
    }

    /// Whether it is in conflict itself, and not only held back by another entry of its unit.
    pub(crate) fn is_contested(&self) -> bool {
        self.state.is(EntryState::Conflict) && !self.details.held
    }

    /// The entry as the provider gets it.
    pub(crate) fn operation(&self, schema: &Schema, device: &DeviceId) -> Operation {
        let mut op = self.write.operation(device);
        if self.merges_on_device(schema) {
            op.on_conflict = Some(ConflictPolicy::Manual);
        }
        op.overrides = (self.details.merge.iter())
            .flat_map(|notes| notes.overrides.clone())
            .collect();
        op
    }

    /// Why an edit must wait for the entry that creates its record.
    pub(crate) fn reason_to_wait_for_create(&self) -> Option<WaitReason> {
        match self.write.edit {
            Edit::Patch(_) => Some(WaitReason::Needs),
            // Without the version of the creation as its base, it could undo a delete.
            Edit::Put(_) if !self.write.creates => Some(WaitReason::Order),
            _ => None,
        }
    }

    /// The fields that its `patch` sets, as the application wrote them: before any merge that
    /// they lost in, and with plain values for counters and sets.
    fn written_fields(&self, patch: &Patch) -> Result<Payload> {
        let unmerged = (self.details.merge.as_ref()).and_then(|notes| notes.written.as_ref());
        let before = self
            .write
            .before
            .as_ref()
            .filter(|_| self.write.has_deltas());
        let after = before.map(|before| patch.apply_to(before)).transpose()?;
        let mut summed = Fields::of_optional(after.as_ref())?;
        summed.retain(|name| patch.deltas.contains_key(name));
        match unmerged.or(patch.set.as_ref()) {
            Some(set) if summed.is_empty() => Ok(set.clone()),
            set => Patch::new(set.cloned(), Vec::new()).apply_to(&summed.to_payload()?),
        }
    }

    /// The entry as the application sees it.
    pub(crate) fn to_public(&self) -> Result<Entry> {
        let (table, key) = (self.write.key.table.clone(), self.write.key.key.clone());
        let action = match self.write.edit.clone() {
            Edit::Put(payload) => Action::Put {
                table,
                key,
                payload,
            },
            Edit::Patch(patch) => Action::Patch {
                table,
                key,
                payload: self.written_fields(&patch)?,
                unset: patch.unset,
                deltas: patch.deltas,
            },
            Edit::Delete => Action::Delete { table, key },
            Edit::Call(json) => {
                let StoredCall { method, body, .. } = json.decode()?;
                Action::Call {
                    method,
                    path: key,
                    body,
                }
            }
        };
        let details = self.details.clone();
        Ok(Entry {
            id: EntryId(self.id),
            state: self.state.name(),
            action,
            op_id: self.write.revision.op_id.clone(),
            group: self.write.group.clone(),
            blocked: self.is_blocked && self.state.is(EntryState::Pending),
            attempts: details.attempts,
            retry_at: details.pause.map(|pause| pause.until),
            reason: details.reason,
            code: details.code,
            lost_fields: details.lost_fields,
            theirs: details
                .theirs
                .as_ref()
                .and_then(Change::live_payload)
                .cloned(),
            version: self.state.version(),
            response: details.response,
            created_at: self.created_at,
            settled_at: self.settled_at,
        })
    }
}
