//! The device side of Synclane: a SQLite replica that is read and written locally,
//! online or not, and an engine that keeps it in step with any
//! [`SyncProvider`](synclane_core::SyncProvider).
//!
//! **What the application sees is the confirmed server state with the outbox laid
//! over it.** A write and its outbox entry are one transaction, and so are a pulled
//! page and its cursor. An entry that is refused or discarded stops being laid over,
//! which is the rollback, and an arriving change never hides a pending edit.
//!
//! ```
//! use serde::{Deserialize, Serialize};
//! use synclane_client::Replica;
//! use synclane_core::MemoryProvider;
//!
//! #[derive(Serialize, Deserialize)]
//! struct Note {
//!     title: String,
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> synclane_core::Result<()> {
//! # let dir = tempfile::tempdir().unwrap();
//! # let path = dir.path().join("notes.db");
//! let replica = Replica::open(path, "acme").await?;
//! replica.connect(MemoryProvider::new());
//!
//! let notes = replica.collection::<Note>("notes");
//! let write = notes.put("n1", &Note { title: "Hi".into() }).await?;
//! assert_eq!(notes.get("n1").await?.unwrap().title, "Hi");
//! assert!(write.settled().await?.is_confirmed());
//! # Ok(()) }
//! ```

mod builder;
mod call;
mod collection;
mod conflict;
#[cfg(feature = "encryption")]
mod encryption;
mod engine;
mod event;
mod filter;
mod handle;
mod live;
mod missing;
mod outbox;
mod query;
mod records;
mod replica;
mod status;
mod store;
mod transaction;
mod update;
mod verify;

pub use builder::{Durability, ReplicaBuilder};
pub use call::{Call, LocalId};
pub use collection::{Collection, Listing};
pub use conflict::{Conflict, FieldConflict, Resolution};
#[cfg(feature = "encryption")]
pub use encryption::EncryptionKey;
pub use engine::runs::Run;
pub use event::Event;
pub use filter::Filter;
pub use handle::{Settlement, WriteHandle};
pub use live::Live;
pub use missing::{MissingRecord, MissingRecords, NewServer};
pub use outbox::{Action, Entry, EntryFilter, EntryId, EntryState, Outbox, Response};
pub use query::{Query, Rows};
pub use replica::Replica;
pub use status::{Connection, Problem, ScanProgress, ScanReason, Status};
pub use transaction::Transaction;
pub use verify::{Difference, Verification};
