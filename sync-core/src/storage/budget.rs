use crate::{Change, Error, ErrorKind, Limits, OpId, OpResult, Operation, PushRequest};

/// The bytes of stored records in an answer, from which on no further unit is judged.
pub(super) const ANSWER_BYTES: usize = 4 << 20;

/// Bounds what one push can make a server write and answer (P21).
///
/// A tiny patch is logged as the whole record, and a tiny write that loses is answered with
/// the whole record. So a push may write only about one batch more than its own size, and
/// its answer may carry only a few megabytes of records. When either is used up, the rest of
/// the batch is [deferred](Self::deferred), and the device sends it again.
///
/// The [`Planner`](super::Planner) keeps a budget by itself. A provider needs this type only
/// if it judges one push with several planners.
#[derive(Clone, Debug)]
pub struct PushBudget {
    may_write: usize,
    written: usize,
    answered: usize,
}

impl PushBudget {
    /// The whole budget of `request`.
    pub fn new(limits: &Limits, request: &PushRequest) -> Self {
        let own_size: usize = request.ops.iter().map(Operation::size).sum();
        let extra = limits.batch_bytes.max(Limits::default().batch_bytes);
        Self {
            may_write: own_size.saturating_add(extra),
            written: 0,
            answered: 0,
        }
    }

    /// Counts a change that the push logs.
    pub fn count_change(&mut self, change: &Change) {
        self.count_written(change.size());
    }

    /// Counts a result that the answer carries.
    pub fn count_result(&mut self, result: &OpResult) {
        self.answered += result.current.as_ref().map_or(0, Change::size);
    }

    /// Whether the remaining operations must be deferred. Ask only between groups. A new
    /// budget is not spent, so every push makes progress.
    pub fn is_spent(&self) -> bool {
        self.written > self.may_write || self.answered >= ANSWER_BYTES
    }

    /// The result of an operation that was not judged. It must get no receipt.
    pub fn deferred(op_id: OpId) -> OpResult {
        let reason = "the batch caused too much data at once; send this operation again";
        OpResult::rejected(op_id, &Error::new(ErrorKind::RateLimited, reason))
    }

    /// Counts other bytes that the push writes.
    pub fn count_written(&mut self, bytes: usize) {
        self.written += bytes;
    }
}
