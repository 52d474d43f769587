//! Judges pushes in a locked workspace, and stages their changes.
//!
//! The decisions are made by the planner in `synclane_core`. This module loads what the
//! planner asks for, and involves the application's tables where a push touches them.

use std::collections::{BTreeMap, HashMap};

use synclane_core::{PushRequest, PushResponse, RecordKey, Result};

use crate::attached::AttachedRows;
use crate::batch::Batch;
use crate::workspace::LockedWorkspace;

pub(crate) struct Writer<'a> {
    pub(crate) workspace: LockedWorkspace<'a>,
    attached: AttachedRows,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(workspace: LockedWorkspace<'a>) -> Self {
        Self {
            workspace,
            attached: AttachedRows::default(),
        }
    }

    /// Judges a push against what is stored and what earlier pushes have staged.
    pub(crate) async fn push(&mut self, batch: Batch<'_>) -> Result<PushResponse> {
        let Self {
            workspace,
            attached,
        } = self;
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
            return Ok(workspace.stage(plan));
        }
        match attached.apply(workspace, &mut planner).await? {
            Some(response) => Ok(response),
            None => self.push_unit_by_unit(planner.request().clone()).await,
        }
    }

    /// Stores what is staged, and returns whether the transaction has anything to commit.
    pub(crate) async fn finish(mut self) -> Result<bool> {
        self.workspace.store().await?;
        self.attached.mark_rows(&mut self.workspace).await?;
        Ok(self.workspace.has_written)
    }

    /// Judges each group, and each operation that has no group, as a push of its own.
    async fn push_unit_by_unit(&mut self, mut request: PushRequest) -> Result<PushResponse> {
        // A group is judged at the position of its first operation.
        let (mut units, mut starts) = (BTreeMap::<_, Vec<_>>::new(), HashMap::new());
        for (index, op) in std::mem::take(&mut request.ops).into_iter().enumerate() {
            let start =
                (op.group.clone()).map_or(index, |group| *starts.entry(group).or_insert(index));
            units.entry(start).or_default().push((index, op));
        }
        let mut results = BTreeMap::new();
        for unit in units.into_values() {
            let (positions, ops): (Vec<_>, _) = unit.into_iter().unzip();
            let mut part = request.clone();
            part.ops = ops;
            let batch = Batch::new(&self.workspace.backend.rules, part)?;
            let response = Box::pin(self.push(batch)).await?;
            results.extend(positions.into_iter().zip(response.results));
        }
        let results = results.into_values().collect();
        Ok(PushResponse::new(results, self.workspace.head))
    }
}
