//! Stores the access rules, at start-up or on request.
//!
//! The new rules and the reindex of every workspace commit together. Until then writers wait,
//! and readers go on under the old rules.

use async_trait::async_trait;
use sqlx::{PgConnection, PgTransaction};
use synclane_core::storage::RuleChange;
use synclane_core::{Limits, Result, RuleStore, Schema, WorkspaceId};

use crate::attached::setup;
use crate::backend::Backend;
use crate::error::WithTimeout;
use crate::reindex::{self, Target};
use crate::rows::{get, maybe_text, only, text, version};
use crate::sql::{Script, statement};
use crate::workspace::{LockedWorkspace, TransactionOwner};

/// Stores the access rules of `schema` and attaches its tables. Returns whether this process
/// should run the capture worker. With no schema, as in a command that lists members, nothing
/// changes.
///
/// Both happen in one transaction, or another process could log the rows of a new table before
/// it has its rules.
pub(crate) async fn adopt(backend: &Backend, schema: &Schema) -> Result<bool> {
    if schema.is_empty() {
        backend.rules.under(read(backend).await?.as_deref())?;
        return Ok(false);
    }
    let (mut tx, stored) = begin_change(backend).await?;
    let change = RuleChange::at_start(stored.as_deref(), schema)?;
    let captures = setup::attach(backend, &mut tx, schema).await?;
    let stored = commit_change(backend, tx, stored, change).await?;
    backend.rules.under(stored.as_deref())?;
    Ok(captures)
}

#[async_trait]
impl RuleStore for Backend {
    async fn rules(&self) -> Result<Schema> {
        RuleChange::decode(read(self).await?.as_deref())
    }

    async fn set_rules(&self, schema: &Schema) -> Result<()> {
        let (tx, stored) = begin_change(self).await?;
        let change = RuleChange::deliberate(stored.as_deref(), schema)?;
        let stored = commit_change(self, tx, stored, change).await?;
        // This is only for `info`. If this process cannot work under the new rules, its next
        // push or pull says so.
        drop(self.rules.under(stored.as_deref()));
        Ok(())
    }

    async fn reindex(&self, name: &WorkspaceId) -> Result<()> {
        Limits::check_id("workspaceId", name.as_str())?;
        let mut tx = self.begin().await?;
        let LockedWorkspace {
            id, head, rules, ..
        } = LockedWorkspace::lock(self, &mut tx, name, TransactionOwner::Provider, &[]).await?;
        if head.is_zero() {
            return tx.rollback().with_timeout().await;
        }
        let target = Target {
            name: name.as_str(),
            id,
            head,
        };
        reindex::run(self, &mut tx, &target, &rules.rules.schema).await?;
        tx.commit().with_timeout().await?;
        self.subscriptions.committed(name);
        Ok(())
    }
}

async fn read(backend: &Backend) -> Result<Option<String>> {
    let [found] = backend.run(select_rules(backend, Script::new())).await?;
    Ok(maybe_text(only(&found)?, 0)?.map(String::from))
}

fn select_rules(backend: &Backend, script: Script) -> Script {
    script.then(&format!("SELECT schema FROM {}.rules", backend.schema), &[])
}

/// Starts a transaction in which no other process can change the rules or attach tables.
/// Returns it with the stored rules.
async fn begin_change(backend: &Backend) -> Result<(PgTransaction<'static>, Option<String>)> {
    let mut tx = backend.begin().await?;
    let lock = Script::new().then(
        "SELECT pg_advisory_xact_lock(hashtext('synclane attachments'), hashtext(?))",
        &[&&*backend.name],
    );
    let [_, found] = select_rules(backend, lock).run(&mut tx).await?;
    let stored = maybe_text(only(&found)?, 0)?.map(String::from);
    Ok((tx, stored))
}

/// Checks the attached tables against the rules, stores `change` if there is one, and commits.
/// Returns the rules that are stored afterwards.
async fn commit_change(
    backend: &Backend,
    mut tx: PgTransaction<'_>,
    stored: Option<String>,
    change: Option<RuleChange>,
) -> Result<Option<String>> {
    let stored = (change.as_ref()).map_or(stored, |change| change.text.clone());
    let rules = RuleChange::decode(stored.as_deref())?;
    setup::check_rule_fields(backend, &mut tx, &rules).await?;
    let reindexed = match &change {
        Some(change) => store(backend, &mut tx, change).await?,
        None => Vec::new(),
    };
    tx.commit().with_timeout().await?;
    for workspace in &reindexed {
        backend.subscriptions.committed(workspace);
    }
    Ok(stored)
}

/// Returns the workspaces that it has reindexed.
async fn store(
    backend: &Backend,
    conn: &mut PgConnection,
    change: &RuleChange,
) -> Result<Vec<WorkspaceId>> {
    tracing::info!("storing new access rules");
    let schema = &backend.schema;
    // Every writer locks its row of `workspaces` before it reads the rules. So this waits for
    // the writers that are under way, and later ones read the new rules.
    let script = Script::new()
        .then(
            &format!("LOCK TABLE {schema}.workspaces IN EXCLUSIVE MODE"),
            &[],
        )
        .then(
            &format!("SELECT name, id, head FROM {schema}.workspaces WHERE ? AND head > 0"),
            &[&change.needs_reindex],
        );
    let [_, workspaces] = script.run(conn).await?;
    let update = statement(format!("UPDATE {schema}.rules SET schema = $1")).bind(&change.text);
    update.execute(&mut *conn).with_timeout().await?;

    let mut names = Vec::with_capacity(workspaces.len());
    for row in &workspaces {
        let target = Target {
            name: text(row, 0)?,
            id: get(row, 1)?,
            head: version(row, 2)?,
        };
        reindex::run(backend, conn, &target, &change.schema).await?;
        names.push(target.name.into());
    }
    Ok(names)
}
