//! What users write in a run with counters: votes in polls that server code has opened.

use serde_json::json;
use synclane_core::{Payload, PushRequest, RecordKey};

use super::oracle::{Edit, Records};
use super::plan::POLLS;
use super::violation::Checked;
use super::world::World;

impl World {
    pub(super) fn open_polls(&self) -> Checked {
        for key in 0..self.plan.keys {
            let mut op = self.foreign_put(&RecordKey::new(POLLS, key.to_string()))?;
            op.payload = Some(Payload::encode(&json!({"votes": 0, "voters": []}))?);
            self.push(None, PushRequest::new(self.scope(), vec![op]))?;
        }
        Ok(())
    }

    /// A vote in a poll that is shown. Some also set a plain field, which may lose.
    pub(super) fn vote(&self, shown: &Records) -> Option<(RecordKey, Edit)> {
        let (key, poll) = self.draw(|rng| rng.choice(shown))?;
        let mut fields = self.oracle.lock().next_vote(key, poll)?;
        if self.one_in(3) {
            fields.insert("a".into(), self.oracle.lock().fresh_value().into());
        }
        Some((key.clone(), Edit::Patch(fields, Vec::new())))
    }
}
