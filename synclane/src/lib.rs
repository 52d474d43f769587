//! Offline-first sync for Rust: a local SQLite replica kept in step with any backend.
//!
//! An application reads and writes a [`Replica`], online or not, and connects it to a
//! [`SyncProvider`]. A URL is enough to choose one:
//!
//! ```
//! use serde_json::{Value, json};
//! use synclane::Replica;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> synclane::Result<()> {
//! # let folder = tempfile::tempdir().unwrap();
//! # let path = folder.path().join("notes.db");
//! let replica = Replica::open(path, "acme").await?;
//! replica.connect(synclane::provider("memory:").await?);
//!
//! let notes = replica.collection::<Value>("notes");
//! let write = notes.put("n1", &json!({"title": "Hi"})).await?;
//! assert!(write.settled().await?.is_confirmed());
//! # Ok(()) }
//! ```
//!
//! # Features
//!
//! | Feature | Default | Gives |
//! | --- | --- | --- |
//! | `sqlite` | yes | The embedded backend, `sqlite:PATH` |
//! | `gateway` | yes | The provider that calls a gateway, `https://…` |
//! | `server` | yes | The gateway itself, and the inspector |
//! | `cli` | yes | The `synclane` command |
//! | `postgres` | no | The Postgres backend, `postgres://…` |
//! | `convex` | no | The Convex backend, `convex:URL` |
//! | `encryption` | no | Replicas that are encrypted at rest |

pub mod audit;
#[cfg(feature = "server")]
pub mod inspector;
mod provider;

pub use provider::{ProviderBuilder, ProviderUrl, provider};
pub use synclane_client::*;
pub use synclane_core::*;

#[cfg(feature = "convex")]
pub use synclane_convex as convex;
#[cfg(any(feature = "gateway", feature = "server"))]
pub use synclane_gateway as gateway;
#[cfg(feature = "postgres")]
pub use synclane_postgres as postgres;
#[cfg(feature = "sqlite")]
pub use synclane_sqlite as sqlite;
