//! Runs the statements of a push on the application's tables, and finds the operations that
//! Postgres refuses.

use std::collections::{HashMap, HashSet};

use synclane_core::storage::Plan;
use synclane_core::{Payload, Result};

use super::statements::as_record;
use super::steps::{Refusals, Step};
use crate::error::{WithTimeout, damaged, invalid};
use crate::rows::{get, maybe_text};
use crate::sql::{Script, column, statement};
use crate::workspace::{LockedWorkspace, TransactionOwner};

/// The rows as Postgres stored them, by the index of their change in the plan.
pub(super) type Stored = HashMap<usize, Payload>;

/// Runs all steps. If Postgres refuses any, undoes them all and returns the refusals.
pub(super) async fn write_steps(
    workspace: &mut LockedWorkspace<'_>,
    plan: &Plan,
    steps: &[Step],
) -> Result<Result<Stored, Refusals>> {
    if steps.is_empty() {
        return Ok(Ok(Stored::new()));
    }
    // Finding out which unit fails takes a subtransaction for each unit. Most pushes have
    // no such unit, so all steps are first tried as one.
    let units = column(steps, |step| step.origin.unit as i32);
    if units.first() != units.last()
        && let Ok(stored) = try_steps(workspace, plan, steps, vec![0; steps.len()]).await?
    {
        return Ok(Ok(stored));
    }
    try_steps(workspace, plan, steps, units).await
}

async fn try_steps(
    workspace: &mut LockedWorkspace<'_>,
    plan: &Plan,
    steps: &[Step],
    units: Vec<i32>,
) -> Result<Result<Stored, Refusals>> {
    let (mut statements, mut numbers) = (Vec::new(), HashMap::new());
    let which = column(steps, |step| {
        *numbers.entry(&step.sql).or_insert_with(|| {
            statements.push(step.sql.as_str());
            statements.len() as i32
        })
    });
    let schema = &workspace.backend.schema;
    let sql = format!("SELECT * FROM {schema}.write_rows($1, $2, $3, $4, $5, $6, $7)");
    let write = statement(sql)
        .bind(statements)
        .bind(which)
        .bind(units)
        .bind(workspace.name.as_str())
        .bind(column(steps, |step| plan.changes[step.change].key.as_str()))
        .bind(column(steps, |step| {
            step.values.as_ref().map(Payload::as_str)
        }))
        .bind(workspace.owner == TransactionOwner::Provider);
    // The savepoint is managed here because sqlx leaves one open after rolling back to it,
    // and each open one holds a lock. After an error, the caller's rollback removes it.
    let begin = Script::new().then("SAVEPOINT synclane_rows", &[]);
    begin.run::<1>(workspace.conn).await?;
    let outcomes = write.fetch_all(&mut *workspace.conn).with_timeout().await?;

    let (mut stored, mut refusals) = (Stored::new(), Refusals::new());
    let mut failed_keys = HashSet::new();
    let mut by_unit = HashMap::<_, Vec<_>>::new();
    for step in steps {
        by_unit.entry(step.origin.unit).or_default().push(step);
    }
    for outcome in &outcomes {
        let index = usize::try_from(get::<i32>(outcome, 0)? - 1).ok();
        let step = (index.and_then(|at| steps.get(at))).ok_or_else(|| damaged("a step"))?;
        let change = &plan.changes[step.change];
        let row = match (maybe_text(outcome, 3)?, get::<Option<i64>>(outcome, 1)?) {
            (Some(failure), _) => Err(invalid(failure)),
            _ if change.payload.is_none() => continue,
            (None, Some(0)) => Err(invalid("the table's triggers or cascades undid the write")),
            _ => as_record(
                &workspace.backend.rules.limits,
                &change.key,
                maybe_text(outcome, 2)?,
            ),
        };
        let reason = match row {
            Ok(payload) => {
                stored.insert(step.change, payload);
                continue;
            }
            Err(reason) => reason.context(format_args!("Postgres refused {}", change.record_key())),
        };
        // A unit that shares a key with an earlier failed unit is not refused yet, because
        // it may succeed once it is planned without that one.
        let unit = by_unit.get(&step.origin.unit).into_iter().flatten();
        let keys = Vec::from_iter(unit.map(|s| plan.changes[s.change].record_key()));
        if !keys.iter().any(|key| failed_keys.contains(key)) {
            refusals.push((step.origin.op, reason));
        }
        failed_keys.extend(keys);
        if maybe_text(outcome, 3)?.is_none() {
            // Postgres itself saw no error and kept this unit. Later units ran on top of it,
            // so their outcomes do not count.
            break;
        }
    }
    if refusals.is_empty() {
        let keep = Script::new().then("RELEASE synclane_rows", &[]);
        keep.run::<1>(workspace.conn).await?;
        return Ok(Ok(stored));
    }
    let undo = Script::new().then("ROLLBACK TO synclane_rows", &[]);
    undo.then("RELEASE synclane_rows", &[])
        .run::<2>(workspace.conn)
        .await?;
    Ok(Err(refusals))
}
