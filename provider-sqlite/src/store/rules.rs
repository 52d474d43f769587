//! The access rules that are stored with the data, and putting records in realms when they change.

use std::sync::Arc;

use rusqlite::{Connection, params};
use synclane_core::storage::{Reindex, RuleChange, Rules, RulesInForce};
use synclane_core::{RealmId, Schema, Version};

use super::access;
use super::log::{read_change, select_changes, text};
use super::workspace::Workspace;
use crate::error::DbResult;

/// How many records a reindex holds in memory at a time.
const STEP: usize = 10_000;

pub(crate) fn stored(db: &Connection) -> DbResult<Option<String>> {
    let mut statement = db.prepare_cached("SELECT rules FROM settings")?;
    Ok(statement.query_row([], |row| row.get(0))?)
}

pub(crate) fn in_force(db: &Connection, rules: &RulesInForce) -> DbResult<Arc<Rules>> {
    Ok(rules.under(stored(db)?.as_deref())?)
}

pub(crate) fn change(db: &Connection, change: Option<RuleChange>) -> DbResult<()> {
    let Some(change) = change else { return Ok(()) };
    db.execute("UPDATE settings SET rules = ?", [&change.text])?;
    if change.needs_reindex {
        for name in Workspace::names(db)? {
            tracing::info!(workspace = ?name, "the access rules changed; putting records in realms");
            reindex(db, &Workspace::load(db, &name)?, &change.schema)?;
        }
    }
    Ok(())
}

pub(crate) fn reindex(db: &Connection, workspace: &Workspace, schema: &Schema) -> DbResult<()> {
    let mut reindex = Reindex::new(schema);
    let history = reindex.realm_of_history();
    // The passes below give the latest changes their realms, so those are not written twice.
    db.execute(
        "UPDATE log SET realm = ?3, left_realm = NULL
         WHERE position BETWEEN ?1 AND ?2 AND (realm IS NOT ?3 OR left_realm IS NOT NULL)
           AND (?3 IS NULL OR NOT EXISTS (SELECT 1 FROM records WHERE position = log.position))",
        params![
            workspace.start(),
            workspace.end(),
            history.as_ref().map(RealmId::as_str)
        ],
    )?;
    for pass in reindex.passes() {
        let mut after = Some(Version::ZERO);
        while let Some(from) = after {
            after = place_some(db, workspace, &mut reindex, pass, from)?;
        }
    }
    let (entries, generation) = reindex.finish();
    db.execute("DELETE FROM access WHERE workspace = ?", [workspace.id])?;
    access::store(db, workspace, &entries)?;
    let sql = "UPDATE workspaces SET generation = ? WHERE id = ?";
    db.execute(sql, [generation, workspace.id])?;
    Ok(())
}

/// Places the next records of a pass, and says after which version to go on.
fn place_some(
    db: &Connection,
    workspace: &Workspace,
    reindex: &mut Reindex<'_>,
    pass: usize,
    after: Version,
) -> DbResult<Option<Version>> {
    let mut select = db.prepare_cached(select_changes!(
        "FROM records CROSS JOIN log USING (position)
         WHERE records.position > ? AND records.position <= ? ORDER BY records.position"
    ))?;
    let mut rows = select.query([workspace.position(after), workspace.end()])?;
    let mut placed = Vec::new();
    while placed.len() < STEP
        && let Some(row) = rows.next()?
    {
        if reindex.pass_of(text(row, 1)?) == pass {
            let change = read_change(row)?;
            placed.push((change.version, reindex.place(&change)));
        }
    }
    drop(rows);
    let mut update =
        db.prepare_cached("UPDATE log SET realm = ?, left_realm = NULL WHERE position = ?")?;
    for (version, realm) in &placed {
        update.execute(params![realm.as_str(), workspace.position(*version)])?;
    }
    Ok(placed.get(STEP - 1).map(|(version, _)| *version))
}
