//! A push that is ready to be judged, and what must be looked up for it.

use std::collections::HashSet;

use synclane_core::storage::{Planner, Rules, Wanted};
use synclane_core::{OpId, Operation, OperationKind, PushRequest, RecordKey, Result};

/// For fewer operations, a guess saves too little to be worth being wrong.
const WORTH_A_GUESS: usize = 50;

pub(crate) struct Batch<'a> {
    pub(super) planner: Planner<'a>,
    pub(super) first_round: Option<Wanted>,
    /// Whether its keys and ids are taken to be new, and not looked up.
    pub(super) is_guess: bool,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(rules: &'a Rules, request: PushRequest) -> Result<Self> {
        let mut planner = Planner::new(rules, request)?;
        Ok(Self {
            first_round: planner.wanted(),
            planner,
            is_guess: false,
        })
    }

    /// Guesses that nothing is stored for a large batch of first revisions, such as an
    /// import's. Storing it checks that: each operation that applies inserts its key and
    /// its id under a primary key. So the guess holds if all apply and all is stored.
    pub(crate) fn guess(&mut self) {
        let ops = &self.planner.request().ops;
        let is_first = |op: &Operation| op.kind == OperationKind::Put && op.stamp.clock == 1;
        self.is_guess = ops.len() >= WORTH_A_GUESS && ops.iter().all(is_first);
    }

    /// The keys to look up first. After a guess, those are only the parents.
    pub(super) fn keys(&self) -> impl Iterator<Item = &RecordKey> {
        let guessed = self.planner.request().ops.iter().filter(|_| self.is_guess);
        let guessed: HashSet<_> = guessed.map(|op| (&op.table, &op.key)).collect();
        let wanted = self.first_round.iter().flat_map(|wanted| &wanted.records);
        wanted.filter(move |key| !guessed.contains(&(&key.table, &key.key)))
    }

    /// The ids to look up first.
    pub(super) fn ids(&self) -> impl Iterator<Item = &OpId> {
        let round = self.first_round.iter().filter(|_| !self.is_guess);
        round.flat_map(|wanted| &wanted.receipts)
    }
}
