//! Reading a workspace that has realms (P17, P18). The planner judges the writes.
//!
//! Every change is logged with its realm, and an index of grants says who has a role in which
//! realm. A user's page is the log without what they may not read, plus what they have gained
//! and lost. A realm that they gain is not replayed: its records are sent as they are now.

mod audience;
mod lookups;
mod reader;
mod reindex;
mod view;

pub use audience::Share;
pub use lookups::{AccessWanted, LogRange, Logged, RealmLookups};
pub use reader::RealmReader;
pub use reindex::Reindex;
