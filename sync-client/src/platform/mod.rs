//! All that depends on where the replica runs: time, tasks, randomness, threads and other processes.

pub(crate) mod interface;
mod lock_file;
pub(crate) mod native;
pub(crate) mod notifier;
pub(crate) mod simulated;
pub(crate) mod store;
pub(crate) mod tasks;
