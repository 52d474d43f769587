//! Works out what a typed update changed.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap, VecDeque};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use synclane_core::{Error, Fields, Limits, Patch, Payload, RecordKey, Result};

/// Decodes a record, naming it in the error.
pub(crate) fn decode<T: DeserializeOwned>(table: &str, key: &str, payload: &Payload) -> Result<T> {
    payload
        .decode()
        .map_err(|error| error.context(RecordKey::new(table, key)))
}

/// Whether the application's type reads the record with this in place of one of its values.
type Reads<'a> = &'a dyn Fn(&Payload) -> bool;

/// The patch that `edit` makes of `stored`, which decodes to `value`.
///
/// The value is compared with itself before and after, and not with what is stored:
/// so a field that `T` does not know, or spells otherwise, counts as unchanged.
pub(crate) fn patch<T: Serialize + DeserializeOwned>(
    stored: &Payload,
    mut value: T,
    edit: impl FnOnce(&mut T),
) -> Result<Patch> {
    let before = Payload::encode(&value)?;
    edit(&mut value);
    let (after, depth) = (Payload::encode(&value)?, Limits::default().payload_depth);
    let reads = |record: &Payload| record.decode::<T>().is_ok();
    let patch = nested(stored, &before, &after, depth, &reads)?;
    let unreadable = |error: Error| {
        error.context("the update would leave a record that its own type cannot read")
    };
    patch.apply_to(stored)?.decode::<T>().map_err(unreadable)?;
    Ok(patch)
}

/// A patch replaces a field whole, so a changed value is rebuilt from the stored one, to
/// keep the members that `T` does not know at any depth.
fn nested(
    stored: &Payload,
    before: &Payload,
    after: &Payload,
    depth: usize,
    reads: Reads<'_>,
) -> Result<Patch> {
    let [held, old, new] = [Fields::of(stored)?, Fields::of(before)?, Fields::of(after)?];
    let (mut set, mut unset) = (Vec::new(), Vec::new());
    for name in Patch::between(before, after)?.names()? {
        let (old_value, new_value) = (old.get(&name), new.get(&name));
        let name = match old_value
            .or(new_value)
            .filter(|_| held.get(&name).is_none())
        {
            Some(value) => {
                let unknown = held.names().filter(|other| old.get(other).is_none());
                find_alias(stored, &name, value, unknown, reads)?.unwrap_or(name)
            }
            None => name,
        };
        let Some(new_value) = new_value else {
            unset.push(name);
            continue;
        };
        let reads = |value: &Payload| {
            with_member(stored, &name, value.as_str()).is_ok_and(|json| reads(&json))
        };
        let rebuilt = match held.get(&name).zip(old_value) {
            Some((held, old)) => rebuild([held, old, new_value], depth, &reads)?,
            None => None,
        };
        let value = rebuilt.as_ref().map_or(new_value, Payload::as_str);
        set.push(format!("{}:{value}", Payload::encode(&name)?));
    }
    let set = Payload::parse(&format!("{{{}}}", set.join(",")))?;
    Ok(Patch::new(Some(set), unset))
}

/// The member of `stored` that the type reads as its field `name`, which has `value`. Serde
/// refuses a record that has a field under two of its names, and that gives the alias away.
/// The update keeps that name, so that older versions of the application still find the field.
fn find_alias<'a>(
    stored: &Payload,
    name: &str,
    value: &str,
    candidates: impl Iterator<Item = &'a str>,
    reads: Reads<'_>,
) -> Result<Option<String>> {
    let mut candidates = candidates.peekable();
    if candidates.peek().is_none() {
        return Ok(None);
    }
    let with_both = with_member(stored, name, value)?;
    if reads(&with_both) {
        return Ok(None);
    }
    for candidate in candidates {
        if reads(&Patch::new(None, vec![candidate.into()]).apply_to(&with_both)?) {
            return Ok(Some(candidate.into()));
        }
    }
    Ok(None)
}

fn with_member(object: &Payload, name: &str, value: &str) -> Result<Payload> {
    let member = Payload::encode(&BTreeMap::from([(name, Payload::parse(value)?)]))?;
    Patch::new(Some(member), Vec::new()).apply_to(object)
}

/// The stored value with the change from before to after; none if it has no parts to keep.
fn rebuild(sides: [&str; 3], depth: usize, reads: Reads<'_>) -> Result<Option<Payload>> {
    let all_open_with = |bracket| depth > 0 && sides.iter().all(|json| json.starts_with(bracket));
    let (is_object, is_array) = (all_open_with('{'), all_open_with('['));
    if !is_object && !is_array {
        return Ok(None);
    }
    let [stored, before, after] = sides.map(Payload::parse);
    let (stored, before, after) = (stored?, before?, after?);
    match is_object {
        true => nested(&stored, &before, &after, depth - 1, reads)?
            .apply_to(&stored)
            .map(Some),
        false => elements(
            stored.decode()?,
            before.decode()?,
            after.decode()?,
            depth - 1,
            reads,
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
    reads: Reads<'_>,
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
            Some(of) => {
                let reads = |element: &Payload| {
                    let mut texts = Vec::from_iter(stored.iter().map(|json| json.get()));
                    texts[of] = element.as_str();
                    array_of(&texts).is_ok_and(|json| reads(&json))
                };
                rebuild(
                    [stored[of].get(), before[of].get(), after[at].get()],
                    depth,
                    &reads,
                )?
            }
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
    array_of(&texts).map(Some)
}

fn array_of(texts: &[impl Borrow<str>]) -> Result<Payload> {
    Payload::parse(&format!("[{}]", texts.join(",")))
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
