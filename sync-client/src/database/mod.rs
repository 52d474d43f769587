//! The replica as synchronous operations. This layer owns transactions, and knows nothing
//! of time passing, tasks or the network.
//!
//! A write goes through [`capture`], [`batches`], [`answers`] and [`pages`], in that order.

pub(crate) mod answers;
pub(crate) mod batches;
pub(crate) mod calls;
pub(crate) mod capture;
mod clones;
pub(crate) mod decisions;
pub(crate) mod entries;
mod eviction;
mod folding;
mod healing;
pub(crate) mod history;
mod local;
mod losses;
mod merges;
pub(crate) mod missing;
pub(crate) mod mutations;
pub(crate) mod open;
mod outcomes;
mod overlay;
pub(crate) mod pages;
pub(crate) mod permissions;
pub(crate) mod reads;
mod realms;
pub(crate) mod scan;
pub(crate) mod subscriptions;
pub(crate) mod transaction;
pub(crate) mod upkeep;
pub(crate) mod verify;
pub(crate) mod writer;
