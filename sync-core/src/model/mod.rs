//! What travels between devices and providers, and its JSON.

pub(crate) mod change;
pub(crate) mod fields;
pub(crate) mod ids;
pub(crate) mod operation;
pub(crate) mod payload;
pub(crate) mod pull;
pub(crate) mod push;
pub(crate) mod stamp;

/// The length of `text` once escaped for JSON, or slightly more.
fn escaped_len(text: &str) -> usize {
    text.bytes()
        .map(|byte| match byte {
            0..=0x1f => 6,
            b'"' | b'\\' => 2,
            _ => 1,
        })
        .sum()
}

/// The length of a JSON array of `names`, or slightly more.
fn names_len(names: &[String]) -> usize {
    names.iter().map(|name| escaped_len(name) + 3).sum()
}
