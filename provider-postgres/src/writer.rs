//! Judges pushes in a locked workspace, and stages their changes.
//!
//! The decisions are made by the planner in `synclane_core`. This module loads what the
//! planner asks for, and involves the application's tables where a push touches them.

use std::collections::{BTreeMap, HashMap};

use synclane_core::storage::{Plan, PushBudget};
use synclane_core::{
    Change, Error, ErrorCode, ErrorKind, Limits, PushRequest, PushResponse, RecordKey, Result,
};

use crate::attached::{AttachedRows, FinalRows};
use crate::batch::Batch;
use crate::workspace::LockedWorkspace;

pub(crate) struct Writer<'a> {
    pub(crate) workspace: LockedWorkspace<'a>,
    /// The size of the changes and of the records in answers that its pushes have produced.
    pub(crate) produced_bytes: usize,
    attached: AttachedRows,
}

/// What came of judging a push.
enum Judged {
    /// Its rows in attached tables are written, and its plan is ready to be staged.
    Planned(Plan, FinalRows),
    /// Nothing is written, and each of its units has to be judged by itself.
    MustSplit(PushRequest),
}

impl<'a> Writer<'a> {
    pub(crate) fn new(workspace: LockedWorkspace<'a>) -> Self {
        Self {
            workspace,
            produced_bytes: 0,
            attached: AttachedRows::default(),
        }
    }

    /// Judges a push against what is stored and what earlier pushes have staged.
    pub(crate) async fn push(&mut self, batch: Batch<'_>) -> Result<PushResponse> {
        match self.judge(batch).await? {
            Judged::Planned(plan, rows) => self.stage(plan, rows).await,
            Judged::MustSplit(request) => self.push_unit_by_unit(request).await,
        }
    }

    /// Stores what is staged, and returns whether the transaction has anything to commit.
    pub(crate) async fn finish(mut self) -> Result<bool> {
        self.workspace.store().await?;
        self.attached.mark_rows(&mut self.workspace).await?;
        Ok(self.workspace.has_written)
    }

    async fn judge(&mut self, batch: Batch<'_>) -> Result<Judged> {
        let (workspace, attached) = (&mut self.workspace, &mut self.attached);
        let Batch {
            mut planner,
            first_round: mut round,
            assumes_new,
        } = batch;
        let any_attached = |workspace: &LockedWorkspace<'_>, keys: &[RecordKey]| {
            keys.iter().any(|key| workspace.is_attached(key))
        };
        // A key of an attached table is never assumed to be new, because SQL may have
        // inserted its row before there is a record.
        workspace.assumes_new =
            assumes_new && !(round.iter()).any(|wanted| any_attached(workspace, &wanted.records));

        let mut touches_rows = false;
        let mut given = Vec::new();
        while let Some(mut wanted) = round {
            if !workspace.assumes_new {
                workspace.load(&wanted.records, &wanted.receipts).await?;
            }
            let children = workspace.children_of(&wanted.children_of).await?;
            wanted.records.extend(children);
            if any_attached(workspace, &wanted.records) {
                touches_rows = true;
                if attached.catch_up(workspace, &wanted.records).await? {
                    // An SQL delete that was logged just now may have cascaded to records
                    // that the planner got in an earlier round.
                    workspace.give_records(&given, &mut planner);
                }
            }
            workspace.give_records(&wanted.records, &mut planner);
            workspace.give_receipts(&wanted.receipts, &mut planner);
            given.append(&mut wanted.records);
            round = planner.wanted();
        }

        if !touches_rows {
            let plan = planner.plan(workspace.head, workspace.now);
            return Ok(Judged::Planned(plan, FinalRows::new()));
        }
        Ok(match attached.apply(workspace, &mut planner).await? {
            Some((plan, rows)) => Judged::Planned(plan, rows),
            None => Judged::MustSplit(planner.request().clone()),
        })
    }

    async fn stage(&mut self, plan: Plan, rows: FinalRows) -> Result<PushResponse> {
        let answered = plan
            .response
            .results
            .iter()
            .flat_map(|result| &result.current);
        self.produced_bytes += plan
            .changes
            .iter()
            .chain(answered)
            .map(Change::size)
            .sum::<usize>();
        let mut response = self.workspace.stage(plan);
        self.attached.mirror(&mut self.workspace, rows).await?;
        response.head = self.workspace.head;
        Ok(response)
    }

    /// Judges each group, and each operation that has no group, as a push of its own. They
    /// share the budget of one push.
    async fn push_unit_by_unit(&mut self, mut request: PushRequest) -> Result<PushResponse> {
        let rules = &self.workspace.backend.rules;
        let mut budget = PushBudget::new(&rules.limits, &request);
        // A group is judged at the position of its first operation.
        let (mut units, mut starts) = (BTreeMap::<_, Vec<_>>::new(), HashMap::new());
        for (index, op) in std::mem::take(&mut request.ops).into_iter().enumerate() {
            let start =
                (op.group.clone()).map_or(index, |group| *starts.entry(group).or_insert(index));
            units.entry(start).or_default().push((index, op));
        }
        let mut results = BTreeMap::new();
        for unit in units.into_values() {
            if budget.is_spent() {
                for (position, op) in unit {
                    results.insert(position, PushBudget::deferred(op.stamp.op_id));
                }
                continue;
            }
            let (positions, ops): (Vec<_>, _) = unit.into_iter().unzip();
            let mut part = request.clone();
            part.ops = ops;
            let Judged::Planned(plan, rows) = self.judge(Batch::new(rules, part)?).await? else {
                return Err(Error::new(
                    ErrorKind::Backend,
                    "a single unit of a push cannot be split",
                ));
            };
            count(&mut budget, &plan, &rules.limits);
            let response = self.stage(plan, rows).await?;
            results.extend(positions.into_iter().zip(response.results));
        }
        let results = results.into_values().collect();
        Ok(PushResponse::new(results, self.workspace.head))
    }
}

/// Charges the plan of one unit to the budget of its push.
fn count(budget: &mut PushBudget, plan: &Plan, limits: &Limits) {
    for change in &plan.changes {
        budget.count_change(change);
    }
    for write in &plan.records {
        budget.count_written(write.record.history.encode().map_or(0, |text| text.len()));
    }
    let results = &plan.response.results;
    for result in results {
        budget.count_result(result);
    }
    // A group is found to be too large only after a page of it has been written and undone.
    let is_oversized = results.iter().any(|r| r.code == Some(ErrorCode::Oversized));
    if is_oversized && results.len() > 1 {
        budget.count_written(limits.page_bytes);
    }
}
