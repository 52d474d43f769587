//! Turns the changes of a plan into statements on rows.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use synclane_core::storage::Plan;
use synclane_core::{
    Change, Error, ErrorKind, Fields, OpStatus, Operation, OperationKind, Patch, Payload, Result,
};

use super::mirror::AttachedRows;
use super::relation::{Column, Relation};
use crate::error::invalid;
use crate::workspace::LockedWorkspace;

/// The statement for one change.
pub(super) struct Step {
    /// The index of the change among the plan's changes.
    pub(super) change: usize,
    pub(super) origin: Origin,
    pub(super) sql: String,
    /// The fields to set.
    pub(super) values: Option<Payload>,
}

/// Where a change comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Origin {
    /// The operation that is refused if the change cannot be made.
    pub(super) op: usize,
    /// Identifies the change's unit: the changes that are applied or refused together.
    pub(super) unit: usize,
    /// Whether it deletes a record that refers to the one which the operation deleted.
    pub(super) is_cascade: bool,
    /// Sorts the changes into the order in which their rows are written.
    sort_key: (usize, bool, Reverse<usize>),
}

/// Operations to refuse, each with its reason.
pub(super) type Refusals = Vec<(usize, Error)>;

impl AttachedRows {
    /// The steps for the attached records that `plan` changes, in the order to take them.
    pub(super) fn steps(
        &self,
        workspace: &LockedWorkspace<'_>,
        plan: &Plan,
        ops: &[Operation],
    ) -> Result<Vec<Step>, Refusals> {
        let (mut steps, mut refusals) = (Vec::new(), Refusals::new());
        let mut planned = HashMap::new();
        let mut refused_keys = HashSet::new();
        for ((index, change), origin) in writes(plan).zip(origins(plan, ops)) {
            let Some(relation) = self.relations.get(&change.table) else {
                continue;
            };
            let key = change.record_key();
            let logged = || workspace.record(&key)?.payload.as_ref();
            let before = planned.insert(key.clone(), change.live_payload());
            let is_patch = ops[origin.op].kind == OperationKind::Patch;
            match statement(
                workspace,
                relation,
                change,
                before.unwrap_or_else(logged),
                is_patch,
            ) {
                Ok(None) => {}
                Ok(Some((sql, values))) => steps.push(Step {
                    change: index,
                    origin,
                    sql,
                    values,
                }),
                // Only a key's first bad change is refused. Later ones may be fine without it.
                Err(reason) => {
                    refusals.extend(refused_keys.insert(key).then_some((origin.op, reason)))
                }
            }
        }
        steps.sort_by_key(|step| step.origin.sort_key);
        refusals.is_empty().then_some(steps).ok_or(refusals)
    }
}

/// The statement that makes a row follow `change`, and the values to pass to it. There is
/// none for a delete of a row that does not exist.
fn statement(
    workspace: &LockedWorkspace<'_>,
    relation: &Relation,
    change: &Change,
    before: Option<&Payload>,
    is_patch: bool,
) -> Result<Option<(String, Option<Payload>)>> {
    let Some(after) = change.live_payload() else {
        return Ok(before.map(|_| (relation.delete(), None)));
    };
    for (what, id, column) in [
        ("key", change.key.as_str(), &relation.key),
        ("workspace", workspace.name.as_str(), &relation.workspace),
    ] {
        if !column.accepts(id) {
            let (table, wanted) = (&change.table, column.cast);
            return Err(invalid(format!(
                "{table} needs a {what} that is a {wanted} as Postgres spells it, not {id:?}"
            )));
        }
    }
    let patch = match before {
        Some(before) => Patch::between(before, after)?,
        None => Patch::new(Some(after.clone()), Vec::new()),
    };
    let mut values = Fields::of_optional(patch.set.as_ref())?;
    let set = writable(relation, change, values.names(), is_patch)?;
    let reset = writable(relation, change, patch.unset.iter().map(|n| &**n), is_patch)?;
    values.retain(|name| set.iter().any(|column| column.name == name));
    let sql = match before {
        Some(_) => relation.update(workspace.backend, &set, &reset),
        None => relation.insert(workspace.backend, &set),
    };
    Ok(Some((sql, Some(values.to_payload()?))))
}

/// The columns to write for the fields `names`. A patch of a read-only field is an error. In
/// a put such a field is ignored, because a put carries every field whether it changed or not.
fn writable<'a, 'n>(
    relation: &'a Relation,
    change: &Change,
    names: impl Iterator<Item = &'n str>,
    is_patch: bool,
) -> Result<Vec<&'a Column>> {
    let table = &change.table;
    let mut columns = Vec::new();
    for name in names.filter(|name| *name != relation.definition.workspace) {
        match relation.visible().find(|column| column.name == name) {
            Some(column) if relation.is_writable(column) => columns.push(column),
            Some(_) if is_patch => {
                let message = format!("the field {name:?} of {table} is read-only");
                return Err(Error::new(ErrorKind::Forbidden, message));
            }
            Some(_) => {}
            None => return Err(invalid(format!("{table} has no field {name:?}"))),
        }
    }
    Ok(columns)
}

/// The changes of `plan` with their indexes, without those that only follow a parent into
/// another realm. Those leave their rows as they are.
fn writes(plan: &Plan) -> impl Iterator<Item = (usize, &Change)> {
    let changes = plan.changes.iter().enumerate();
    changes.filter(|(_, change)| !change.follows_parent())
}

/// The origin of each of the [`writes`] of `plan`.
///
/// The log has a cascade's parents first, but foreign keys need the children deleted first.
/// So the rows of a cascade are deleted, deepest first, just before the unit's first delete.
/// The exception is a row that the unit has itself written by then. It has to be deleted
/// after that write, so it goes just before the delete that cascaded to it.
fn origins(plan: &Plan, ops: &[Operation]) -> Vec<Origin> {
    let applied: HashMap<_, _> = (plan.response.results.iter().enumerate())
        .filter(|(_, result)| result.status == OpStatus::Applied)
        .filter_map(|(op, result)| Some((result.version?, op)))
        .collect();
    let mut origins: Vec<Origin> = Vec::with_capacity(plan.changes.len());
    let (mut first_delete, mut last_delete) = (None, None);
    let mut written = HashSet::new();
    for (index, change) in writes(plan) {
        let key = (&change.table, &change.key);
        let Some(&op) = applied.get(&change.version) else {
            let cause: Option<Origin> = match written.contains(&key) {
                true => last_delete,
                false => first_delete,
            };
            origins.extend(cause.map(|cause| Origin {
                is_cascade: true,
                sort_key: (cause.sort_key.0, false, Reverse(index)),
                ..cause
            }));
            continue;
        };
        let group = ops[op].group.as_ref();
        let same =
            (origins.last()).filter(|o| group.is_some() && group == ops[o.op].group.as_ref());
        let origin = Origin {
            op,
            unit: same.map_or(index, |previous| previous.unit),
            is_cascade: false,
            sort_key: (index, true, Reverse(index)),
        };
        if same.is_none() {
            first_delete = None;
            written.clear();
        }
        if change.payload.is_none() {
            first_delete.get_or_insert(origin);
            last_delete = Some(origin);
        }
        written.insert(key);
        origins.push(origin);
    }
    origins
}
