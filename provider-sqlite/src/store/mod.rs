//! What is kept in the file, and the SQL that reads and writes it. The layout is
//! in `migrations/`.
//!
//! Every function here runs inside its caller's transaction and trusts nothing
//! from an earlier one, since other processes write too.

pub(crate) mod compaction;
pub(crate) mod devices;
mod index;
mod links;
mod log;
pub(crate) mod members;
mod pull;
mod push;
mod receipts;
mod tail;
mod workspace;

use std::collections::HashSet;

use rusqlite::Connection;
use synclane_core::{Schema, WorkspaceId};

use self::links::Links;
pub(crate) use self::pull::pull;
use self::tail::Tails;
pub(crate) use self::workspace::Workspace;
use crate::error::DbResult;

/// The connection that writes, and its caches.
pub(crate) struct Store {
    pub(crate) db: Connection,
    /// The workspaces whose head the open transaction has moved.
    pub(crate) moved: HashSet<WorkspaceId>,
    tails: Tails,
    links: Links,
}

impl Store {
    /// Takes over `db`, and rebuilds its index of references if `schema` has other ones.
    pub(crate) fn new(mut db: Connection, schema: &Schema) -> DbResult<Self> {
        let mut links = Links::default();
        links.refresh(&db)?;
        // A process that opens the file with no schema leaves the indexed references as they are.
        if !schema.is_empty() && !links.matches(schema) {
            let transaction =
                db.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            links.rebuild_for(&transaction, schema)?;
            transaction.commit()?;
        }
        Ok(Self {
            db,
            moved: HashSet::new(),
            tails: Tails::default(),
            links,
        })
    }
}
