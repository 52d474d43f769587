//! Turns a logged whole record back into the patch that made it.

use std::hash::{DefaultHasher, Hash, Hasher};

use synclane_core::{Fields, Patch, Payload};

/// The hashes of a record's field names and values, in order. They take eight bytes a
/// field, so those of a whole workspace fit in memory.
pub(super) struct FieldHashes(Box<[(u32, u32)]>);

impl FieldHashes {
    pub(super) fn of(record: &Payload) -> Option<Self> {
        let fields = Fields::of(record).ok()?;
        let hashed = |name| (short_hash(name), short_hash(fields.get(name)));
        Some(Self(fields.names().map(hashed).collect()))
    }

    /// The patch of the fields `changed`, if it turns this record into exactly the text of
    /// `after`. There is none if a put also reordered fields or changed their white space.
    pub(super) fn patch_to(&self, after: &Payload, changed: &[String]) -> Option<Patch> {
        let mut fields = Fields::of(after).ok()?;
        if fields.to_payload().ok()? != *after {
            return None;
        }
        let is_gone = |name: &&String| fields.get(name).is_none();
        let unset = Vec::from_iter(changed.iter().filter(is_gone).cloned());
        let mut gone = Vec::from_iter(unset.iter().map(short_hash));
        gone.sort_unstable();
        let mut changed = Vec::from_iter(changed.iter().map(String::as_str));
        changed.sort_unstable();
        let is_changed = |name: &str| changed.binary_search(&name).is_ok();

        // A patch leaves fields where they are, and puts new ones last.
        let mut kept = (self.0.iter()).filter(|(name, _)| gone.binary_search(name).is_err());
        let is_exact = fields.names().all(|name| match kept.next() {
            Some(&(old_name, old_value)) => {
                old_name == short_hash(name)
                    && (is_changed(name) || old_value == short_hash(fields.get(name)))
            }
            None => is_changed(name),
        });
        if !is_exact || kept.next().is_some() {
            return None;
        }
        fields.retain(is_changed);
        Some(Patch::new(Some(fields.to_payload().ok()?), unset))
    }
}

pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn short_hash(value: impl Hash) -> u32 {
    hash(value) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_is_found_only_where_it_gives_the_same_text() {
        let before: Payload = r#"{"a":1,"b":{"x":1},"c":3}"#.parse().unwrap();
        for (after, changed, is_found) in [
            (r#"{"a":2,"b":{"x":1},"c":3}"#, "a", true),
            (r#"{"a":1,"c":3,"d":4}"#, "b d", true),
            (r#"{"a":1,"b":{"x":1},"c":3}"#, "", true),
            (r#"{"b":{"x":1},"a":2,"c":3}"#, "a", false),
            (r#"{"a": 2,"b":{"x":1},"c":3}"#, "a", false),
            (r#"{"a":2,"b":{"x": 1},"c":3}"#, "a", false),
            (r#"{"d":4,"a":1,"b":{"x":1},"c":3}"#, "d", false),
            (r#"{"a":2,"b":{"x":1}}"#, "a", false),
            (r#"{"a":2,"b":{"x":1},"c":3,"d":4}"#, "a", false),
        ] {
            let after: Payload = after.parse().unwrap();
            let changed = Vec::from_iter(changed.split_whitespace().map(String::from));
            let patch = FieldHashes::of(&before).unwrap().patch_to(&after, &changed);
            let patched = patch.map(|patch| patch.apply_to(&before).unwrap());
            assert_eq!(patched, is_found.then_some(after));
        }
    }
}
