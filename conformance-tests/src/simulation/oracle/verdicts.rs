//! Checks the few answers of the server that follow from the operation alone.

use synclane_core::{
    Capability, ConflictPolicy, ErrorCode, OpResult, OpStatus, Operation, OperationKind, Stamp,
};

use super::state::Oracle;
use crate::simulation::plan::is_child;
use crate::simulation::trace::short;
use crate::simulation::violation::{Checked, require};

impl Oracle {
    /// Checks the first operation of a push, before the history has taken that push in.
    pub(super) fn check_verdict(&self, op: &Operation, result: &OpResult) -> Checked {
        let (history, key, id) = (&self.history, op.record_key(), &op.stamp.op_id);
        let is_delete = op.kind == OperationKind::Delete;
        // A write can also lose to a deleted parent, or be held back by its group.
        let may_be_orphan = !is_delete && is_child(&key);
        if result.status == OpStatus::Applied
            || history.is_judged(id)
            || op.stamp.clock > Stamp::MAX_CLOCK
            || result.code == Some(ErrorCode::RateLimited)
            || op.group.is_some()
            || may_be_orphan
        {
            return Ok(());
        }
        let (id, status) = (short(id), result.status);
        let insists =
            (op.kind, op.on_conflict) == (OperationKind::Put, Some(ConflictPolicy::ClientWins));
        require!(
            ReportsLosses,
            !insists || !history.provider.has(Capability::ReplacedWrites),
            "{id} is a client_wins put of {key}, and was {status}"
        );

        let last = history.now.changes_of(&key).next_back();
        let saw_highest_clock = last.is_some_and(|last| {
            last.change.stamp.clock == Stamp::MAX_CLOCK
                && last.record.is_some()
                && op.base_version == Some(last.change.version)
                && op.stamp.clock == Stamp::MAX_CLOCK
        });
        require!(
            ResistsMembers,
            !(saw_highest_clock || (is_delete && status == OpStatus::Rejected))
                || !history.provider.has(Capability::Safeguards),
            "{key} is frozen: {id} was {status}, {:?}",
            result.error
        );
        Ok(())
    }
}
