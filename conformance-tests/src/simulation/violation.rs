//! The invariants, and how a broken one is reported.

use std::fmt;

use super::trace::Trace;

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
    /// A device changes and sends nothing when it meets an unknown server. A record that a
    /// restore or a move takes from it is listed as missing, and its edits wait.
    KeepsLastCopy,
    /// A write that one server confirmed is not sent to another, unless the application asks.
    HealsOnSameServer,
    /// A cascade does not delete a record that the deleter saw under another parent.
    CascadesAsMeant,
    /// A write keeps its own time and its place in the order, even when it is folded
    /// or the device's clock was once far ahead.
    KeepsStamps,
    /// A replica that was restored from a backup, or cloned, goes on as a new device.
    NoticesRollback,
    /// Every lost value is reported to its author with a reason, and nothing else is.
    ReportsLosses,
    /// No member can freeze a record, or escape a conflict under another user's device id.
    ResistsMembers,
    /// A settled replica holds just what its user may read and has subscribed to, and its
    /// history keeps no values of evicted records.
    HoldsWhatItMay,
    /// No page, result or error tells a user of what they may not read at that moment. Of the
    /// time before a grant they get only the current state.
    LeaksNothing,
    /// Every logged write was allowed to its user, and no allowed write is refused as forbidden.
    JudgesWrites,
    /// A counter is the sum of its logged increments, and a set has its logged additions. Every
    /// confirmed one is among them, once.
    CountsOnce,
}

/// A run that broke an invariant. With `{:#}` it prints its trace too.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Violation {
    /// The seed that replays it.
    pub seed: u64,
    /// The invariant that was broken.
    pub invariant: Invariant,
    /// What was wrong.
    pub detail: String,
    /// Everything that happened in the run up to that point.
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

/// A broken invariant and what was wrong. The run adds the seed and the trace.
#[derive(Clone, Debug)]
pub(super) struct Broken(pub(super) Invariant, pub(super) String);

pub(super) type Checked<T = ()> = Result<T, Broken>;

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
            let invariant = $crate::simulation::violation::Invariant::$invariant;
            return Err($crate::simulation::violation::Broken(invariant, format!($($detail)+)));
        }
    };
}
pub(super) use require;
