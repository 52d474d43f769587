//! Objects that have the same member name twice.
//!
//! JSON allows that but does not say which member counts. SQLite reads the first, while
//! serde and JavaScript read the last. So new writes must not repeat a name, and records
//! that are already stored are read with the last value everywhere.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::fields::unquote;
use crate::{Fields, Payload, Result};

impl Payload {
    /// A member name that some object in the JSON has twice, at any depth.
    pub fn repeated_name(&self) -> Option<String> {
        let text = self.as_str();
        let bytes = text.as_bytes();
        // The names of all objects that are open, and where each object's names start.
        let mut names = Vec::<Cow<'_, str>>::with_capacity(16);
        let mut starts = Vec::new();
        let (mut at, mut last_string) = (0, "");
        while let Some(byte) = bytes.get(at) {
            match byte {
                b'"' => {
                    let end = closing_quote(text, at)?;
                    last_string = &text[at..=end];
                    at = end;
                }
                b':' => names.push(unquote(last_string)),
                b'{' => starts.push(names.len()),
                b'}' => {
                    let start = starts.pop()?;
                    names[start..].sort_unstable();
                    if let Some(pair) = names[start..].windows(2).find(|pair| pair[0] == pair[1]) {
                        return Some(pair[0].to_string());
                    }
                    names.truncate(start);
                }
                _ => {}
            }
            at += 1;
        }
        None
    }

    /// The same JSON with only the last member of each repeated name. JSON that repeats
    /// no name comes back unchanged.
    pub fn without_repeated_names(&self) -> Result<Self> {
        match self.repeated_name() {
            Some(_) => Self::parse(&keep_last(self.as_str(), DEEPEST)),
            None => Ok(self.clone()),
        }
    }
}

/// Bounds the recursion. No provider of ours stores JSON that is nested nearly as deep.
const DEEPEST: usize = 256;

/// The position of the quote that ends the string literal which opens at `opening`.
fn closing_quote(text: &str, opening: usize) -> Option<usize> {
    let mut at = opening;
    loop {
        at += 1 + text[at + 1..].find('"')?;
        let backslashes = text[..at].bytes().rev().take_while(|byte| *byte == b'\\');
        if backslashes.count().is_multiple_of(2) {
            return Some(at);
        }
    }
}

fn keep_last(json: &str, depth: usize) -> String {
    if depth == 0 {
        json.to_owned()
    } else if let Ok(fields) = serde_json::from_str::<Fields<'_>>(json) {
        let member = |(name, value)| format!("{name}:{}", keep_last(value, depth - 1));
        format!(
            "{{{}}}",
            Vec::from_iter(fields.spelled().map(member)).join(",")
        )
    } else if let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(json) {
        let element = |value: &RawValue| keep_last(value.get(), depth - 1);
        format!(
            "[{}]",
            Vec::from_iter(elements.into_iter().map(element)).join(",")
        )
    } else {
        json.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_found_at_any_depth_and_in_any_spelling() {
        for (text, name, cleaned) in [
            (r#"{"a":1,"b":2,"a":3}"#, "a", r#"{"a":3,"b":2}"#),
            (
                r#"{"x":[{"é":1, "\u00e9" :1.0}]}"#,
                "é",
                r#"{"x":[{"\u00e9":1.0}]}"#,
            ),
            (r#"{"\\":{"\\":1},"\\":2}"#, "\\", r#"{"\\":2}"#),
        ] {
            let payload = Payload::parse(text).unwrap();
            assert_eq!(payload.repeated_name().as_deref(), Some(name));
            assert_eq!(payload.without_repeated_names().unwrap().as_str(), cleaned);
        }
    }

    #[test]
    fn equal_names_in_other_objects_or_in_strings_are_no_repeat() {
        let text = r#"{"a": {"a":"a"},"b":[{"a":1},{"a":2}],"c":"\"c\":{\"c\":1}"}"#;
        let payload = Payload::parse(text).unwrap();
        assert_eq!(payload.repeated_name(), None);
        assert_eq!(payload.without_repeated_names().unwrap().as_str(), text);
    }
}
