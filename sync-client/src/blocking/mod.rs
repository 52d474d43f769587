//! The same calls as the async API, for GUI threads, scripts and bindings. There is no
//! runtime to set up.
//!
//! A read or a write runs on the calling thread. Background sync runs on a thread of its own.
//!
//! ```
//! use serde_json::{Value, json};
//! use synclane_client::blocking::Replica;
//! use synclane_core::MemoryProvider;
//!
//! let replica = Replica::open_in_memory("acme")?;
//! replica.connect(MemoryProvider::new());
//!
//! let notes = replica.collection::<Value>("notes");
//! let _subscription = notes.watch_all().on_each(|notes| println!("{notes:?}"));
//! let write = notes.put("n1", &json!({"title": "Hi"}))?;
//! assert!(write.settled()?.is_confirmed());
//! # Ok::<_, synclane_core::Error>(())
//! ```

mod live;
mod outbox;
mod records;
mod replica;
mod waiting;

pub use self::live::{Live, Subscription};
pub use self::outbox::{MissingRecords, Outbox, WriteHandle};
pub use self::records::{Collection, Query, Transaction};
pub use self::replica::Replica;
pub use self::waiting::block_on;
