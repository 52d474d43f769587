use std::collections::{HashMap, HashSet};

use crate::{Change, Payload, RealmId, RecordKey};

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
    /// The realms that it has started, in which its author counts as an owner.
    pub(super) started: HashSet<RealmId>,
}

/// What the deletes and moves of one unit have done to other records.
#[derive(Default)]
pub(super) struct Cascades {
    /// Tombstones, and records that followed a parent. They are logged after the unit's own
    /// changes, and get their versions then.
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
