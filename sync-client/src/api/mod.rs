//! The async API. Each handle holds a `Session`, and turns a call into a job for the store.

pub mod binding;
pub(crate) mod builder;
pub(crate) mod collection;
pub(crate) mod handle;
pub(crate) mod live;
pub(crate) mod missing;
pub(crate) mod outbox;
pub(crate) mod query;
mod realms;
pub(crate) mod replica;
pub(crate) mod session;
mod steps;
pub(crate) mod transaction;
