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
//! | Each change's `realm` and `left_realm` | either, then version | P17, P18 |
//! | [`Access`] entries | realm and user; user and version | P17 to P19 |
//!
//! - **Push.** Make a [`Planner`], lock the workspace, load what the planner asks
//!   for, store its [`Plan`] in one transaction, and tell the [`Heads`].
//! - **Pull.** In one snapshot, offer the log to a [`PageBuilder`].
//! - **Subscribe.** [`Heads::follow`].
//! - **Realms.** Store the access rules as a [`RuleChange`] says, and work under the
//!   [`RulesInForce`]. Where there is a [`RealmReader`] for a pull, it builds the page.
//!
//! [`MemoryProvider`](crate::MemoryProvider) does all of this.

mod budget;
mod commit;
mod draft;
mod live;
mod page;
mod plan;
mod planner;
mod realms;
mod rules;

pub use budget::PushBudget;
pub use commit::Commit;
pub use live::{Heads, poll};
pub use page::PageBuilder;
pub use plan::{Plan, Receipt, RecordWrite};
pub use planner::{Planner, Wanted};
pub use realms::{AccessWanted, LogRange, Logged, RealmLookups, RealmReader, Reindex, Share};
pub use rules::{RuleChange, Rules, RulesInForce};

pub use crate::model::access::{Access, Audience};
