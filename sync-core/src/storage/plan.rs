use serde::{Deserialize, Serialize};

use super::commit::Commit;
use crate::merge::Record;
use crate::model::access::Access;
use crate::{Change, OpId, OpStatus, PushResponse, RecordKey, Version};

/// The writes and the answer that a batch results in. Store all of it in one transaction, then answer.
#[derive(Debug)]
#[non_exhaustive]
pub struct Plan {
    /// To append to the log, in version order.
    pub changes: Vec<Change>,
    /// The final state of each key that changed, in version order.
    pub records: Vec<RecordWrite>,
    /// To insert. There can be receipts when there are no changes.
    pub receipts: Vec<Receipt>,
    /// To insert or replace, by realm and user. There are none when there are no changes.
    pub access: Vec<Access>,
    /// To insert; none when there are no changes.
    pub commit: Option<Commit>,
    /// The answer, whose `head` is the workspace's new head.
    pub response: PushResponse,
}

/// The new state of one key.
#[derive(Debug)]
#[non_exhaustive]
pub struct RecordWrite {
    /// The key.
    pub key: RecordKey,
    /// Its state.
    pub record: Record,
    /// The version of the state that was loaded, if there was one.
    pub replaces: Option<Version>,
    /// The records that it has come to refer to.
    pub parents_added: Vec<RecordKey>,
    /// The records that it no longer refers to. A tombstone refers to none.
    pub parents_removed: Vec<RecordKey>,
}

/// How an operation was judged, kept so that a repeat gets the same answer (P3).
///
/// An operation that lost has one too, because its repeat might apply if it were judged
/// again against a later state. A rejected operation has none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    /// The operation.
    pub op_id: OpId,
    /// The record that it was for.
    pub record: RecordKey,
    /// `Applied`, `Superseded` or `Conflict`.
    pub status: OpStatus,
    /// The version that it was logged as, if it applied; otherwise the head when
    /// it was judged. The receipt expires with the commit at this version.
    pub version: Version,
    /// The fields that lost or were contested. Usually empty; names may contain NUL.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lost_fields: Vec<String>,
}

impl Receipt {
    /// A receipt with no lost fields.
    pub fn new(op_id: OpId, record: RecordKey, status: OpStatus, version: Version) -> Self {
        Self {
            op_id,
            record,
            status,
            version,
            lost_fields: Vec::new(),
        }
    }
}
