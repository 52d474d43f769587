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

    pub(super) fn text_len(&self) -> usize {
        escaped_len(self.device.as_str())
            + escaped_len(self.op_id.as_str())
            + escaped_len(self.hlc.as_str())
    }
}
