//! Builds the results of operations, and keeps them from growing far past the request.

use crate::merge::{self, Record};
use crate::storage::budget::ANSWER_BYTES;
use crate::storage::plan::Receipt;
use crate::{Error, ErrorCode, ErrorKind, OpResult, OpStatus, Operation, OperationKind, Result};

pub(super) fn for_receipt(
    receipt: &Receipt,
    status: OpStatus,
    lost_fields: Vec<String>,
) -> OpResult {
    let mut result = OpResult::new(receipt.op_id.clone(), status);
    result.lost_fields = lost_fields;
    match status {
        OpStatus::Applied | OpStatus::Duplicate => result.version = Some(receipt.version),
        OpStatus::Conflict => {
            result.code = Some(ErrorCode::Conflict);
            result.error = Some(format!("another write to {} came first", receipt.record));
        }
        OpStatus::Superseded | OpStatus::Rejected => {}
    }
    result
}

/// The result of `op`, whose id was judged before. `may_read` is about the record as it is now.
pub(super) fn for_repeat(receipt: &Receipt, op: &Operation, may_read: bool) -> Result<OpResult> {
    if receipt.record != op.record_key() {
        let message = format!(
            "the opId {:?} was already used for another record",
            receipt.op_id
        );
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    let status = match receipt.status {
        OpStatus::Applied => OpStatus::Duplicate,
        status => status,
    };
    // A true repeat names all the fields that it lost. A small operation that only reuses
    // the id of a large one must not be answered with that one's names.
    let lost_bytes: usize = receipt.lost_fields.iter().map(|name| name.len() + 3).sum();
    let mut lost_fields = match lost_bytes <= op.size() {
        true => receipt.lost_fields.clone(),
        false => Vec::new(),
    };
    if !may_read {
        let own = merge::patched_fields(op)?;
        lost_fields.retain(|name| own.binary_search(name).is_ok());
    }
    Ok(for_receipt(receipt, status, lost_fields))
}

/// Counts the stored records that the results of one unit carry. A group cannot be deferred
/// in part, so its later results go without them instead.
#[derive(Default)]
pub(super) struct Allowance {
    used: usize,
}

impl Allowance {
    /// If `op` lost, whole or in part, adds the record that it lost to. `readable` gives that
    /// record, if the caller may see it.
    pub(super) fn attach_current<'r>(
        &mut self,
        result: &mut OpResult,
        op: &Operation,
        readable: impl FnOnce() -> Option<&'r Record>,
    ) {
        let lost_whole = matches!(result.status, OpStatus::Superseded | OpStatus::Conflict);
        if !lost_whole && result.lost_fields.is_empty() {
            return;
        }
        let Some(mut current) = readable().map(|record| record.to_change(op.record_key())) else {
            return;
        };
        current.realm = None;
        let is_create =
            op.kind == OperationKind::Put && op.base_version.unwrap_or_default().is_zero();
        if self.used < ANSWER_BYTES {
            self.used += current.size();
            result.current = Some(current);
        } else if is_create && result.status == OpStatus::Superseded {
            // When a create loses and has no `current`, a device concludes that the record
            // does not exist, and gives up the record's children.
            current.payload = None;
            result.current = Some(current);
        }
    }
}
