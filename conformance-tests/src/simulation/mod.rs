//! Real replicas and engines against a real provider, on a bad network and a
//! virtual clock. All that happens follows from one seed.
//!
//! ```
//! use synclane_conformance::Harness;
//! use synclane_conformance::simulation::Simulation;
//! use synclane_core::{MemoryProvider, storage::Rules};
//!
//! let harness = Harness::new(async |schema| Ok(MemoryProvider::with_rules(Rules::new(schema)?)));
//! Simulation::new(harness).check(0..3);
//! ```
//!
//! A run uses what the provider declares and what its [`Backend`](crate::Backend)
//! offers: references with P14, compaction with P15, restores with P16 and a backup.

mod decisions;
mod device;
mod network;
mod oracle;
mod plan;
mod run;
mod server;
mod trace;
mod workload;
mod world;

use std::collections::BTreeMap;
use std::fmt;

use crate::Harness;

/// Runs devices against the provider of a [`Harness`], and checks every [`Invariant`].
#[derive(Clone, Debug)]
pub struct Simulation {
    harness: Harness,
    steps: usize,
}

impl Simulation {
    /// A simulation that starts a backend for each seed.
    pub fn new(harness: Harness) -> Self {
        Self { harness, steps: 60 }
    }

    /// Sets how many things users and operators do in a run. Sixty by default.
    #[must_use]
    pub fn with_steps(mut self, steps: usize) -> Self {
        self.steps = steps;
        self
    }

    /// Runs one seed. It blocks, and brings its own runtimes.
    ///
    /// # Panics
    ///
    /// If it is called from async code.
    pub fn run(&self, seed: u64) -> Result<Trace, Box<Violation>> {
        run::run(&self.harness, seed, self.steps)
    }

    /// Runs `seeds` as a test, or only that of the environment variable
    /// `SYNCLANE_SEED`. Gives the sum of their [`Trace::counts`].
    ///
    /// # Panics
    ///
    /// With the seed and the trace of the first run that fails.
    pub fn check(&self, seeds: impl IntoIterator<Item = u64>) -> BTreeMap<&'static str, u64> {
        let seeds: Vec<_> = match std::env::var("SYNCLANE_SEED") {
            Ok(seed) => vec![seed.parse().expect("SYNCLANE_SEED must be a number")],
            Err(_) => seeds.into_iter().collect(),
        };
        let mut counts = BTreeMap::new();
        for seed in seeds {
            let trace = self.run(seed).unwrap_or_else(|broken| panic!("{broken:#}"));
            for (name, count) in trace.counts() {
                *counts.entry(name).or_default() += count;
            }
        }
        counts
    }
}

pub use self::trace::Trace;

/// What every run must keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Invariant {
    /// Where a replica has no write under way, it shows what the log says at its
    /// cursor; and in the end that cursor is the head.
    Converges,
    /// Once the network is well and the application has decided, every outbox drains.
    Drains,
    /// Every write is logged exactly once, or its device says what became of it.
    AppliesOnce,
    /// No edit brings back a deleted record, and none lives under a deleted parent.
    KeepsDeletes,
    /// A transaction commits as one, and is seen as one outside a first scan.
    KeepsTransactions,
    /// A write shows at once, and a replaced value returns only by a rollback.
    NeverFlickers,
    /// Nothing panics or hangs, and no call fails without cause.
    Runs,
}

/// A run that broke an invariant. With `{:#}` it prints its trace too.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Violation {
    /// The seed that replays it.
    pub seed: u64,
    /// What was broken.
    pub invariant: Invariant,
    /// How.
    pub detail: String,
    /// All that led there.
    pub trace: Trace,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seed = self.seed;
        if f.alternate() {
            writeln!(f, "{}", self.trace)?;
        }
        write!(f, "seed {seed} broke {:?}: {}", self.invariant, self.detail)?;
        if f.alternate() {
            write!(f, "\nreplay it with SYNCLANE_SEED={seed}")?;
        }
        Ok(())
    }
}

impl std::error::Error for Violation {}

/// A broken invariant, before it has its seed and trace.
#[derive(Clone, Debug)]
struct Broken(Invariant, String);

type Checked<T = ()> = Result<T, Broken>;

impl From<synclane_core::Error> for Broken {
    fn from(error: synclane_core::Error) -> Self {
        Self(Invariant::Runs, format!("{error:#}"))
    }
}

impl From<crate::HarnessError> for Broken {
    fn from(error: crate::HarnessError) -> Self {
        Self(Invariant::Runs, format!("the backend failed: {error}"))
    }
}

/// Returns the invariant as broken, unless the condition holds.
macro_rules! require {
    ($invariant:ident, $condition:expr, $($detail:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            let invariant = $crate::simulation::Invariant::$invariant;
            return Err($crate::simulation::Broken(invariant, format!($($detail)+)));
        }
    };
}
use require;
