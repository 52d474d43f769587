//! A write that the server makes itself, for server code or for a row that SQL changed.

use synclane_core::{ConflictPolicy, Operation, Patch, Payload, RecordKey, Stamp};

#[derive(Clone, Debug)]
pub(crate) enum Edit {
    Put(Payload),
    Patch(Patch),
    Delete,
}

impl Edit {
    /// The operation that wins over whatever is stored.
    pub(crate) fn into_operation(self, record: RecordKey, stamp: Stamp) -> Operation {
        let RecordKey { table, key } = record;
        let op = match self {
            // With a base version, a put also wins over a tombstone.
            Self::Put(payload) => Operation::put(table, key, payload, stamp).with_base_version(1),
            Self::Patch(patch) => Operation::patch(table, key, patch, stamp),
            Self::Delete => Operation::delete(table, key, stamp),
        };
        op.with_policy(ConflictPolicy::ClientWins)
    }
}
