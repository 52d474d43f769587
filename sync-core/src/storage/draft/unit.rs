use std::collections::HashMap;

use crate::{Change, Payload, RecordKey};

/// The progress of the unit that is being judged.
#[derive(Default)]
pub(super) struct Unit {
    /// The lengths of the draft's `changes`, `undo` and `issued` when the unit began.
    pub(super) changes_before: usize,
    pub(super) undo_before: usize,
    pub(super) issued_before: usize,
    /// The size of the changes that it has logged, and of the histories that it rewrites.
    pub(super) change_bytes: usize,
    pub(super) history_bytes: usize,
    pub(super) cascades: Cascades,
}

/// What the deletes of one unit have cascaded to.
#[derive(Default)]
pub(super) struct Cascades {
    /// Tombstones that are logged after the unit's own changes, and get their versions then.
    pub(super) unlogged: Vec<Change>,
    /// The deleted records that an operation of the unit also writes.
    pub(super) written_too: HashMap<RecordKey, DeletedChild>,
}

impl Cascades {
    pub(super) fn unlogged_bytes(&self) -> usize {
        self.unlogged.iter().map(Change::size).sum()
    }
}

/// A record that a cascade deleted, as the cascade found it.
pub(super) struct DeletedChild {
    /// The index of the delete in the batch.
    pub(super) delete: usize,
    /// The record through which the cascade reached it.
    pub(super) parent: RecordKey,
    pub(super) payload: Payload,
}
