use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use indexmap::IndexMap;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::{Delta, Error, ErrorKind, Payload, Result};

/// The top-level fields of a JSON object, each value still the text it was
/// written in. Of two fields with one name the last counts.
#[derive(Clone, Debug, Default)]
pub struct Fields<'a>(IndexMap<Cow<'a, str>, Field<'a>>);

#[derive(Clone, Copy, Debug)]
struct Field<'a> {
    spelled_name: &'a RawValue,
    value: &'a RawValue,
}

impl<'a> Fields<'a> {
    /// Splits `payload`, which must be an object.
    pub fn of(payload: &'a Payload) -> Result<Self> {
        serde_json::from_str(payload.as_str())
            .map_err(|_| Error::new(ErrorKind::Invalid, "the payload is not a JSON object"))
    }

    /// Splits `payload`, taking none for the empty object.
    pub fn of_optional(payload: Option<&'a Payload>) -> Result<Self> {
        payload.map_or_else(|| Ok(Self::default()), Self::of)
    }

    /// The names, in the order written.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(AsRef::as_ref)
    }

    /// The JSON texts of each name and its value.
    pub(super) fn spelled(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let texts = |field: &Field<'a>| (field.spelled_name.get(), field.value.get());
        self.0.values().map(texts)
    }

    /// Whether there are no fields.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The JSON text of a field.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0.get(name).map(|field| field.value.get())
    }

    /// Whether both lack the field or both give it the same value, in the
    /// sense of [`Payload::same_value`].
    pub fn agree_on(&self, other: &Fields<'_>, name: &str) -> bool {
        match (self.0.get(name), other.0.get(name)) {
            (Some(ours), Some(theirs)) => same_value(ours.value, theirs.value),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        }
    }

    /// Sets every field that `other` has. New fields go last.
    pub fn set_all(&mut self, other: &Self) {
        self.0
            .extend(other.0.iter().map(|(name, field)| (name.clone(), *field)));
    }

    /// Keeps only the fields whose name `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&str) -> bool) {
        self.0.retain(|name, _| keep(name));
    }

    /// Removes the named fields.
    pub fn remove_all(&mut self, names: &[String]) {
        if !names.is_empty() {
            let names: std::collections::HashSet<_> = names.iter().map(String::as_str).collect();
            self.retain(|name| !names.contains(name));
        }
    }

    /// Joins the fields into an object.
    pub fn to_payload(&self) -> Result<Payload> {
        let mut text = String::from("{");
        for (index, field) in self.0.values().enumerate() {
            let comma = if index == 0 { "" } else { "," };
            text.extend([comma, field.spelled_name.get(), ":", field.value.get()]);
        }
        text.push('}');
        Payload::parse(&text)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Fields<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members;

        impl<'de> Visitor<'de> for Members {
            type Value = Fields<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a JSON object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut fields = IndexMap::new();
                while let Some((spelled_name, value)) = map.next_entry::<&RawValue, _>()? {
                    let field = Field {
                        spelled_name,
                        value,
                    };
                    fields.insert(unquote(spelled_name.get()), field);
                }
                Ok(Fields(fields))
            }
        }

        deserializer.deserialize_map(Members)
    }
}

/// Decodes a JSON string literal. A Rust string cannot hold an unpaired surrogate, so a
/// literal that has one is returned as it is written.
pub(crate) fn unquote(literal: &str) -> Cow<'_, str> {
    match literal.get(1..literal.len().saturating_sub(1)) {
        Some(plain) if !plain.contains('\\') => plain.into(),
        _ => serde_json::from_str::<String>(literal).map_or(literal.into(), Cow::Owned),
    }
}

pub(super) fn same_value(a: &RawValue, b: &RawValue) -> bool {
    // This uses a work list and not recursion, because the values may be of any depth.
    let mut pairs = vec![(a.get(), b.get())];
    while let Some((a, b)) = pairs.pop() {
        let same = a == b
            || match (a.as_bytes().first(), b.as_bytes().first()) {
                (Some(b'"'), Some(b'"')) => unquote(a) == unquote(b),
                (Some(b'['), Some(b'[')) => pair_elements(a, b, &mut pairs).is_some(),
                (Some(b'{'), Some(b'{')) => pair_members(a, b, &mut pairs).is_some(),
                _ => false,
            };
        if !same {
            return false;
        }
    }
    true
}

type Pairs<'a> = Vec<(&'a str, &'a str)>;

fn pair_elements<'a>(a: &'a str, b: &'a str, pairs: &mut Pairs<'a>) -> Option<()> {
    let a: Vec<&RawValue> = serde_json::from_str(a).ok()?;
    let b: Vec<&RawValue> = serde_json::from_str(b).ok()?;
    pairs.extend(a.iter().zip(&b).map(|(a, b)| (a.get(), b.get())));
    (a.len() == b.len()).then_some(())
}

fn pair_members<'a>(a: &'a str, b: &'a str, pairs: &mut Pairs<'a>) -> Option<()> {
    let a: Fields<'a> = serde_json::from_str(a).ok()?;
    let b: Fields<'a> = serde_json::from_str(b).ok()?;
    for (name, field) in &a.0 {
        pairs.push((field.value.get(), b.get(name)?));
    }
    (a.0.len() == b.0.len()).then_some(())
}

/// Top-level fields to set, to remove, and to change by a difference.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Patch {
    /// An object of the fields to set. `null` is a value like any other.
    pub set: Option<Payload>,
    /// The fields to remove.
    pub unset: Vec<String>,
    /// Differences to counters and sets, by field. A replica works them out from plain values.
    pub deltas: BTreeMap<String, Delta>,
}

impl Patch {
    /// A patch from its parts.
    pub fn new(set: Option<Payload>, unset: Vec<String>) -> Self {
        let deltas = BTreeMap::new();
        Self { set, unset, deltas }
    }

    /// Also changes the counter or set `field` by `delta`.
    #[must_use]
    pub fn with_delta(mut self, field: impl Into<String>, delta: Delta) -> Self {
        self.deltas.insert(field.into(), delta);
        self
    }

    /// The patch that turns the object `before` into the object `after`.
    pub fn between(before: &Payload, after: &Payload) -> Result<Self> {
        let (before, after) = (Fields::of(before)?, Fields::of(after)?);
        let unset = before.names().filter(|name| after.get(name).is_none());
        let mut set = after.clone();
        set.retain(|name| !before.agree_on(&after, name));
        Self::from_fields(&set, unset.map(Into::into).collect())
    }

    /// Whether the patch names no field.
    pub fn is_empty(&self) -> bool {
        self.unset.is_empty()
            && self.deltas.is_empty()
            && Fields::of_optional(self.set.as_ref()).is_ok_and(|set| set.is_empty())
    }

    /// The names of the fields that are set, then of those that are removed.
    pub fn names(&self) -> Result<Vec<String>> {
        let set = Fields::of_optional(self.set.as_ref())?;
        let unset = self.unset.iter().cloned();
        Ok(set.names().map(Into::into).chain(unset).collect())
    }

    /// The object `record` with this patch applied. A delta leaves a value of the wrong type
    /// as it is.
    pub fn apply_to(&self, record: &Payload) -> Result<Payload> {
        let mut fields = Fields::of(record)?;
        fields.set_all(&Fields::of_optional(self.set.as_ref())?);
        fields.remove_all(&self.unset);
        if self.deltas.is_empty() {
            return fields.to_payload();
        }
        let changed = self
            .deltas
            .iter()
            .filter_map(|(name, delta)| Some((name, delta.apply_to(name, fields.get(name)).ok()?)));
        let changed = Payload::encode(&BTreeMap::from_iter(changed))?;
        fields.set_all(&Fields::of(&changed)?);
        fields.to_payload()
    }

    /// One patch with the effect of this one followed by `next`. Fails if either has deltas.
    pub fn then(&self, next: &Self) -> Result<Self> {
        if !self.deltas.is_empty() || !next.deltas.is_empty() {
            let message = "patches with deltas cannot be joined";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let later = Fields::of_optional(next.set.as_ref())?;
        let mut set = Fields::of_optional(self.set.as_ref())?;
        set.set_all(&later);
        set.remove_all(&next.unset);
        let still_unset = self.unset.iter().filter(|name| later.get(name).is_none());
        let unset: indexmap::IndexSet<_> = still_unset.chain(&next.unset).cloned().collect();
        Self::from_fields(&set, unset.into_iter().collect())
    }

    fn from_fields(set: &Fields<'_>, unset: Vec<String>) -> Result<Self> {
        Ok(Self::new(Some(set.to_payload()?), unset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json(text: &str) -> Payload {
        text.parse().unwrap()
    }

    #[test]
    fn a_patch_leaves_other_fields_as_they_were_spelled() {
        let record = json(r#"{"\ud800":1.0,"\u0061":1e400,"b":1,"c":2}"#);
        let patch = Patch::new(Some(json(r#"{"b":null,"d":3}"#)), vec!["c".into()]);
        let patched = patch.apply_to(&record).unwrap();
        assert_eq!(
            patched,
            json(r#"{"\ud800":1.0,"\u0061":1e400,"b":null,"d":3}"#)
        );
        assert_eq!(Patch::between(&record, &patched).unwrap(), patch);
    }

    #[test]
    fn values_are_the_same_in_any_spelling_but_that_of_numbers() {
        let value = json(r#"{"a":[1,{"x":"é","y":2}],"b":null}"#);
        assert!(value.same_value(&json(r#"{"b": null, "a": [1, {"y": 2, "x": "\u00e9"}]}"#)));
        for other in [
            r#"{"a":[1.0,{"x":"é","y":2}],"b":null}"#,
            r#"{"a":[1,{"x":"é","y":2},3],"b":null}"#,
            r#"{"a":[1,{"x":"é","y":2}]}"#,
            r#"{"a":[1,{"x":"é","y":2}],"b":null,"c":1}"#,
        ] {
            assert!(!value.same_value(&json(other)), "{other}");
        }
    }

    #[test]
    fn two_patches_fold_into_one() {
        let first = Patch::new(Some(json(r#"{"a":1,"b":1}"#)), vec!["c".into(), "d".into()]);
        let second = Patch::new(Some(json(r#"{"c":2}"#)), vec!["b".into(), "d".into()]);
        let both = Patch::new(Some(json(r#"{"a":1,"c":2}"#)), vec!["d".into(), "b".into()]);
        assert_eq!(first.then(&second).unwrap(), both);
    }
}
