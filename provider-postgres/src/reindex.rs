//! Puts the records of a workspace in realms anew, after the rules have changed.

use sqlx::PgConnection;
use synclane_core::storage::Reindex;
use synclane_core::{RealmId, Result, Schema, Version};

use crate::backend::Backend;
use crate::error::WithTimeout;
use crate::pull;
use crate::sql::{Script, column, statement};

/// How many versions or entries one statement handles, so that none comes near its time limit.
const STEP: usize = 20_000;

/// A workspace whose writers are locked out.
pub(crate) struct Target<'a> {
    pub(crate) name: &'a str,
    pub(crate) id: i64,
    pub(crate) head: Version,
}

/// Reindexes `workspace` by `rules`, in the transaction of `conn`.
pub(crate) async fn run(
    backend: &Backend,
    conn: &mut PgConnection,
    workspace: &Target<'_>,
    rules: &Schema,
) -> Result<()> {
    let Target { name, id, head } = *workspace;
    tracing::info!(workspace = ?name, "putting the records in realms");
    let schema = &backend.schema;
    let mut reindex = Reindex::new(rules);

    let history = reindex.realm_of_history();
    let history = history.as_ref().map(RealmId::as_str);
    for after in (0..head.to_i64()).step_by(STEP) {
        let clear = Script::new().then(
            &format!("SELECT {schema}.clear_realms(?, ?, ?, ?)"),
            &[&id, &after, &after.saturating_add(STEP as i64), &history],
        );
        clear.run::<1>(conn).await?;
    }
    for pass in reindex.passes() {
        place_records(backend, conn, workspace, rules, &mut reindex, pass).await?;
    }

    let (entries, generation) = reindex.finish();
    let start_over = Script::new()
        .then(
            &format!("DELETE FROM {schema}.access WHERE workspace = ?"),
            &[&id],
        )
        .then(
            &format!("UPDATE {schema}.workspaces SET generation = ? WHERE name = ?"),
            &[&generation, &name],
        );
    start_over.run::<2>(conn).await?;
    for entries in entries.chunks(STEP) {
        let store = statement(format!("SELECT {schema}.store_access($1, $2)"))
            .bind(id)
            .bind(serde_json::json!(entries).to_string());
        store.execute(&mut *conn).with_timeout().await?;
    }
    Ok(())
}

/// Stores the realm of each record whose table is in `pass`.
async fn place_records(
    backend: &Backend,
    conn: &mut PgConnection,
    workspace: &Target<'_>,
    rules: &Schema,
    reindex: &mut Reindex<'_>,
    pass: usize,
) -> Result<()> {
    let mut tables = Vec::from_iter(rules.tables().map(|(name, _)| name));
    tables.retain(|name| reindex.pass_of(name) == pass);
    // The first pass also has the records of tables that the schema does not name.
    let tables = (pass > 0).then_some(tables);
    let mut cursor = Version::ZERO;
    loop {
        let read = pull::latest_changes(backend, conn, workspace.name, tables.clone(), cursor);
        let mut changes = read.await?;
        let Some(last) = changes.last() else {
            return Ok(());
        };
        cursor = last.version;
        changes.retain(|change| reindex.pass_of(&change.table) == pass);
        let realms = column(&changes, |change| reindex.place(change));
        let update = statement(format!("SELECT {}.set_realms($1, $2, $3)", backend.schema))
            .bind(workspace.id)
            .bind(column(&changes, |change| change.version.to_i64()))
            .bind(column(&realms, RealmId::as_str));
        update.execute(&mut *conn).with_timeout().await?;
    }
}
