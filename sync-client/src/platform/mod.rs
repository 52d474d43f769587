//! All that depends on where the replica runs: time, tasks, randomness, threads and other processes.

#[cfg(target_family = "wasm")]
pub(crate) mod browser;
pub(crate) mod checkpoints;
pub(crate) mod interface;
#[cfg(not(target_family = "wasm"))]
mod lock_file;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod native;
pub(crate) mod notifier;
pub(crate) mod simulated;
pub(crate) mod store;
pub(crate) mod tasks;
pub(crate) mod write_lock;
