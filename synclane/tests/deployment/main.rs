//! Synclane as it is deployed: the real executable, real replicas, sockets on
//! loopback, and processes that are killed.
//!
//! `SYNCLANE_SEED` repeats the random choices of a run, though not its timing.

#![cfg(all(
    unix,
    feature = "cli",
    feature = "gateway",
    feature = "server",
    feature = "sqlite"
))]
#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod base_protocol;
mod calls;
#[cfg(feature = "convex")]
mod convex;
mod crashes;
mod disk;
mod identity;
mod leaders;
mod links;
mod members;
mod network;
#[cfg(feature = "postgres")]
mod postgres;
mod pulls;
mod released;
mod restore;
mod support;
mod validation;
