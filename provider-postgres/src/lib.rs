//! The Postgres backend of Synclane: for many gateways on one database, and for
//! tables that an application already has.
//!
//! ```no_run
//! use synclane_core::{PullRequest, Scope, SyncProvider, Version};
//! use synclane_postgres::PostgresProvider;
//!
//! # async fn example() -> synclane_core::Result<()> {
//! let provider = PostgresProvider::connect("postgres://app@localhost/app").await?;
//! let page = provider.pull(PullRequest::new(Scope::new("acme"), Version::ZERO)).await?;
//! println!("{} changes", page.changes.len());
//! # Ok(()) }
//! ```
//!
//! - [`PostgresBuilder`] takes the application's own pool, a schema and limits.
//! - [`PostgresProvider::write`] writes records in the application's own transaction.
//! - The view `synclane.records` shows the live records to plain SQL.
//! - A table with a [`PostgresTable`](synclane_core::PostgresTable) in the schema is
//!   kept equal to a table of the application, in both directions.

mod attached;
mod backend;
mod builder;
mod compaction;
mod devices;
mod error;
mod lanes;
mod ledger;
mod live;
mod members;
mod migrate;
mod provider;
mod pull;
mod rows;
mod sql;
mod writes;

/// The version of sqlx whose pools and transactions this crate takes.
pub use sqlx;

pub use builder::PostgresBuilder;
pub use provider::PostgresProvider;
pub use writes::Writes;
