//! The keys that one round of capture has to look at, and the looking.

use std::collections::{BTreeMap, HashMap};

use sqlx::{AssertSqlSafe, PgConnection};
use synclane_core::{Limits, RecordKey, Result, Version, WorkspaceId};

use super::Row;
use super::capture::Table;
use super::compare::{self, Place};
use super::groups::group;
use super::pgoutput::Transaction;
use super::relation::Uniqueness;
use crate::backend::{BEGIN, Backend};
use crate::builder::KEY_BYTES;
use crate::error::Call;
use crate::ledger::{Ledger, Owner};
use crate::pull;
use crate::sql::{Script, statement};

/// Rows logged under one hold of a workspace's lock, give or take a group.
const TURN: usize = 500;

/// Per workspace, the keys of each source transaction.
#[derive(Default)]
pub(super) struct Notices(BTreeMap<WorkspaceId, Vec<Vec<RecordKey>>>);

impl Notices {
    /// Finds the workspaces that the rows of `transactions` are in, and were in.
    pub(super) async fn of(
        backend: &Backend,
        reader: &mut PgConnection,
        tables: &[Table],
        transactions: &[Transaction],
    ) -> Result<Self> {
        let mut homes = Vec::with_capacity(tables.len());
        for (index, table) in tables.iter().enumerate() {
            let touched = transactions.iter().flat_map(|source| &source.touched);
            let keys = touched.filter(|t| t.table == index).map(|t| t.key.as_str());
            homes.push(homes_of(backend, reader, table, keys.collect()).await?);
        }
        let mut notices = Self::default();
        for source in transactions {
            let mut rows = Vec::new();
            for &index in &source.swept {
                // The rows of a small table go with their transaction. A comparison gets the rest.
                let name = &tables[index].name;
                let known = compare::known(backend, reader, name, None).await?;
                rows.extend(known.into_iter().map(|place| (name, place)));
            }
            for touch in &source.touched {
                let table = &tables[touch.table];
                let workspaces = match table.relation.uniqueness {
                    Uniqueness::Key => homes[touch.table].get(&touch.key).map_or(&[][..], |w| w),
                    _ => touch.workspace.as_slice(),
                };
                let places = workspaces.iter().map(|id| (touch.key.clone(), id.clone()));
                rows.extend(places.map(|place| (&table.name, place)));
            }
            notices.add(rows);
        }
        Ok(notices)
    }

    /// Adds rows that changed together, each with the name of its table.
    pub(super) fn add<'a>(&mut self, rows: impl IntoIterator<Item = (&'a String, Place)>) {
        let mut by_workspace = HashMap::<_, Vec<_>>::new();
        for (table, (key, workspace)) in rows {
            if key.len() > KEY_BYTES || Limits::check_id("workspace", &workspace).is_err() {
                tracing::warn!(
                    table,
                    "a row is not synced: its key or its workspace is no id"
                );
                continue;
            }
            let keys = by_workspace.entry(workspace).or_default();
            keys.push(RecordKey::new(table, key));
        }
        for (workspace, keys) in by_workspace {
            self.0.entry(workspace.into()).or_default().push(keys);
        }
    }

    /// Logs each row that differs from its record, as the snapshot of `reader` has it.
    /// A row may so show a transaction whose other rows are logged later: one past the
    /// end of this backlog, in another part of a group that was cut, or ahead of a comparison.
    pub(super) async fn log(
        self,
        backend: &Backend,
        reader: &mut PgConnection,
        tables: &[Table],
    ) -> Result<()> {
        for (workspace, transactions) in self.0 {
            let [head] = pull::head_query(backend, &workspace).run(reader).await?;
            let head = pull::head_in(&head)?;
            let mut groups = group(transactions, backend.rules.limits.batch_ops).into_iter();
            while groups.len() > 0 {
                let (mut turn, mut keys) = (Vec::new(), Vec::new());
                while keys.len() < TURN
                    && let Some(group) = groups.next()
                {
                    keys.extend_from_slice(&group);
                    turn.push(group);
                }
                let rows = read(backend, reader, tables, &workspace, &keys).await?;
                log_turn(backend, reader, (&workspace, head), turn, rows).await?;
            }
        }
        Ok(())
    }
}

/// Where each of `keys` is and was, in a table whose keys are unique by themselves.
async fn homes_of(
    backend: &Backend,
    reader: &mut PgConnection,
    Table { name, relation, .. }: &Table,
    mut keys: Vec<&str>,
) -> Result<HashMap<String, Vec<String>>> {
    let mut homes = HashMap::<_, Vec<_>>::new();
    keys.retain(|key| relation.key.accepts(key));
    if keys.is_empty() || relation.uniqueness != Uniqueness::Key {
        return Ok(homes);
    }
    let sql = format!(
        "SELECT key, workspace FROM {schema}.attached_rows WHERE table_name = $1 AND key = ANY ($2)
         UNION ALL
         SELECT t.{key}::text COLLATE \"C\", t.{workspace}::text COLLATE \"C\" FROM {table} t
         WHERE t.{key} = ANY ($2::{key_type}[]) AND t.{workspace} IS NOT NULL",
        schema = backend.schema,
        table = relation.table.name,
        key = relation.key.sql,
        key_type = relation.key.cast,
        workspace = relation.workspace.sql,
    );
    let find = statement(sql).bind(name).bind(keys);
    for found in find.fetch_all(reader).answer().await? {
        let (key, workspace) = compare::place(&found)?;
        homes.entry(key).or_default().push(workspace);
    }
    Ok(homes)
}

async fn read(
    backend: &Backend,
    reader: &mut PgConnection,
    tables: &[Table],
    workspace: &WorkspaceId,
    keys: &[RecordKey],
) -> Result<HashMap<RecordKey, Row>> {
    let mut rows = HashMap::new();
    for Table { name, relation, .. } in tables {
        let own = keys.iter().filter(|key| key.table == *name);
        let own = own.map(|key| key.key.as_str()).collect();
        let found = (relation.read(backend, reader, workspace.as_str(), own, false)).await?;
        rows.extend((found.into_iter()).map(|(key, row)| (RecordKey::new(name, key), row)));
    }
    Ok(rows)
}

/// `rows` and `head` are of the snapshot of `reader`.
async fn log_turn(
    backend: &Backend,
    reader: &mut PgConnection,
    (workspace, head): (&WorkspaceId, Version),
    groups: Vec<Vec<RecordKey>>,
    mut rows: HashMap<RecordKey, Row>,
) -> Result<()> {
    let mut keys = groups.concat();
    // While this waits, the reader keeps the tables from being altered. Postgres
    // cannot see a deadlock that runs through both connections.
    let begin = AssertSqlSafe(format!("{BEGIN}; SET LOCAL lock_timeout = '2s'"));
    let mut tx = backend.pool.begin_with(begin).answer().await?;
    let mut ledger = Ledger::open(backend, &mut tx, workspace, Owner::Provider, &[]).await?;
    ledger.load(&keys, &[]).await?;
    // A push may have written a row since the snapshot. And to an older snapshot a
    // table that has been rewritten looks empty, which must delete nothing.
    keys.retain(|key| {
        ledger.record(key).is_some_and(|record| {
            record.version > head || (record.payload.is_some() && !rows.contains_key(key))
        })
    });
    rows.extend(ledger.read_rows(&keys, false).await?);
    for group in groups {
        let with_row = |key| {
            let row = rows.remove(&key).unwrap_or(Row::Absent);
            (key, row)
        };
        ledger
            .mirror(Vec::from_iter(group.into_iter().map(with_row)))
            .await?;
    }
    if !ledger.close().await? {
        return tx.rollback().answer().await;
    }
    // While the reader lives it holds the capture lock, so no later worker has run.
    Script::new().then("SELECT", &[]).run::<1>(reader).await?;
    tx.commit().answer().await?;
    backend.live.moved(workspace);
    Ok(())
}
