//! Writes a push to the application's tables, in the transaction that logs it.

use std::collections::HashMap;

use synclane_core::storage::{Plan, Planner};
use synclane_core::{Patch, Payload, PushResponse, RecordKey, Result, Version};

use super::mirror::AttachedRows;
use super::statements::Row;
use super::write_rows::{Stored, write_steps};
use crate::sql::column;
use crate::workspace::LockedWorkspace;

/// How often a whole push is tried. One try may find only a single operation to refuse, so
/// without a limit the work would grow with the square of the batch's size.
const MAX_TRIES: usize = 4;

impl AttachedRows {
    /// Plans the push, writes its rows and stages its changes. An operation that Postgres
    /// refuses is rejected, and the rest is planned again without it.
    ///
    /// Returns `None` if the push has several units and Postgres still refuses some after
    /// [`MAX_TRIES`] tries. The caller then pushes each unit by itself.
    pub(crate) async fn apply(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        planner: &mut Planner<'_>,
    ) -> Result<Option<PushResponse>> {
        let ops = planner.request().ops.clone();
        for (index, op) in ops.iter().enumerate() {
            if let Some(Row::Unsyncable(problem)) = self.seen.get(&op.record_key()) {
                planner.refuse(index, problem.clone());
            }
        }
        let group = ops.first().and_then(|op| op.group.as_ref());
        let is_one_unit =
            ops.len() < 2 || (group.is_some() && ops.iter().all(|op| op.group.as_ref() == group));
        let mut tries = 0;
        while tries < MAX_TRIES || is_one_unit {
            tries += 1;
            let plan = planner.clone().plan(workspace.head, workspace.now);
            let written = match self.steps(workspace, &plan, &ops) {
                Ok(steps) => write_steps(workspace, &plan, &steps).await?,
                Err(refusals) => Err(refusals),
            };
            let refusals = match written {
                Ok(stored) => {
                    return self
                        .stage_as_stored(workspace, plan, stored)
                        .await
                        .map(Some);
                }
                Err(refusals) => refusals,
            };

            // A row that did not exist could not be locked, and plain SQL may have
            // inserted it since. In that case the push is judged again, against the new row.
            let keys = column(&refusals, |(op, _)| ops[*op].record_key());
            if self.catch_up(workspace, &keys).await? {
                workspace.give_records(&keys, planner);
            } else {
                (refusals.into_iter()).for_each(|(op, reason)| planner.refuse(op, reason));
            }
        }
        Ok(None)
    }

    /// Stages the plan, with the rows as Postgres stored them in place of the payloads that
    /// the device sent. Defaults and triggers make the two differ.
    async fn stage_as_stored(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        mut plan: Plan,
        mut stored: Stored,
    ) -> Result<PushResponse> {
        // `RETURNING` does not show the work of `AFTER` triggers and foreign keys, so the rows
        // are read again.
        let keys = column(&plan.records, |write| write.key.clone());
        let rows = self.read_rows(workspace, &keys, true).await?;
        let first = workspace.head.next().get();
        let index_of = |version: Version| version.get().wrapping_sub(first) as usize;
        for write in &mut plan.records {
            if let Some(payload) = stored.get_mut(&index_of(write.record.version)) {
                if let Some(Row::Present(last)) = rows.get(&write.key) {
                    payload.clone_from(last);
                }
                write.record.payload = Some(payload.clone());
            }
        }

        let mut previous = HashMap::<RecordKey, &Payload>::new();
        for (index, change) in plan.changes.iter_mut().enumerate() {
            let Some(payload) = stored.get(&index) else {
                continue;
            };
            let key = change.record_key();
            let before = previous.insert(key.clone(), payload);
            let before = before.or_else(|| workspace.record(&key)?.payload.as_ref());
            if let (Some(fields), Some(before)) = (&mut change.changed_fields, before) {
                *fields = Patch::between(before, payload)?.names()?;
                fields.sort_unstable();
            }
            change.payload = Some(payload.clone());
        }
        for current in (plan.response.results.iter_mut()).flat_map(|result| &mut result.current) {
            if let Some(payload) = stored.get(&index_of(current.version)) {
                current.payload = Some(payload.clone());
            }
        }

        let mut response = workspace.stage(plan);
        self.mirror(workspace, rows).await?;
        response.head = workspace.head;
        Ok(response)
    }
}
