//! Merges two edits of one object, member by member.

use std::collections::BTreeMap;

use synclane_core::{Fields, MergeInput, Patch, Payload, Result};

use super::three_way::{Overlaps, input_of, uncontested};

/// The value with the edits of both sides. Where both changed one member, and it is not an
/// object on both, `overlaps` picks one side.
pub(super) fn merge(input: &MergeInput, overlaps: &mut Overlaps) -> Result<Option<Payload>> {
    if let Some(value) = uncontested(input) {
        return Ok(value.clone());
    }
    let [base, Some(mine), Some(theirs)] = [&input.base, &input.mine, &input.theirs]
        .map(|side| side.as_ref().filter(|json| json.is_object()))
    else {
        return Ok(overlaps.pick(input).clone());
    };
    let sides = [
        Fields::of_optional(base)?,
        Fields::of(mine)?,
        Fields::of(theirs)?,
    ];
    let [base, mine, _] = &sides;
    let removed = base.names().filter(|name| mine.get(name).is_none());
    let changed = mine.names().filter(|name| !base.agree_on(mine, name));
    let (mut set, mut unset) = (BTreeMap::new(), Vec::new());
    for name in changed.chain(removed) {
        match merge(&input_of(&sides, name)?, overlaps)? {
            Some(value) => drop(set.insert(name, value)),
            None => unset.push(name.to_owned()),
        }
    }
    Patch::new(Some(Payload::encode(&set)?), unset)
        .apply_to(theirs)
        .map(Some)
}
