//! Merges a patch with another device's edit of the same fields.
//!
//! The server applies counters and sets. Texts, objects and custom fields are merged here: a
//! patch that sets one is sent under the `manual` policy, so that the server reports a contest
//! and applies nothing. The patch is then rewritten over the server's record, and sent again.

use std::collections::BTreeMap;

use synclane_core::{
    ConflictPolicy, Fields, MergeInput, MergeKind, Patch, Payload, Result, Schema,
};

use super::three_way::{Overlaps, input_of, is_same, uncontested};
use super::write::Write;
use super::{merge_object, merge_text};

/// Runs the application's function for a table and a field. The `Err` says why there is no value.
pub(crate) type Functions<'a> = &'a dyn Fn(&str, &str, &MergeInput) -> Result<Payload, String>;

/// A patch as it would have been written over the other device's edit.
pub(crate) struct Merged {
    pub(crate) patch: Patch,
    /// The fields in which edits overlapped, and this device's lost.
    pub(crate) lost: Vec<String>,
    /// Those in which it won.
    pub(crate) overrides: Vec<String>,
}

fn kind_on_device(schema: &Schema, table: &str, field: &str) -> Option<MergeKind> {
    let kind = schema.table(table)?.merge.get(field).copied();
    kind.filter(|kind| !matches!(kind, MergeKind::Counter | MergeKind::Set))
}

/// Whether `write` sets a field that the device merges.
pub(crate) fn is_needed(schema: &Schema, write: &Write) -> bool {
    let table = &write.key.table;
    let has_kinds = schema
        .table(table)
        .is_some_and(|table| !table.merge.is_empty());
    let set = write
        .patch()
        .and_then(|patch| patch.set.as_ref())
        .filter(|_| has_kinds);
    let set = Fields::of_optional(set).unwrap_or_default();
    (set.names()).any(|name| kind_on_device(schema, table, name).is_some())
}

/// If `write` does nothing but set fields that the device merges, their names.
pub(crate) fn only_fields(schema: &Schema, write: &Write) -> Option<Vec<String>> {
    let patch = write
        .patch()
        .filter(|p| p.unset.is_empty() && p.deltas.is_empty())?;
    let names = patch.names().ok()?;
    let is_merged = |name: &String| kind_on_device(schema, &write.key.table, name).is_some();
    names.iter().all(is_merged).then_some(names)
}

/// Rewrites the patch of `write` over the record `theirs`. Where edits overlap, the write's policy
/// decides, and `is_later` says who wins under `lww`. The inner `Err` is why the application must.
/// The write `is_repeat` if the server had confirmed it before a restore.
pub(crate) fn rewrite(
    schema: &Schema,
    functions: Functions<'_>,
    write: &Write,
    theirs: &Payload,
    is_later: bool,
    is_repeat: bool,
) -> Result<Result<Merged, String>> {
    let (mut patch, table) = (write.patch().cloned().unwrap_or_default(), &write.key.table);
    let sides = [write.before.as_ref(), patch.set.as_ref(), Some(theirs)].map(Fields::of_optional);
    let [base, mine, theirs] = sides;
    let (sides, policy) = ([base?, mine?, theirs?], write.policy.unwrap_or_default());
    let (mut set, mut unset) = (BTreeMap::new(), Vec::new());
    let (mut lost, mut overrides) = (Vec::new(), Vec::new());
    for name in patch.names()? {
        let input = input_of(&sides, &name)?;
        let mut overlaps = Overlaps::new(match policy {
            ConflictPolicy::Lww => is_later,
            policy => policy == ConflictPolicy::ClientWins,
        });
        let value = match (uncontested(&input), kind_on_device(schema, table, &name)) {
            (Some(value), _) => value.clone(),
            (None, Some(MergeKind::Text)) => merge_text::merge(&input, is_repeat, &mut overlaps)?,
            (None, Some(MergeKind::Object)) => merge_object::merge(&input, &mut overlaps)?,
            (None, Some(_)) => match functions(table, &name, &input) {
                Ok(value) => Some(value),
                Err(reason) => {
                    return Ok(Err(format!("the field {name:?} was not merged: {reason}")));
                }
            },
            (None, None) => overlaps.pick(&input).clone(),
        };
        if overlaps.were_found && policy == ConflictPolicy::Manual {
            return Ok(Err(format!(
                "another device's edit of the field {name:?} overlaps"
            )));
        } else if overlaps.were_found && overlaps.mine_wins {
            overrides.push(name.clone());
        } else if overlaps.were_found {
            lost.push(name.clone());
            if is_same(&value, &input.theirs) {
                continue;
            }
        }
        match value {
            Some(value) => drop(set.insert(name, value)),
            None => unset.push(name),
        }
    }
    (patch.set, patch.unset) = (Some(Payload::encode(&set)?), unset);
    Ok(Ok(Merged {
        patch,
        lost,
        overrides,
    }))
}
