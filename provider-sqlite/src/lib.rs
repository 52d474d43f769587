//! The embedded backend of Synclane: a [`SyncProvider`](synclane_core::SyncProvider)
//! with every capability, in one SQLite file.
//!
//! ```
//! use synclane_core::*;
//! use synclane_sqlite::SqliteProvider;
//!
//! # #[tokio::main] async fn main() -> Result<()> {
//! # let folder = tempfile::tempdir().unwrap();
//! # let path = folder.path().join("server.db");
//! let provider = SqliteProvider::open(path).await?;
//! let scope = Scope::new("acme");
//!
//! let stamp = Stamp::new("laptop", OpId::random(), "0mjb3k2qo:000:laptop", 1);
//! let put = Operation::put("notes", "n1", r#"{"title":"Hi"}"#.parse()?, stamp);
//! provider.push(PushRequest::new(scope.clone(), vec![put])).await?;
//!
//! let page = provider.pull(PullRequest::new(scope, Version::ZERO)).await?;
//! assert_eq!(page.changes[0].key, "n1");
//! provider.dispose().await;
//! # Ok(()) }
//! ```

mod admin;
mod backup;
mod builder;
mod error;
mod file;
mod provider;
mod store;
mod threads;

pub use builder::SqliteBuilder;
pub use provider::SqliteProvider;
