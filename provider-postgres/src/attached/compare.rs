//! Walks a whole table in steps: to adopt the rows that it already has, and to
//! find what changed while the WAL gave no notice.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use synclane_core::Result;
use tokio::time::Instant;

use super::capture::Table;
use super::notices::Notices;
use super::relation::{Relation, Uniqueness};
use super::slot::Snapshot;
use crate::backend::Backend;
use crate::error::Call;
use crate::rows::{get, only, text};
use crate::sql::{Script, statement};

const STEP: usize = 1000;

/// A row's key and workspace.
pub(super) type Place = (String, String);

/// A comparison that is under way.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Comparison {
    progress: Progress,
    /// What the walk is sorted by. Its place means nothing in another order.
    order: String,
    /// Whether rows that the walk has passed may have changed with no notice.
    again: bool,
}

impl Comparison {
    async fn start(backend: &Backend, order: String) -> Result<Self> {
        let progress = Progress::start(backend).await?;
        Ok(Self {
            progress,
            order,
            again: false,
        })
    }
}

/// Moves the table's comparison on, and gives what is left of it. `is_stale` calls
/// for a whole new walk. That follows the current one: if it replaced it, a table
/// that often calls for one would never be walked to its end.
pub(super) async fn advance(
    backend: &Backend,
    reader: &mut PgConnection,
    snapshot: &Snapshot,
    table: &Table,
    is_stale: bool,
    until: Instant,
) -> Result<Option<Comparison>> {
    let Relation {
        key,
        workspace,
        uniqueness,
        ..
    } = &table.relation;
    let order = serde_json::json!([key.sql, key.cast, workspace.sql, workspace.cast, uniqueness])
        .to_string();
    let (progress, again) = match &table.comparison {
        Some(current) if current.order == order => {
            let from = current.progress.clone();
            (
                go_on(backend, reader, snapshot, table, from, until).await?,
                current.again || is_stale,
            )
        }
        other => (None, other.is_some() || is_stale),
    };
    Ok(match progress {
        Some(progress) => Some(Comparison {
            progress,
            order,
            again,
        }),
        None if again => Some(Comparison::start(backend, order).await?),
        None => None,
    })
}

/// How far a comparison has come.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Progress {
    /// For the transactions before this one to end. Those that wrote before the table
    /// was published will give no notice, so the walk has to see their rows.
    Waiting(i64),
    /// Through the table, after this row.
    Rows(Option<Place>),
    /// Through the rows that the table was known to have, after this one.
    Known(Option<Place>),
}

impl Progress {
    async fn start(backend: &Backend) -> Result<Self> {
        let script = Script::new().then("SELECT pg_current_xact_id()::text::bigint", &[]);
        let [xid] = backend.run(script).await?;
        Ok(Self::Waiting(get(only(&xid)?, 0)?))
    }
}

/// Takes steps of the table's comparison, at least one, until the time is up. Gives
/// the progress after them; none when there is no more to do.
async fn go_on(
    backend: &Backend,
    reader: &mut PgConnection,
    snapshot: &Snapshot,
    table: &Table,
    from: Progress,
    until: Instant,
) -> Result<Option<Progress>> {
    let resume = |places: &[Place]| places.get(STEP - 1).cloned().map(Some);
    let mut progress = Some(from);
    loop {
        let places;
        (places, progress) = match &progress {
            // The walk begins under a later snapshot than the one that ends the wait.
            Some(Progress::Waiting(xid)) if snapshot.oldest_running >= *xid => {
                return Ok(Some(Progress::Rows(None)));
            }
            Some(Progress::Waiting(_)) | None => return Ok(progress),
            Some(Progress::Rows(after)) => {
                let places = rows(reader, &table.relation, after.as_ref()).await?;
                let next = resume(&places).map_or(Progress::Known(None), Progress::Rows);
                (places, Some(next))
            }
            Some(Progress::Known(after)) => {
                let places = known(backend, reader, &table.name, after.as_ref()).await?;
                let next = resume(&places).map(Progress::Known);
                (gone(reader, &table.relation, places).await?, next)
            }
        };
        let mut notices = Notices::default();
        (places.into_iter()).for_each(|place| notices.add([(&table.name, place)]));
        let tables = std::slice::from_ref(table);
        notices.log(backend, reader, tables).await?;
        if Instant::now() > until {
            return Ok(progress);
        }
    }
}

/// Those of `places` that have no row.
async fn gone(
    conn: &mut PgConnection,
    relation: &Relation,
    mut places: Vec<Place>,
) -> Result<Vec<Place>> {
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
    let possible = (places.iter()).filter(|(k, w)| key.accepts(k) && workspace.accepts(w));
    let (keys, workspaces): (Vec<_>, Vec<_>) = possible.map(|(k, w)| (&**k, &**w)).unzip();
    let read = statement(sql).bind(keys).bind(workspaces);
    let present = read.fetch_all(conn).answer().await?;
    let present: HashSet<_> = present.iter().map(place).collect::<Result<_>>()?;
    places.retain(|place| !present.contains(place));
    Ok(places)
}

async fn rows(
    conn: &mut PgConnection,
    relation: &Relation,
    after: Option<&Place>,
) -> Result<Vec<Place>> {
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
         ORDER BY {order} LIMIT {STEP}",
        relation.table.name
    );
    let (key, workspace) = after.map(|(key, workspace)| (key, workspace)).unzip();
    let read = statement(sql).bind(key).bind(workspace);
    read.fetch_all(conn)
        .answer()
        .await?
        .iter()
        .map(place)
        .collect()
}

/// The next rows that the table `name` had when they were last seen.
pub(super) async fn known(
    backend: &Backend,
    conn: &mut PgConnection,
    name: &str,
    after: Option<&Place>,
) -> Result<Vec<Place>> {
    let sql = format!(
        "SELECT key, workspace FROM {}.attached_rows
         WHERE table_name = $1 AND (key, workspace) > ($2, $3)
         ORDER BY key, workspace LIMIT {STEP}",
        backend.schema
    );
    let (key, workspace) = after.cloned().unwrap_or_default();
    let read = statement(sql).bind(name).bind(key).bind(workspace);
    read.fetch_all(conn)
        .answer()
        .await?
        .iter()
        .map(place)
        .collect()
}

pub(super) fn place(row: &sqlx::postgres::PgRow) -> Result<Place> {
    Ok((text(row, 0)?.into(), text(row, 1)?.into()))
}
