//! Lists the ids of an attached table's rows, a page at a time.

use std::collections::HashSet;

use sqlx::PgConnection;
use sqlx::postgres::PgRow;
use synclane_core::Result;

use super::relation::{Relation, Uniqueness};
use crate::backend::Backend;
use crate::error::WithTimeout;
use crate::rows::text;
use crate::sql::statement;

/// How many ids are read at a time.
pub(super) const PAGE_ROWS: usize = 1000;

/// A row's key and workspace.
pub(super) type RowId = (String, String);

/// Those of `ids` that have no row.
pub(super) async fn without_row(
    conn: &mut PgConnection,
    relation: &Relation,
    mut ids: Vec<RowId>,
) -> Result<Vec<RowId>> {
    let (key, workspace) = (&relation.key, &relation.workspace);
    let sql = format!(
        "SELECT found.*
         FROM unnest($1::{}[], $2::{}[]) AS p (key, workspace),
         LATERAL (SELECT t.{k}::text, t.{w}::text FROM {} t
                  WHERE t.{k} = p.key AND t.{w} = p.workspace LIMIT 1) found",
        key.cast,
        workspace.cast,
        relation.table.name,
        k = key.sql,
        w = workspace.sql,
    );
    let possible = (ids.iter()).filter(|(k, w)| key.accepts(k) && workspace.accepts(w));
    let (keys, workspaces): (Vec<_>, Vec<_>) = possible.map(|(k, w)| (&**k, &**w)).unzip();
    let read = statement(sql).bind(keys).bind(workspaces);
    let present = read.fetch_all(conn).with_timeout().await?;
    let present: HashSet<_> = present.iter().map(decode).collect::<Result<_>>()?;
    ids.retain(|id| !present.contains(id));
    Ok(ids)
}

/// The next page of the ids that the table has now, in the order of its unique index.
pub(super) async fn in_table(
    conn: &mut PgConnection,
    relation: &Relation,
    after: Option<&RowId>,
) -> Result<Vec<RowId>> {
    let (key, workspace) = (&relation.key, &relation.workspace);
    let (k, w) = (format!("t.{}", key.sql), format!("t.{}", workspace.sql));
    let (last_k, last_w) = (
        format!("$1::{}", key.cast),
        format!("$2::{}", workspace.cast),
    );
    let (order, last) = match relation.uniqueness {
        Uniqueness::Key => (k.clone(), last_k),
        Uniqueness::KeyThenWorkspace => (format!("{k}, {w}"), format!("{last_k}, {last_w}")),
        Uniqueness::WorkspaceThenKey => (format!("{w}, {k}"), format!("{last_w}, {last_k}")),
    };
    let sql = format!(
        "SELECT {k}::text, {w}::text FROM {} t
         WHERE {k} IS NOT NULL AND {w} IS NOT NULL AND ($1 IS NULL OR ({order}) > ({last}))
         ORDER BY {order} LIMIT {PAGE_ROWS}",
        relation.table.name
    );
    let (key, workspace) = after.map(|(key, workspace)| (key, workspace)).unzip();
    let read = statement(sql).bind(key).bind(workspace);
    let found = read.fetch_all(conn).with_timeout().await?;
    found.iter().map(decode).collect()
}

/// The next page of the ids that the table `name` had when Synclane last read its rows.
pub(super) async fn last_seen(
    backend: &Backend,
    conn: &mut PgConnection,
    name: &str,
    after: Option<&RowId>,
) -> Result<Vec<RowId>> {
    let sql = format!(
        "SELECT key, workspace FROM {}.attached_rows
         WHERE table_name = $1 AND (key, workspace) > ($2, $3)
         ORDER BY key, workspace LIMIT {PAGE_ROWS}",
        backend.schema
    );
    let (key, workspace) = after.cloned().unwrap_or_default();
    let read = statement(sql).bind(name).bind(key).bind(workspace);
    let found = read.fetch_all(conn).with_timeout().await?;
    found.iter().map(decode).collect()
}

pub(super) fn decode(row: &PgRow) -> Result<RowId> {
    Ok((text(row, 0)?.into(), text(row, 1)?.into()))
}
