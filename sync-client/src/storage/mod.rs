//! The replica's tables, and every SQL statement. `migrations/` defines the tables.

pub(crate) mod backfills;
pub(crate) mod cascades;
#[cfg(feature = "encryption")]
pub(crate) mod cipher;
pub(crate) mod db;
pub(crate) mod eviction;
pub(crate) mod file;
pub(crate) mod indexes;
pub(crate) mod local_ids;
pub(crate) mod meta;
pub(crate) mod missing;
pub(crate) mod outbox;
mod outbox_row;
pub(crate) mod query;
pub(crate) mod queue;
pub(crate) mod realms;
pub(crate) mod receipts;
pub(crate) mod records;
pub(crate) mod search;
pub(crate) mod staging;
pub(crate) mod subscriptions;
mod values;
mod views;
pub(crate) mod waits;
