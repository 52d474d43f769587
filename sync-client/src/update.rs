//! Works out what a typed update changed.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use synclane_core::{Fields, Limits, Patch, Payload, RecordKey, Result};

/// Decodes a record, naming it in the error.
pub(crate) fn decode<T: DeserializeOwned>(table: &str, key: &str, payload: &Payload) -> Result<T> {
    payload
        .decode()
        .map_err(|error| error.context(RecordKey::new(table, key)))
}

/// The patch that `edit` makes of `stored`, which decodes to `value`.
///
/// The value is compared with itself before and after, and not with what is stored:
/// so a field that `T` does not know, or spells otherwise, counts as unchanged.
pub(crate) fn patch<T: Serialize>(
    stored: &Payload,
    mut value: T,
    edit: impl FnOnce(&mut T),
) -> Result<Patch> {
    let before = Payload::encode(&value)?;
    edit(&mut value);
    nested(
        stored,
        &before,
        &Payload::encode(&value)?,
        Limits::default().payload_depth,
    )
}

/// A patch replaces a field whole, so a changed object is rebuilt from the stored
/// one, to keep the members that `T` does not know at any depth.
fn nested(stored: &Payload, before: &Payload, after: &Payload, depth: usize) -> Result<Patch> {
    let mut patch = Patch::between(before, after)?;
    let sides = [Fields::of(stored)?, Fields::of(before)?, Fields::of(after)?];
    for name in patch.names()?.into_iter().filter(|_| depth > 0) {
        let objects = sides
            .each_ref()
            .map(|side| side.get(&name).filter(|json| json.starts_with('{')));
        let [Some(stored), Some(before), Some(after)] = objects else {
            continue;
        };
        let stored = Payload::parse(stored)?;
        let inner = nested(&stored, &before.parse()?, &after.parse()?, depth - 1)?;
        let merged = inner.apply_to(&stored)?;
        let field = std::collections::BTreeMap::from([(name, merged.decode::<&RawValue>()?)]);
        patch = patch.then(&Patch::new(Some(Payload::encode(&field)?), Vec::new()))?;
    }
    Ok(patch)
}
