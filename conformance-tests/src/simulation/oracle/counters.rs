//! Checks that each increment of a counter, and each addition to a set, counts once (P22).
//!
//! A vote adds a new number `n` to a poll's `voters`, and 2 to the power of `n` to its `votes`.
//! So every sum shows which votes are in it, and whether any is in it twice.

use std::collections::BTreeSet;

use serde_json::Value;
use synclane_client::EntryState;
use synclane_core::RecordKey;

use super::history::Logged;
use super::record::{Edit, Record, show};
use super::sight::Sight;
use super::state::{Oracle, Write};
use crate::simulation::violation::{Checked, require};

/// So many votes of a poll keep its sum exact in any JSON parser.
const MOST_VOTES: usize = 50;

impl Oracle {
    /// A vote in the poll that is shown as `poll`, unless that has had all its votes.
    pub(in crate::simulation) fn next_vote(
        &mut self,
        key: &RecordKey,
        poll: &Record,
    ) -> Option<Record> {
        let cast = self.votes_cast.entry(key.clone()).or_default();
        let voter = Some(*cast).filter(|cast| *cast < MOST_VOTES)? as u64;
        *cast += 1;
        let votes = poll.get("votes")?.as_u64()? + (1 << voter);
        let voters = Value::from_iter(voters(poll).chain([voter]));
        Some(Record::from([
            ("votes".into(), votes.into()),
            ("voters".into(), voters),
        ]))
    }

    pub(super) fn check_sum(&self, logged: &Logged) -> Checked {
        let Some(poll) = logged.record.as_ref().filter(|it| it.contains_key("votes")) else {
            return Ok(());
        };
        let sum: u64 = voters(poll).map(|voter| 1 << voter).sum();
        require!(
            CountsOnce,
            poll["votes"] == sum,
            "v{} makes {} {}, whose voters add up to {sum}",
            logged.change.version,
            logged.key,
            show(Some(poll))
        );
        Ok(())
    }

    /// A poll has just the votes of the operations that are in the log, and those include
    /// every confirmed one.
    pub(super) fn audit_votes(&self, device: usize, sight: &Sight) -> Checked {
        let (history, own) = (&self.history, &self.devices[device]);
        for write in &own.writes {
            let (id, entry) = (write.entry, sight.entry(write.entry));
            let last = history.now.changes_of(&write.key).next_back();
            let counted = BTreeSet::from_iter(
                last.and_then(|it| it.record.as_ref())
                    .into_iter()
                    .flat_map(voters),
            );
            let counts = voter_of(write).is_some_and(|voter| counted.contains(&voter));
            let is_true = entry.is_some_and(|entry| {
                let is_logged = history.now.find(&entry.op_id).is_some();
                let may_be_absent = match entry.state {
                    EntryState::Confirmed => {
                        history.is_beyond_healing(entry)
                            || own.confirmed_elsewhere.contains(&entry.op_id)
                    }
                    state => state == EntryState::Discarded && own.discarded.contains(&id),
                };
                counts == is_logged && (counts || may_be_absent)
            });
            require!(
                CountsOnce,
                is_true,
                "#{id} of d{device} was to {} in {}, is {:?}, and counts: {counts}",
                write.edit,
                write.key,
                entry.map(|entry| entry.state)
            );
        }
        Ok(())
    }
}

fn voters(poll: &Record) -> impl Iterator<Item = u64> {
    let voters = poll.get("voters").and_then(Value::as_array);
    voters.into_iter().flatten().filter_map(Value::as_u64)
}

fn voter_of(write: &Write) -> Option<u64> {
    match &write.edit {
        Edit::Patch(set, _) => voters(set).last(),
        _ => None,
    }
}
