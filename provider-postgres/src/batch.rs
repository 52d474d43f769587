//! A push whose operations have been checked, with the keys and ids to look up for it.

use std::collections::HashSet;

use synclane_core::storage::{Planner, Rules, Wanted};
use synclane_core::{OpId, Operation, OperationKind, PushRequest, RecordKey, Result};

/// The smallest batch for which look-ups are skipped. For a smaller one, skipping them
/// saves less than repeating the transaction costs when a key turns out to exist.
const MIN_OPS_TO_SKIP_LOOK_UPS: usize = 50;

pub(crate) struct Batch<'a> {
    pub(crate) planner: Planner<'a>,
    /// What the planner asked for first. It is loaded together with the workspace's lock.
    pub(crate) first_round: Option<Wanted>,
    /// Whether its keys and operation ids are assumed to be new, and are not looked up.
    pub(crate) assumes_new: bool,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(rules: &'a Rules, request: PushRequest) -> Result<Self> {
        let mut planner = Planner::new(rules, request)?;
        Ok(Self {
            first_round: planner.wanted(),
            planner,
            assumes_new: false,
        })
    }

    /// Skips the look-ups for a large batch that only creates records, such as an import.
    ///
    /// Storing the batch verifies the assumption, because each operation that applies
    /// inserts its key and its id under a primary key. So the caller may commit if every
    /// operation applied and the insert succeeded, and must otherwise start again.
    pub(crate) fn assume_new_if_likely(&mut self) {
        let ops = &self.planner.request().ops;
        let creates = |op: &Operation| op.kind == OperationKind::Put && op.stamp.clock == 1;
        self.assumes_new = ops.len() >= MIN_OPS_TO_SKIP_LOOK_UPS && ops.iter().all(creates);
    }

    /// The keys to look up first. If the records are assumed to be new, only their parents.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &RecordKey> {
        let new = self
            .planner
            .request()
            .ops
            .iter()
            .filter(|_| self.assumes_new);
        let new: HashSet<_> = new.map(|op| (&op.table, &op.key)).collect();
        let wanted = self.first_round.iter().flat_map(|wanted| &wanted.records);
        wanted.filter(move |key| !new.contains(&(&key.table, &key.key)))
    }

    /// The ids of the operations whose receipts to look up first.
    pub(crate) fn ids(&self) -> impl Iterator<Item = &OpId> {
        let round = self.first_round.iter().filter(|_| !self.assumes_new);
        round.flat_map(|wanted| &wanted.receipts)
    }
}
