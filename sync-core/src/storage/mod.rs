//! The logic of a provider that stores data, free of I/O, so that the provider
//! itself only locks, loads and stores.
//!
//! Per workspace, such a provider keeps:
//!
//! | What | Looked up by | Needed for |
//! | --- | --- | --- |
//! | [`Change`](crate::Change)s, and the head | version | pulls |
//! | [`Record`](crate::merge::Record)s | table and key | the merge rule |
//! | [`Receipt`]s | operation id | P3 |
//! | The parents of each live record | parent | P14 |
//! | [`Commit`]s | last version | P15, P16 |
//! | Device cursors, and the horizon | | P15 |
//!
//! - **Push.** Make a [`Planner`], lock the workspace, load what the planner asks
//!   for, store its [`Plan`] in one transaction, and tell the [`Heads`].
//! - **Pull.** In one snapshot, offer the log to a [`PageBuilder`].
//! - **Subscribe.** [`Heads::follow`].
//!
//! [`MemoryProvider`](crate::MemoryProvider) does all of this.

mod budget;
mod commit;
mod draft;
mod live;
mod page;
mod plan;
mod planner;
mod rules;

pub use budget::PushBudget;
pub use commit::Commit;
pub use live::{Heads, poll};
pub use page::PageBuilder;
pub use plan::{Plan, Receipt, RecordWrite};
pub use planner::{Planner, Wanted};
pub use rules::Rules;
