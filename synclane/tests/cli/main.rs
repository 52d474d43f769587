//! The `synclane` executable, run on temporary files and loopback.

#![cfg(all(
    unix,
    feature = "cli",
    feature = "sqlite",
    feature = "gateway",
    feature = "server"
))]
#![allow(clippy::unwrap_used)]

mod audit;
mod backend;
mod decisions;
mod executors;
mod import;
mod manners;
mod mirroring;
mod new_server;
mod realm_copies;
mod realms;
mod records;
mod serve;
mod support;
