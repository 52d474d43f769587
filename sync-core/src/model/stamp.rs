use serde::{Deserialize, Serialize};

use super::escaped_len;
use crate::{DeviceId, Hlc, OpId};

/// Who made a write, and where it stands among the writes of its record.
///
/// Stamps are ordered by `clock`, then `hlc`, then `op_id`. A device sets
/// `clock` to one more than the highest it knows for the key, so an edit made
/// after seeing a value beats that value whatever the wall clocks say, and
/// `hlc` settles only concurrent edits.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Stamp {
    /// The device that wrote.
    #[serde(rename = "deviceId")]
    pub device: DeviceId,
    /// The operation's id.
    #[serde(rename = "opId")]
    pub op_id: OpId,
    /// When the device wrote.
    pub hlc: Hlc,
    /// The record's revision.
    pub clock: u64,
}

impl Stamp {
    /// The highest `clock`: the last integer that JavaScript holds exactly.
    pub const MAX_CLOCK: u64 = (1 << 53) - 1;

    /// A stamp from its parts.
    pub fn new(
        device: impl Into<DeviceId>,
        op_id: impl Into<OpId>,
        hlc: impl Into<Hlc>,
        clock: u64,
    ) -> Self {
        Self {
            device: device.into(),
            op_id: op_id.into(),
            hlc: hlc.into(),
            clock,
        }
    }

    /// Whether this stamp is greater than `other`.
    pub fn beats(&self, other: &Self) -> bool {
        (self.clock, &self.hlc, &self.op_id) > (other.clock, &other.hlc, &other.op_id)
    }

    /// This stamp if it beats `previous`, and otherwise this stamp with its
    /// clock raised past `previous`. None when the clock has no room left.
    pub fn above(&self, previous: &Self) -> Option<Self> {
        if self.beats(previous) {
            return Some(self.clone());
        }
        (previous.clock < Self::MAX_CLOCK).then(|| Self {
            clock: previous.clock + 1,
            ..self.clone()
        })
    }

    /// Like [`above`](Self::above), but when the clock has no room left, the stamp takes
    /// the highest clock and an `hlc` just above that of `previous`.
    pub(crate) fn raised_above(&self, previous: &Self) -> Self {
        self.above(previous).unwrap_or_else(|| Self {
            clock: previous.clock,
            hlc: next_hlc(previous.hlc.as_str()).into(),
            ..self.clone()
        })
    }

    pub(crate) fn text_len(&self) -> usize {
        escaped_len(self.device.as_str())
            + escaped_len(self.op_id.as_str())
            + escaped_len(self.hlc.as_str())
    }
}

/// The most bytes that a pushed id or `hlc` may have.
pub(crate) const ID_BYTES: usize = 256;

/// The digits of the counter that [`next_hlc`] appends.
const COUNTER_DIGITS: usize = 12;

/// A text that sorts after `hlc`, and that does not grow when it is raised again.
///
/// It ends in `~` and a counter. It passes the limit on pushed ids only if no greater text
/// with a counter fits within that limit.
fn next_hlc(hlc: &str) -> String {
    let with_counter = |stem: &str, counter: u64| format!("{stem}~{counter:0COUNTER_DIGITS$}");
    if let Some((stem, digits)) = hlc.rsplit_once('~')
        && digits.len() == COUNTER_DIGITS
        && digits.bytes().all(|digit| digit.is_ascii_digit())
        && digits.bytes().any(|digit| digit != b'9')
        && let Ok(counter) = digits.parse::<u64>()
    {
        return with_counter(stem, counter + 1);
    }

    let room = ID_BYTES - COUNTER_DIGITS - 1;
    if hlc.len() <= room {
        return with_counter(hlc, 1);
    }
    // Make room by raising an earlier character and dropping all that follows it.
    let shorter = hlc.char_indices().rev().find_map(|(at, character)| {
        let raised = char::from_u32(u32::from(character) + 1)?;
        (at + char::MAX.len_utf8() <= room).then(|| format!("{}{raised}", &hlc[..at]))
    });
    with_counter(shorter.as_deref().unwrap_or(hlc), 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_hlc_can_be_raised_again_and_again_without_growing() {
        let highest = |bytes: usize| char::MAX.to_string().repeat(bytes / 4);
        for (start, most_bytes) in [
            ("~".to_owned(), ID_BYTES),
            ("h~999999999998".to_owned(), ID_BYTES),
            ("h~+00000000001".to_owned(), ID_BYTES),
            ("~".repeat(256), ID_BYTES),
            ("\u{7f}".repeat(256), ID_BYTES),
            ("\u{ffff}".repeat(85), ID_BYTES),
            (format!("a{}", highest(252)), ID_BYTES),
            (format!("{}~999999999998", "z".repeat(243)), ID_BYTES),
            (format!("{}~999999999998", highest(240)), 269),
            (highest(256), 269),
        ] {
            let mut hlc = start;
            for _ in 0..100 {
                let next = next_hlc(&hlc);
                assert!(next > hlc && next.len() <= most_bytes, "{next} after {hlc}");
                hlc = next;
            }
        }
    }
}
