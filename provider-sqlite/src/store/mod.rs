//! What is kept in the file, and the SQL that reads and writes it. The layout is
//! in `migrations/`.
//!
//! Every function here runs inside its caller's transaction and trusts nothing
//! from an earlier one, since other processes write too.

mod access;
pub(crate) mod compaction;
pub(crate) mod devices;
mod index;
mod links;
mod log;
pub(crate) mod members;
mod pull;
mod push;
mod realms;
mod receipts;
pub(crate) mod rules;
mod tail;
mod workspace;

use std::collections::HashSet;

use rusqlite::Connection;
use synclane_core::storage::RuleChange;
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
    /// Takes over `db`. It stores the access rules of `schema`, and rebuilds the index of
    /// references if `schema` has other ones.
    pub(crate) fn new(mut db: Connection, schema: &Schema) -> DbResult<Self> {
        let mut links = Links::default();
        links.refresh(&db)?;
        let rule_change = |db: &Connection| {
            DbResult::Ok(RuleChange::at_start(rules::stored(db)?.as_deref(), schema)?)
        };
        // A process that opens the file with no schema leaves both as they are.
        if rule_change(&db)?.is_some() || (!schema.is_empty() && !links.matches(schema)) {
            let transaction =
                db.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            rules::change(&transaction, rule_change(&transaction)?)?;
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
