//! Writes a push to the real rows, in the transaction that logs it.

use std::collections::{BTreeMap, HashMap, HashSet};

use synclane_core::storage::{Plan, Planner};
use synclane_core::{Patch, Payload, PushRequest, PushResponse, RecordKey, Result, Version};

use super::Row;
use super::statements::as_record;
use super::steps::{Refusals, Step};
use crate::error::{Call, damaged, invalid};
use crate::ledger::{Batch, Ledger, Owner};
use crate::rows::{get, maybe_text};
use crate::sql::{Script, column, statement};

/// Tries of a whole push. One may find only a single refusal, so with no bound the
/// work would grow with the square of the batch.
const PASSES: usize = 4;

/// The rows as Postgres stored them, by the place of their change in the plan.
type Stored = HashMap<usize, Payload>;

impl Ledger<'_> {
    /// Plans the push and writes its rows. What Postgres will not have is refused,
    /// and the rest is planned again without it.
    pub(crate) async fn apply(&mut self, mut planner: Planner<'_>) -> Result<PushResponse> {
        let ops = planner.request().ops.clone();
        for (index, op) in ops.iter().enumerate() {
            if let Some(Row::Unfit(problem)) = self.attached.seen.get(&op.record_key()) {
                planner.refuse(index, problem.clone());
            }
        }
        let group = ops.first().and_then(|op| op.group.as_ref());
        let is_one_unit =
            ops.len() < 2 || (group.is_some() && ops.iter().all(|op| op.group.as_ref() == group));
        let mut passes = 0;
        while passes < PASSES || is_one_unit {
            passes += 1;
            let plan = planner.clone().plan(self.head, self.now);
            let written = match self.steps(&plan, &ops) {
                Ok(steps) => self.write_steps(&plan, &steps).await?,
                Err(refusals) => Err(refusals),
            };
            let refusals = match written {
                Ok(stored) => return self.accept_as_stored(plan, stored).await,
                Err(refusals) => refusals,
            };

            // A row that did not exist could not be locked, and plain SQL may have
            // inserted it since. Then the push is judged against that.
            let (head, keys) = (
                self.head,
                column(&refusals, |(op, _)| ops[*op].record_key()),
            );
            self.catch_up(&keys).await?;
            if self.head > head {
                self.hand_over(&keys, &mut planner);
            } else {
                (refusals.into_iter()).for_each(|(op, reason)| planner.refuse(op, reason));
            }
        }
        self.judge_apart(planner.request().clone()).await
    }

    /// Judges each group, and each operation that has none, as a push of its own.
    async fn judge_apart(&mut self, mut request: PushRequest) -> Result<PushResponse> {
        // A group is judged where its first operation stands.
        let (mut units, mut starts) = (BTreeMap::<_, Vec<_>>::new(), HashMap::new());
        for (index, op) in std::mem::take(&mut request.ops).into_iter().enumerate() {
            let start =
                (op.group.clone()).map_or(index, |group| *starts.entry(group).or_insert(index));
            units.entry(start).or_default().push((index, op));
        }
        let mut results = BTreeMap::new();
        for unit in units.into_values() {
            let (places, ops): (Vec<_>, _) = unit.into_iter().unzip();
            let mut part = request.clone();
            part.ops = ops;
            let batch = Batch::new(&self.backend.rules, part)?;
            let response = Box::pin(self.judge(batch)).await?;
            results.extend(places.into_iter().zip(response.results));
        }
        Ok(PushResponse::new(
            results.into_values().collect(),
            self.head,
        ))
    }

    /// Takes all steps, or none.
    async fn write_steps(
        &mut self,
        plan: &Plan,
        steps: &[Step],
    ) -> Result<Result<Stored, Refusals>> {
        if steps.is_empty() {
            return Ok(Ok(Stored::new()));
        }
        // Telling the units apart costs a subtransaction each, and most pushes are sound.
        let units = column(steps, |step| step.origin.unit as i32);
        if units.first() != units.last()
            && let Ok(stored) = self.try_steps(plan, steps, vec![0; steps.len()]).await?
        {
            return Ok(Ok(stored));
        }
        self.try_steps(plan, steps, units).await
    }

    async fn try_steps(
        &mut self,
        plan: &Plan,
        steps: &[Step],
        units: Vec<i32>,
    ) -> Result<Result<Stored, Refusals>> {
        let (mut statements, mut places) = (Vec::new(), HashMap::new());
        let which = column(steps, |step| {
            *places.entry(&step.sql).or_insert_with(|| {
                statements.push(step.sql.as_str());
                statements.len() as i32
            })
        });
        let schema = &self.backend.schema;
        let sql = format!("SELECT * FROM {schema}.write_rows($1, $2, $3, $4, $5, $6, $7)");
        let write = statement(sql)
            .bind(statements)
            .bind(which)
            .bind(units)
            .bind(self.workspace.as_str())
            .bind(column(steps, |step| plan.changes[step.change].key.as_str()))
            .bind(column(steps, |step| {
                step.values.as_ref().map(Payload::as_str)
            }))
            .bind(self.owner == Owner::Provider);
        // By hand, since sqlx leaves a savepoint open after rolling back to it, and each
        // that is open holds a lock. After an error the caller rolls back further.
        let begin = Script::new().then("SAVEPOINT synclane_rows", &[]);
        begin.run::<1>(self.conn).await?;
        let outcomes = write.fetch_all(&mut *self.conn).answer().await?;

        let (mut stored, mut refusals) = (Stored::new(), Refusals::new());
        let mut spoiled = HashSet::new();
        let mut by_unit = HashMap::<_, Vec<_>>::new();
        for step in steps {
            by_unit.entry(step.origin.unit).or_default().push(step);
        }
        for outcome in &outcomes {
            let place = usize::try_from(get::<i32>(outcome, 0)? - 1).ok();
            let step = (place.and_then(|at| steps.get(at))).ok_or_else(|| damaged("a step"))?;
            let change = &plan.changes[step.change];
            let row = match (maybe_text(outcome, 3)?, get::<Option<i64>>(outcome, 1)?) {
                (Some(failure), _) => Err(invalid(failure)),
                _ if change.payload.is_none() => continue,
                (None, Some(0)) => Err(invalid("the table's triggers or cascades undid the write")),
                _ => as_record(
                    &self.backend.rules.limits,
                    &change.key,
                    maybe_text(outcome, 2)?,
                ),
            };
            let reason = match row {
                Ok(payload) => {
                    stored.insert(step.change, payload);
                    continue;
                }
                Err(reason) => {
                    reason.context(format_args!("Postgres refused {}", change.record_key()))
                }
            };
            // A unit that was planned on top of a failed one deserves another try.
            let unit = by_unit.get(&step.origin.unit).into_iter().flatten();
            let keys = Vec::from_iter(unit.map(|s| plan.changes[s.change].record_key()));
            if !keys.iter().any(|key| spoiled.contains(key)) {
                refusals.push((step.origin.op, reason));
            }
            spoiled.extend(keys);
            if maybe_text(outcome, 3)?.is_none() {
                // Postgres saw no fault and kept this unit, so later ones ran on top of it.
                break;
            }
        }
        if refusals.is_empty() {
            let keep = Script::new().then("RELEASE synclane_rows", &[]);
            keep.run::<1>(self.conn).await?;
            return Ok(Ok(stored));
        }
        let undo = Script::new().then("ROLLBACK TO synclane_rows", &[]);
        undo.then("RELEASE synclane_rows", &[])
            .run::<2>(self.conn)
            .await?;
        Ok(Err(refusals))
    }

    /// Logs the plan with the rows that Postgres stored in place of those that were sent.
    async fn accept_as_stored(
        &mut self,
        mut plan: Plan,
        mut stored: Stored,
    ) -> Result<PushResponse> {
        // Triggers that run after a write, and cascades, show only in a new read.
        let keys = column(&plan.records, |write| write.key.clone());
        let rows = self.read_rows(&keys, true).await?;
        let first = self.head.next().get();
        let place = |version: Version| version.get().wrapping_sub(first) as usize;
        for write in &mut plan.records {
            if let Some(payload) = stored.get_mut(&place(write.record.version)) {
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
            let before = before.or_else(|| self.record(&key)?.payload.as_ref());
            if let (Some(fields), Some(before)) = (&mut change.changed_fields, before) {
                *fields = Patch::between(before, payload)?.names()?;
                fields.sort_unstable();
            }
            change.payload = Some(payload.clone());
        }
        for current in (plan.response.results.iter_mut()).flat_map(|result| &mut result.current) {
            if let Some(payload) = stored.get(&place(current.version)) {
                current.payload = Some(payload.clone());
            }
        }

        let mut response = self.accept(plan);
        self.mirror(rows).await?;
        response.head = self.head;
        Ok(response)
    }
}
