use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::{Error, ErrorKind, Result};

/// JSON, kept as the text it was written in, so that no number is rounded and
/// no string rewritten on the way. Cheap to clone.
///
/// The text is valid JSON on one line: text that has line breaks loses the
/// white space between its tokens. Whether it is an object of acceptable size
/// is for [`Limits`](crate::Limits) to say. Two payloads are `==` when their
/// texts are; see also [`Payload::same_value`].
#[derive(Clone)]
pub struct Payload(Arc<RawValue>);

impl Payload {
    /// Takes JSON text.
    pub fn parse(text: &str) -> Result<Self> {
        let raw: &RawValue = serde_json::from_str(text).map_err(malformed)?;
        Self::from_raw(raw.to_owned())
    }

    /// Serializes `value`.
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let raw = serde_json::value::to_raw_value(value).map_err(|cause| {
            Error::new(ErrorKind::Invalid, "the value has no JSON form").with_source(cause)
        })?;
        Self::from_raw(raw)
    }

    /// Deserializes the JSON.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_str(self.as_str()).map_err(|cause| {
            let wanted = std::any::type_name::<T>();
            Error::new(ErrorKind::Decode, format!("the JSON is no `{wanted}`")).with_source(cause)
        })
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        self.0.get()
    }

    /// Whether the JSON is an object.
    pub fn is_object(&self) -> bool {
        self.as_str().starts_with('{')
    }

    /// Whether both mean the same, apart from white space, the order of
    /// members and the escaping of strings. Numbers are compared as spelled,
    /// so `1` is not `1.0`.
    pub fn same_value(&self, other: &Self) -> bool {
        super::fields::same_value(&self.0, &other.0)
    }

    /// Whether objects and arrays are nested more than `limit` deep.
    pub(crate) fn is_deeper_than(&self, limit: usize) -> bool {
        let text = self.as_str();
        // Counting opening brackets is fast, and most payloads have too few to be too deep.
        if text.bytes().filter(|byte| byte | 0x20 == b'{').count() <= limit {
            return false;
        }
        let mut depth = 0;
        let mut strings = Strings::default();
        text.chars().filter(|c| !strings.contain(*c)).any(|c| {
            match c {
                '{' | '[' => depth += 1,
                '}' | ']' => depth -= 1,
                _ => {}
            }
            depth > limit
        })
    }

    fn from_raw(raw: Box<RawValue>) -> Result<Self> {
        let bytes = raw.get().as_bytes();
        if !bytes.contains(&b'\n') && !bytes.contains(&b'\r') {
            return Ok(Self(raw.into()));
        }
        let mut strings = Strings::default();
        let tokens = raw.get().chars();
        let line = tokens.filter(|c| strings.contain(*c) || !c.is_ascii_whitespace());
        let raw = RawValue::from_string(line.collect()).map_err(malformed)?;
        Ok(Self(raw.into()))
    }
}

fn malformed(cause: serde_json::Error) -> Error {
    Error::new(ErrorKind::Invalid, "malformed JSON").with_source(cause)
}

/// Follows valid JSON a character at a time to tell strings from structure.
#[derive(Default)]
struct Strings {
    inside: bool,
    escaped: bool,
}

impl Strings {
    fn contain(&mut self, next: char) -> bool {
        let was_inside = self.inside;
        match next {
            _ if self.escaped => self.escaped = false,
            '\\' => self.escaped = true,
            '"' => self.inside = !self.inside,
            _ => {}
        }
        was_inside || self.inside
    }
}

impl FromStr for Payload {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Payload {}

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_raw(Box::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

#[cfg(feature = "json-schema")]
impl schemars::JsonSchema for Payload {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Payload".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "type": "object" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_kept_as_written() {
        let text = r#"{"big": 9007199254740993, "one":1.0,"\u0000":"\ud800"}"#;
        assert_eq!(Payload::parse(text).unwrap().as_str(), text);
    }

    #[test]
    fn line_breaks_go_and_strings_stay() {
        let payload =
            Payload::parse("{\r\n  \"a b\": \"c \\\" d\\\\\",\n \"e\": [1, 2]\n}").unwrap();
        assert_eq!(payload.as_str(), r#"{"a b":"c \" d\\","e":[1,2]}"#);
    }

    #[test]
    fn depth_ignores_brackets_in_strings_and_siblings() {
        let payload = Payload::parse(r#"{"a":"[[[[{{{{","b":[],"c":[],"d":[[]]}"#).unwrap();
        assert!(!payload.is_deeper_than(3));
        assert!(payload.is_deeper_than(2));
    }
}
