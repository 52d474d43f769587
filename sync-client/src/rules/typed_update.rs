//! Works out what a typed update changed.

use std::collections::{BTreeMap, HashMap, VecDeque};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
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

/// A patch replaces a field whole, so a changed value is rebuilt from the stored one, to
/// keep the members that `T` does not know at any depth.
fn nested(stored: &Payload, before: &Payload, after: &Payload, depth: usize) -> Result<Patch> {
    let mut patch = Patch::between(before, after)?;
    let sides = [Fields::of(stored)?, Fields::of(before)?, Fields::of(after)?];
    for name in patch.names()? {
        let [Some(stored), Some(before), Some(after)] =
            sides.each_ref().map(|side| side.get(&name))
        else {
            continue;
        };
        if let Some(rebuilt) = rebuild([stored, before, after], depth)? {
            let field = BTreeMap::from([(name, rebuilt.decode::<&RawValue>()?)]);
            patch = patch.then(&Patch::new(Some(Payload::encode(&field)?), Vec::new()))?;
        }
    }
    Ok(patch)
}

/// The stored value with the change from before to after; none if it has no parts to keep.
fn rebuild(sides: [&str; 3], depth: usize) -> Result<Option<Payload>> {
    let all_open_with = |bracket| depth > 0 && sides.iter().all(|json| json.starts_with(bracket));
    let (is_object, is_array) = (all_open_with('{'), all_open_with('['));
    if !is_object && !is_array {
        return Ok(None);
    }
    let [stored, before, after] = sides.map(Payload::parse);
    let (stored, before, after) = (stored?, before?, after?);
    match is_object {
        true => nested(&stored, &before, &after, depth - 1)?
            .apply_to(&stored)
            .map(Some),
        false => elements(
            stored.decode()?,
            before.decode()?,
            after.decode()?,
            depth - 1,
        ),
    }
}

/// An element that did not change stays as it is stored, wherever it moved. One that did
/// is an edit of the one with its `id`; or, with no ids, of the one in its place, if
/// nothing else changed. Any other is new: better no members than another element's.
fn elements(
    stored: Vec<&RawValue>,
    before: Vec<&RawValue>,
    after: Vec<&RawValue>,
    depth: usize,
) -> Result<Option<Payload>> {
    // A set, for one, decodes to other elements than are stored.
    let is_as_stored = |(stored, before): (&&RawValue, &&RawValue)| is_part(before, stored);
    if stored.len() != before.len() || !stored.iter().zip(&before).all(is_as_stored) {
        return Ok(None);
    }
    let is_in_place = |at: usize| {
        before
            .get(at)
            .zip(after.get(at))
            .is_some_and(|(a, b)| a.get() == b.get())
    };
    let mut displaced = HashMap::<&str, VecDeque<usize>>::new();
    for at in (0..before.len()).filter(|at| !is_in_place(*at)) {
        displaced.entry(before[at].get()).or_default().push_back(at);
    }
    let origin = |at: usize| match is_in_place(at) {
        true => Some(at),
        false => displaced.get_mut(after[at].get())?.pop_front(),
    };
    let origins: Vec<_> = (0..after.len()).map(origin).collect();
    let left = Vec::from_iter(displaced.into_values().flatten());
    let mut by_id = HashMap::new();
    for &at in &left {
        // An id that two elements have names neither.
        let shared = by_id.entry(id_of(before[at])).and_modify(|at| *at = None);
        shared.or_insert(Some(at));
    }
    let is_only_change = |at| before.len() == after.len() && left == [at];

    let mut texts = Vec::with_capacity(after.len());
    for (at, origin) in origins.iter().enumerate() {
        let id = origin.is_none().then(|| id_of(after[at]));
        let id = id.filter(|id| id.is_some() || is_only_change(at));
        let edited = match id.and_then(|id| by_id.remove(&id)?) {
            Some(of) => rebuild([stored[of].get(), before[of].get(), after[at].get()], depth)?,
            None => None,
        };
        let unedited = origin.map_or(after[at], |origin| stored[origin]);
        texts.push(
            edited
                .as_ref()
                .map_or(unedited.get(), Payload::as_str)
                .to_owned(),
        );
    }
    Payload::parse(&format!("[{}]", texts.join(","))).map(Some)
}

fn id_of(element: &RawValue) -> Option<String> {
    let element = Payload::parse(element.get()).ok()?;
    Fields::of(&element).ok()?.get("id").map(String::from)
}

/// Whether `known` can be what the type made of the element `stored`: the members
/// that both have are the same. A float may be rounded otherwise, and an array reordered.
fn is_part(known: &RawValue, stored: &RawValue) -> bool {
    fn agree(known: &Value, stored: &Value) -> bool {
        match (known, stored) {
            (Value::Object(known), Value::Object(stored)) => (known.iter())
                .all(|(name, known)| stored.get(name).is_none_or(|stored| agree(known, stored))),
            (Value::Number(known), Value::Number(stored)) if known.is_f64() => {
                known.as_f64().map(|float| float as f32)
                    == stored.as_f64().map(|float| float as f32)
            }
            (Value::Array(_), Value::Array(_)) => true,
            _ => known == stored,
        }
    }
    let [known, stored] = [known, stored].map(|json| serde_json::from_str::<Value>(json.get()));
    matches!((known, stored), (Ok(known), Ok(stored)) if agree(&known, &stored))
}
