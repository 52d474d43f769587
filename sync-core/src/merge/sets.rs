//! Decides between one device's adding a value to a set and another's removing it.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::model::delta::canonical;
use crate::{Delta, Hlc, Payload, Version};

/// How many bytes a record spends on remembering who changed its sets. That is room for about
/// a hundred short values. For a value that it has forgotten, the edit that arrives last holds.
const BYTES_KEPT: usize = 8 << 10;

/// The latest edit of one value of a set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Edit {
    field: String,
    /// In its canonical form.
    value: String,
    inserts: bool,
    version: Version,
    hlc: Hlc,
}

impl Edit {
    fn size(&self) -> usize {
        32 + self.field.len() + self.value.len() + self.hlc.as_str().len()
    }
}

/// The latest edits of a record's sets, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SetEdits(Vec<Edit>);

/// When a patch was written, what its author had seen, and the version that it gets.
#[derive(Clone, Copy)]
pub(super) struct Timing<'a> {
    pub(super) hlc: &'a Hlc,
    pub(super) base: Version,
    pub(super) version: Version,
}

impl SetEdits {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn size(&self) -> usize {
        self.0.iter().map(Edit::size).sum()
    }

    /// Takes out of `delta` the values that have a later edit which its author had not seen, and
    /// notes the others. Says whether any such edit did the opposite, so that the delta lost.
    pub(super) fn judge(&mut self, field: &str, delta: &mut Delta, timing: Timing<'_>) -> bool {
        let is_later = |edit: &&Edit| {
            edit.field == field && edit.version > timing.base && edit.hlc > *timing.hlc
        };
        let later = self.0.iter().filter(is_later);
        let later = HashMap::<_, _>::from_iter(later.map(|edit| (&*edit.value, edit.inserts)));
        let (mut has_lost, mut new) = (false, Vec::new());
        for (values, inserts) in [(&mut delta.insert, true), (&mut delta.remove, false)] {
            values.retain(|json: &Payload| {
                let value = canonical(json.as_str());
                let theirs = later.get(&*value);
                has_lost |= theirs == Some(&!inserts);
                new.extend(theirs.is_none().then(|| Edit {
                    field: field.into(),
                    value: value.into(),
                    inserts,
                    version: timing.version,
                    hlc: timing.hlc.clone(),
                }));
                theirs.is_none()
            });
        }
        let values = HashSet::<&str>::from_iter(new.iter().map(|edit| &*edit.value));
        (self.0).retain(|edit| edit.field != field || !values.contains(&*edit.value));
        self.0.append(&mut new);

        let mut bytes = 0;
        let fits = |edit: &&Edit| {
            bytes += edit.size();
            bytes <= BYTES_KEPT
        };
        let forgotten = self.0.len() - self.0.iter().rev().take_while(fits).count();
        self.0.drain(..forgotten);
        has_lost
    }

    /// Forgets the sets that a patch has replaced whole. `fields` is sorted.
    pub(super) fn forget(&mut self, fields: &[String]) {
        (self.0).retain(|edit| fields.binary_search(&edit.field).is_err());
    }
}
