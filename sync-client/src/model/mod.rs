//! Plain values: those that the application sees, and those that the replica keeps about itself.

pub(crate) mod call;
mod cells;
pub(crate) mod conflict;
#[cfg(feature = "encryption")]
pub(crate) mod encryption_key;
pub(crate) mod entry;
pub(crate) mod entry_filter;
pub(crate) mod event;
pub(crate) mod filter;
pub(crate) mod missing;
pub(crate) mod mutation;
pub(crate) mod options;
pub(crate) mod order;
pub(crate) mod progress;
pub(crate) mod realms;
pub(crate) mod rows;
pub(crate) mod status;
pub(crate) mod summary;
pub(crate) mod verification;
