//! Writes a push to the application's tables, in the transaction that logs it.

use std::collections::{BTreeMap, HashMap};

use synclane_core::storage::{Plan, Planner};
use synclane_core::{Change, Error, ErrorKind, Patch, Payload, RecordKey, Result, Version};

use super::mirror::AttachedRows;
use super::statements::Row;
use super::write_rows::{Stored, Written, write_steps};
use crate::sql::column;
use crate::workspace::LockedWorkspace;

/// How often a whole push is tried. One try may find only a single operation to refuse, so
/// without a limit the work would grow with the square of the batch's size.
const MAX_TRIES: usize = 4;

/// The rows of a plan's keys after all its writes. Triggers and foreign keys may have left
/// them different from the plan, so they are [mirrored](AttachedRows::mirror) after it.
pub(crate) type FinalRows = BTreeMap<RecordKey, Row>;

impl AttachedRows {
    /// Plans the push and writes its rows. An operation that Postgres refuses is rejected,
    /// and the rest is planned again without it. The plan that is returned has the rows as
    /// Postgres stored them.
    ///
    /// Returns `None` if the caller has to push each unit by itself. That happens only to a
    /// push of several units: when Postgres still refuses some after [`MAX_TRIES`] tries, or
    /// when the rows are too large to be written all at once.
    pub(crate) async fn apply(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        planner: &mut Planner<'_>,
    ) -> Result<Option<(Plan, FinalRows)>> {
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
            let mut plan = planner.clone().plan(workspace.head, workspace.now);
            let written = match self.steps(workspace, &plan, &ops) {
                Ok(steps) => write_steps(workspace, &plan, &steps).await?,
                Err(refusals) => Written::Refused(refusals),
            };
            match written {
                Written::Stored(stored) => {
                    // `RETURNING` does not show the work of `AFTER` triggers and foreign
                    // keys, so the rows are read again.
                    let keys = column(&plan.records, |write| write.key.clone());
                    let rows = self.read_rows(workspace, &keys, true).await?;
                    use_stored_rows(&mut plan, workspace, stored, &rows)?;
                    return Ok(Some((plan, rows)));
                }
                Written::Refused(refusals) => {
                    // A row that did not exist could not be locked, and plain SQL may have
                    // inserted it since. Then the push is judged again, against the new row.
                    let keys = column(&refusals, |(op, _)| ops[*op].record_key());
                    if self.catch_up(workspace, &keys).await? {
                        workspace.give_records(&keys, planner);
                    } else {
                        (refusals.into_iter()).for_each(|(op, reason)| planner.refuse(op, reason));
                    }
                }
                Written::TooLarge if is_one_unit => {
                    let limit = workspace.backend.rules.limits.page_bytes;
                    let message = format!(
                        "the group, as the rows that Postgres stores, is too large; the limit is \
                         {limit} bytes"
                    );
                    let reason = Error::new(ErrorKind::Oversized, message);
                    (0..ops.len()).for_each(|op| planner.refuse(op, reason.clone()));
                }
                Written::TooLarge => break,
            }
        }
        Ok(None)
    }
}

/// Replaces the payloads that the device sent with the rows as Postgres stored them. Defaults,
/// read-only columns and triggers make the two differ. The stamps stay as they are.
fn use_stored_rows(
    plan: &mut Plan,
    workspace: &LockedWorkspace<'_>,
    mut stored: Stored,
    rows: &FinalRows,
) -> Result<()> {
    let first = workspace.head.next().get();
    let index_of = |version: Version| version.get().wrapping_sub(first) as usize;
    for write in &mut plan.records {
        let index = index_of(write.record.version);
        let final_row = match rows.get(&write.key) {
            Some(Row::Present(row)) => Some(row),
            _ => None,
        };
        if let Some(payload) = stored.get_mut(&index) {
            if let Some(row) = final_row {
                payload.clone_from(row);
            }
            write.record.payload = Some(payload.clone());
        } else if let (Some(delete), Some(_)) = (plan.changes.get_mut(index), final_row) {
            // A trigger kept the row from being deleted, so nobody's write is lost with it.
            delete.replaced.clear();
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
        if let (Some(_), Some(before)) = (&change.changed_fields, before) {
            set_changed_fields(change, Patch::between(before, payload)?.names()?);
        }
        change.payload = Some(payload.clone());
    }

    for current in (plan.response.results.iter_mut()).flat_map(|result| &mut result.current) {
        // A large group is answered without some payloads, and they must stay out.
        if let (Some(sent), Some(row)) =
            (&mut current.payload, stored.get(&index_of(current.version)))
        {
            sent.clone_from(row);
        }
    }
    Ok(())
}

/// Sets the fields in which the row really changed. An earlier write counts as replaced only
/// in those. For example, a put that leaves a column out does not replace a value that
/// equals the column's default.
fn set_changed_fields(change: &mut Change, mut fields: Vec<String>) {
    fields.sort_unstable();
    change.replaced.retain_mut(|write| {
        write
            .fields
            .retain(|name| fields.binary_search(name).is_ok());
        !write.fields.is_empty()
    });
    change.changed_fields = Some(fields);
}
