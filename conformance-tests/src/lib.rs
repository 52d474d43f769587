//! The conformance suite for Synclane providers: cases for each guarantee that
//! [`SyncProvider`](synclane_core::SyncProvider) documents.
//!
//! # As tests
//!
//! Declare a test target that brings its own `main`:
//!
//! ```toml
//! [[test]]
//! name = "conformance"
//! harness = false
//! ```
//!
//! In `tests/conformance.rs`, say how to make a provider from the suite's [`schema`]:
//!
//! ```no_run
//! use synclane_conformance::{Harness, suite};
//! use synclane_core::{MemoryProvider, storage::Rules};
//!
//! suite!(Harness::new(async |schema| Ok(MemoryProvider::with_rules(Rules::new(schema)?))));
//! ```
//!
//! Each case is now a test named for its guarantee, such as
//! `p03_once::a_repeat_gets_its_first_version`, and `cargo test p03` runs those of
//! P3. Each has a runtime, a provider and a workspace of its own, and a time-out.
//! A case that cannot run is `ignored`, with the reason.
//!
//! | To | Use |
//! | --- | --- |
//! | Keep a folder or a server alive during a case; offer restart, a second connection, backup and restore | [`Backend`], [`Harness::from_backend`] |
//! | Test realms as users who are signed in, and with another schema | [`Backend::connect_as`], [`Backend::connect_with`] |
//! | Go easy on a slow backend | [`Harness::with_small_workloads`], [`Harness::with_timeout`] |
//! | Test a server that is already running | [`Harness::from_running`], [`SCHEMA_TOML`] |
//! | Test a server that allows only certain table names | [`Harness::with_tables`] |
//! | Replay a random case | `SYNCLANE_SEED`, [`Harness::with_seed`] |
//!
//! # As a library
//!
//! [`Harness::run`] gives a [`Report`], which prints as a table by guarantee and
//! serializes as JSON.
//!
//! ```
//! use synclane_conformance::Harness;
//! use synclane_core::MemoryProvider;
//!
//! # tokio::runtime::Runtime::new().unwrap().block_on(async {
//! let harness = Harness::from_running(MemoryProvider::new()).with_filter("p01");
//! let report = harness.run().await;
//! println!("{report}");
//! assert!(report.is_success());
//! # });
//! ```
//!
//! # With real devices
//!
//! The feature `simulation` adds the module of that name, which runs replicas against
//! the same [`Harness`] on a bad network.

// Each module uses only those on the lines below its own:
//
//   trials, simulation          run the harness under `cargo test`, or with real devices
//   harness                     runs cases, each on a backend of its own
//   cases                       what is tested, by guarantee
//   model, report               a second merge rule for the random cases; the results
//   realms                      several users, their devices, and a model of who may see what
//   session                     a case's connection to the provider
//   verdict, tables, ops        checks, renamed tables, and shorthand for operations
//   backend, guarantee, schema, settings

mod backend;
mod cases;
mod guarantee;
mod harness;
mod model;
mod ops;
mod realms;
mod report;
mod schema;
mod session;
mod settings;
#[cfg(feature = "simulation")]
pub mod simulation;
mod tables;
mod trials;
mod verdict;

pub use backend::{Backend, HarnessError, HarnessResult};
pub use guarantee::Guarantee;
pub use harness::Harness;
pub use report::{CaseReport, Outcome, Report, Tally};
pub use schema::{SCHEMA_TOML, schema};
pub use verdict::Failure;

/// Defines the `main` of a test target with `harness = false`: a test per case,
/// for the given [`Harness`]. See the [crate's documentation](crate).
#[macro_export]
macro_rules! suite {
    ($harness:expr $(,)?) => {
        fn main() -> ::std::process::ExitCode {
            $crate::Harness::run_as_tests($harness)
        }
    };
}
