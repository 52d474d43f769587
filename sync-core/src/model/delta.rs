//! A difference to a counter or a set, which adds up with other devices' differences.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::decimal::{Decimal, MOST_DIGITS};
use super::fields::unquote;
use crate::{Error, ErrorKind, Fields, Payload, Result};

/// A difference to one field (P22). It has `add` for a counter, or else `insert` and `remove`
/// for a set. A field that is absent or `null` counts as zero, or as the empty set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Delta {
    /// The number to add. It and the sum have at most 38 digits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "json-schema", schemars(with = "Option<serde_json::Number>"))]
    pub add: Option<Payload>,
    /// The values to put at the end of the array, unless it has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "json-schema", schemars(with = "Vec<serde_json::Value>"))]
    pub insert: Vec<Payload>,
    /// The values to take out of the array.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "json-schema", schemars(with = "Vec<serde_json::Value>"))]
    pub remove: Vec<Payload>,
}

impl Delta {
    /// Adds the JSON number `amount` to a counter.
    pub fn counter(amount: Payload) -> Self {
        Self {
            add: Some(amount),
            ..Self::default()
        }
    }

    /// Adds values to a set, and removes others.
    pub fn set(insert: Vec<Payload>, remove: Vec<Payload>) -> Self {
        Self {
            add: None,
            insert,
            remove,
        }
    }

    /// The values that it inserts or removes.
    pub(crate) fn elements(&self) -> impl Iterator<Item = &Payload> {
        self.insert.iter().chain(&self.remove)
    }

    /// Roughly the length of its JSON.
    pub(crate) fn size(&self) -> usize {
        let values = self.elements().chain(&self.add);
        32 + values.map(|json| json.as_str().len() + 1).sum::<usize>()
    }

    /// Refuses a delta that could apply to no value.
    pub(crate) fn check(&self, field: &str) -> Result<()> {
        let removed = HashSet::<_>::from_iter(self.remove.iter().map(|v| canonical(v.as_str())));
        let is_removed = |value: &Payload| removed.contains(&canonical(value.as_str()));
        let fault = match &self.add {
            Some(_) if self.elements().next().is_some() => "is for both a counter and a set".into(),
            Some(amount) if Decimal::parse(amount.as_str()).is_none() => {
                format!("must add a number of at most {MOST_DIGITS} digits")
            }
            None if self.insert.iter().any(is_removed) => "inserts and removes one value".into(),
            _ => return Ok(()),
        };
        let message = format!("the delta of the field {field:?} {fault}");
        Err(Error::new(ErrorKind::Invalid, message))
    }

    /// The JSON `value` of `field` after this delta. Fails if it is of another type.
    pub(crate) fn apply_to(&self, field: &str, value: Option<&str>) -> Result<Payload> {
        let Some(amount) = &self.add else {
            let mut elements = elements_of(field, value)?;
            let mut seen =
                HashSet::<_>::from_iter(self.remove.iter().map(|v| canonical(v.as_str())));
            elements.extend(self.insert.iter().map(Payload::as_str));
            elements.retain(|element| seen.insert(canonical(element)));
            return Payload::parse(&format!("[{}]", elements.join(",")));
        };
        let sum = count_of(field, value)?.checked_add(count_of(field, Some(amount.as_str()))?);
        Payload::parse(&sum.ok_or_else(|| too_long(field))?.to_string())
    }

    /// What turns the counter `before` into `after`, if they differ.
    pub(crate) fn between_counts(
        field: &str,
        before: Decimal,
        after: Decimal,
    ) -> Result<Option<Self>> {
        let amount = after
            .checked_add(before.negated())
            .ok_or_else(|| too_long(field))?;
        let amount = Payload::parse(&amount.to_string())?;
        Ok((before != after).then(|| Self::counter(amount)))
    }

    /// What turns the set `before` into `after`, if they differ.
    pub(crate) fn between_sets(before: &[&str], after: &[&str]) -> Result<Option<Self>> {
        let only_in = |ours: &[&str], theirs: &[&str]| {
            let mut seen = HashSet::<_>::from_iter(theirs.iter().map(|json| canonical(json)));
            let own = ours.iter().filter(|json| seen.insert(canonical(json)));
            own.map(|json| Payload::parse(json)).collect::<Result<_>>()
        };
        let delta = Self::set(only_in(after, before)?, only_in(before, after)?);
        Ok(Some(delta).filter(|delta| delta.elements().next().is_some()))
    }
}

/// An object of the fields of `record` that `deltas` name, as those leave them.
pub(crate) fn results(deltas: &BTreeMap<String, Delta>, record: &Fields<'_>) -> Result<Payload> {
    let values = deltas
        .iter()
        .map(|(name, delta)| Ok((name, delta.apply_to(name, record.get(name))?)));
    Payload::encode(&values.collect::<Result<BTreeMap<_, _>>>()?)
}

/// Reads the JSON `value` of the counter `field`.
pub(crate) fn count_of(field: &str, value: Option<&str>) -> Result<Decimal> {
    match value {
        None | Some("null") => Ok(Decimal::default()),
        Some(json) if json.starts_with(|c: char| c == '-' || c.is_ascii_digit()) => {
            Decimal::parse(json).ok_or_else(|| too_long(field))
        }
        Some(_) => Err(wrong_type(field, "a counter", "a number")),
    }
}

/// Splits the JSON `value` of the set `field`.
pub(crate) fn elements_of<'a>(field: &str, value: Option<&'a str>) -> Result<Vec<&'a str>> {
    let elements: Option<Vec<&RawValue>> = serde_json::from_str(value.unwrap_or("null"))
        .map_err(|_| wrong_type(field, "a set", "an array"))?;
    Ok(elements.into_iter().flatten().map(RawValue::get).collect())
}

pub(crate) fn wrong_type(field: &str, kind: &str, json_type: &str) -> Error {
    let message =
        format!("the field {field:?} merges as {kind}, so it must be {json_type} or null");
    Error::new(ErrorKind::Invalid, message)
}

fn too_long(field: &str) -> Error {
    let message = format!("the counter {field:?} would have more than {MOST_DIGITS} digits");
    Error::new(ErrorKind::Invalid, message)
}

/// A text that two JSON values share exactly if they are [the same](Payload::same_value).
pub(crate) fn canonical(json: &str) -> Cow<'_, str> {
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    match json.as_bytes().first() {
        Some(b'"') if json.contains('\\') => quoted(&unquote(json)).into(),
        Some(b'[') => {
            let elements = elements_of("", Some(json)).unwrap_or_default();
            format!(
                "[{}]",
                Vec::from_iter(elements.into_iter().map(canonical)).join(",")
            )
            .into()
        }
        Some(b'{') => {
            let fields: Fields<'_> = serde_json::from_str(json).unwrap_or_default();
            let member = |name| Some(format!("{}:{}", quoted(name), canonical(fields.get(name)?)));
            let mut members = Vec::from_iter(fields.names().filter_map(member));
            members.sort_unstable();
            format!("{{{}}}", members.join(",")).into()
        }
        _ => json.into(),
    }
}
