//! Writes on their way to the server, and records that it has lost.

use super::waiting::waiting_for;
use crate::api::handle::{self, Settlement};
use crate::api::{missing, outbox};
use crate::model::entry::{Entry, EntryId};
use crate::model::entry_filter::EntryFilter;
use crate::model::missing::MissingRecord;

/// A write, a transaction or a call that is safely in the outbox. It may be dropped.
#[derive(Clone, Debug)]
pub struct WriteHandle(handle::WriteHandle);

impl From<handle::WriteHandle> for WriteHandle {
    fn from(handle: handle::WriteHandle) -> Self {
        Self(handle)
    }
}

impl WriteHandle {
    /// Its entries in the outbox; none if it changed nothing.
    pub fn entries(&self) -> impl Iterator<Item = EntryId> + use<> {
        self.0.entries()
    }

    waiting_for! { WriteHandle:
        fn settled(self: &Self) -> Settlement;
    }
}

/// A replica's writes and calls on their way to the server, and their recent history.
#[derive(Clone, Debug)]
pub struct Outbox(pub(super) outbox::Outbox);

impl Outbox {
    waiting_for! { Outbox:
        fn list(self: &Self, filter: EntryFilter) -> Vec<Entry>;
        fn get(self: &Self, id: EntryId) -> Option<Entry>;
        fn retry(self: &Self, id: EntryId) -> ();
        fn retry_all(self: &Self) -> u64;
        fn discard(self: &Self, id: EntryId) -> ();
        fn wait_for_room(self: &Self) -> ();
    }
}

/// The records that the server has lost and this device keeps.
#[derive(Clone, Debug)]
pub struct MissingRecords(pub(super) missing::MissingRecords);

impl MissingRecords {
    waiting_for! { MissingRecords:
        fn list(self: &Self, skip: usize, limit: usize) -> Vec<MissingRecord>;
        fn put_back(self: &Self, table: &str, key: &str) -> ();
        fn put_back_all(self: &Self) -> u64;
        fn forget(self: &Self, table: &str, key: &str) -> ();
        fn forget_all(self: &Self) -> u64;
    }
}
