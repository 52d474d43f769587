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
//!
//! The async API works under any executor, and [`blocking`] has the same calls for code with none.
// A browser has no blocking API and no other processes, so what serves only those is unused there.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

// The layers, from the top. Each uses only those below it, which `tests/client/layers.rs` checks.
#[cfg(not(target_family = "wasm"))]
pub mod blocking;

mod api;

mod engine;

mod platform;

mod database;

mod storage;

mod rules;

mod model;

#[doc(hidden)]
pub use api::binding;
pub use api::builder::ReplicaBuilder;
pub use api::collection::{Collection, Listing};
pub use api::handle::{Settlement, WriteHandle};
pub use api::live::Live;
pub use api::missing::MissingRecords;
pub use api::outbox::Outbox;
pub use api::query::Query;
pub use api::replica::Replica;
pub use api::transaction::Transaction;
pub use model::call::{Call, LocalId};
pub use model::conflict::{Conflict, FieldConflict, Resolution};
#[cfg(feature = "encryption")]
pub use model::encryption_key::EncryptionKey;
pub use model::entry::{Action, Entry, EntryId, EntryState, Response};
pub use model::entry_filter::EntryFilter;
pub use model::event::Event;
pub use model::filter::Filter;
pub use model::missing::{MissingRecord, NewServer};
pub use model::options::Durability;
pub use model::order::key_between;
pub use model::realms::{Permissions, RealmSubscription};
pub use model::rows::Rows;
pub use model::status::{Connection, Problem, Run, ScanProgress, ScanReason, Status};
pub use model::summary::{Summary, SyncState};
pub use model::verification::{Difference, Verification};
