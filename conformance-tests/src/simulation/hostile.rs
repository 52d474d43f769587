//! Writers that have no replica: a member who means harm, and the users of another server.

use serde_json::json;
use synclane_core::{
    ConflictPolicy, OpStatus, Operation, OperationKind, Payload, PushRequest, RecordKey, Result,
    Stamp,
};

use super::plan::{pick, project_of};
use super::violation::{Checked, require};
use super::world::World;

/// Whose writes the devices' are, in a run with a hostile member.
pub(super) const HONEST_USER: &str = "ada";
const HOSTILE_USER: &str = "mallory";

impl World {
    pub(super) fn act_hostile(&self) -> Checked {
        let key = self.draw(|rng| self.plan.key(rng));
        // A provider that authenticates its caller lets nobody write as a second user.
        match self.server.info.user.is_none() && self.one_in(2) {
            true => self.borrow_device_id(&key),
            false => self.write_highest_clock(&key),
        }
    }

    /// Tries to freeze a record, with a stamp that nothing can beat.
    fn write_highest_clock(&self, key: &RecordKey) -> Checked {
        self.say(None, "highest clock", key);
        let mut op = self.foreign_put(key)?;
        op.stamp.clock = Stamp::MAX_CLOCK;
        op.stamp.hlc = self.draw(|rng| pick(rng, &["~", "0"])).into();
        // The record keeps its parents, so that their cascades must get past the stamp.
        let live = self.oracle.lock().history.live(key);
        if let Some(payload) = live.as_ref().and_then(|live| live.live_payload()) {
            let mut record: serde_json::Value = payload.decode()?;
            let value = self.oracle.lock().fresh_value();
            (record["a"], record["b"]) = (value.into(), value.into());
            op.payload = Some(Payload::encode(&record)?);
        }
        self.push_as_hostile(op).map(drop)
    }

    /// Sends a stale edit under the device id of the record's last writer. The server finds
    /// no conflict between the writes of one device, but this one is another user's.
    fn borrow_device_id(&self, key: &RecordKey) -> Checked {
        let Some(last) = self.oracle.lock().history.live(key) else {
            return Ok(());
        };
        let changed_a = (last.changed_fields.as_ref()).is_none_or(|all| all.contains(&"a".into()));
        if !changed_a || last.user != Some(HONEST_USER.into()) {
            return Ok(());
        }
        self.say(None, "borrowed device id", key);
        let mut stamp = self.foreign_stamp();
        stamp.device = last.stamp.device;
        let value = self.oracle.lock().fresh_value();
        let mut op = self.foreign_put(key)?;
        (op.kind, op.stamp) = (OperationKind::Patch, stamp);
        op.payload = Some(Payload::encode(&json!({ "a": value }))?);
        let base = last.version.previous();
        let op = op
            .with_base_version(base)
            .with_policy(ConflictPolicy::Manual);
        require!(
            ResistsMembers,
            self.push_as_hostile(op)? != Some(OpStatus::Applied),
            "a stale edit of {key} applied under the device id of another user"
        );
        Ok(())
    }

    fn push_as_hostile(&self, op: Operation) -> Checked<Option<OpStatus>> {
        let user = self.server.info.user.is_none().then(|| HOSTILE_USER.into());
        let response = self.push(
            None,
            PushRequest::new(self.scope(), vec![op]).with_user(user),
        )?;
        Ok(response.results.first().map(|result| result.status))
    }

    /// A put of a record with new values and no parents, by a device outside the run.
    pub(super) fn foreign_put(&self, key: &RecordKey) -> Result<Operation> {
        let value = self.oracle.lock().fresh_value();
        let payload = Payload::encode(&json!({"a": value, "b": value}))?;
        let mut op = Operation::put(&key.table, &key.key, payload, self.foreign_stamp());
        op.project = project_of(key);
        Ok(op)
    }

    /// Each of these stamps beats the ones before it.
    fn foreign_stamp(&self) -> Stamp {
        let number = self.oracle.lock().fresh_value();
        Stamp::new(
            "stranger",
            format!("x{number:03}-foreign"),
            format!("0{number:06}"),
            1,
        )
    }
}
