//! The SQL that reads and writes the rows of an attached table.
//!
//! Names come quoted from the catalog. Keys and values are always parameters.

use std::collections::HashMap;

use sqlx::PgConnection;
use synclane_core::{Error, ErrorKind, Limits, Payload, Result};

use super::relation::{Column, Relation};
use crate::backend::Backend;
use crate::error::WithTimeout;
use crate::rows::{maybe_text, text};
use crate::sql::statement;

/// What a table holds for a key.
#[derive(Clone)]
pub(crate) enum Row {
    Absent,
    Present(Payload),
    /// A row that cannot be a record, for example because it is too large.
    Unsyncable(Error),
}

impl Relation {
    /// The rows that `workspace` has for any of `keys`.
    pub(super) async fn read(
        &self,
        backend: &Backend,
        conn: &mut PgConnection,
        workspace: &str,
        keys: Vec<&str>,
        lock: bool,
    ) -> Result<HashMap<String, Row>> {
        let columns = Vec::from_iter(self.visible());
        (self.read_columns(backend, conn, workspace, keys, &columns, lock)).await
    }

    /// Like [`Self::read`], but the rows have only `columns`.
    pub(super) async fn read_columns(
        &self,
        backend: &Backend,
        conn: &mut PgConnection,
        workspace: &str,
        mut keys: Vec<&str>,
        columns: &[&Column],
        lock: bool,
    ) -> Result<HashMap<String, Row>> {
        keys.retain(|key| self.key.accepts(key));
        if keys.is_empty() || !self.workspace.accepts(workspace) {
            return Ok(HashMap::new());
        }
        let sql = format!(
            "SELECT t.{key}::text, {json} FROM {table} t
             WHERE t.{key} = ANY ($1::{key_type}[]) AND t.{workspace} = $2::{workspace_type} {lock}",
            json = json_of(backend, columns),
            table = self.table.name,
            key = self.key.sql,
            key_type = self.key.cast,
            workspace = self.workspace.sql,
            workspace_type = self.workspace.cast,
            lock = if lock { "FOR NO KEY UPDATE OF t" } else { "" },
        );
        let read = statement(sql).bind(keys).bind(workspace);
        let mut rows = HashMap::new();
        for found in read.fetch_all(conn).with_timeout().await? {
            let key = text(&found, 0)?;
            let row = as_record(&backend.limits, key, maybe_text(&found, 1)?);
            rows.insert(key.into(), row.map_or_else(Row::Unsyncable, Row::Present));
        }
        Ok(rows)
    }

    /// This statement and the next two are run by the SQL function `write_rows`, which passes
    /// the key as `$1`, the workspace as `$2` and the values as `$3`.
    pub(super) fn insert(&self, backend: &Backend, set: &[&Column]) -> String {
        let (key, workspace) = (&self.key, &self.workspace);
        format!(
            "INSERT INTO {} AS t ({}, {}{}) SELECT $1::{}, $2::{}{} {} RETURNING {}",
            self.table.name,
            key.sql,
            workspace.sql,
            join(set, "", |column| format!(", {}", column.sql)),
            key.cast,
            workspace.cast,
            join(set, "", |column| format!(", v.{}", column.sql)),
            values(set),
            self.json(backend),
        )
    }

    pub(super) fn update(&self, backend: &Backend, set: &[&Column], reset: &[&Column]) -> String {
        let (table, json, is_row) = (&self.table.name, self.json(backend), self.is_row());
        let assignments = (set.iter().map(|c| format!("{0} = v.{0}", c.sql)))
            .chain(reset.iter().map(|c| format!("{} = DEFAULT", c.sql)));
        let assignments = Vec::from_iter(assignments).join(", ");
        if assignments.is_empty() {
            return format!("SELECT {json} FROM {table} t WHERE {is_row}");
        }
        let values = values(set);
        format!("UPDATE {table} t SET {assignments} {values} WHERE {is_row} RETURNING {json}")
    }

    pub(super) fn delete(&self) -> String {
        let (table, is_row) = (&self.table.name, self.is_row());
        format!("DELETE FROM {table} t WHERE {is_row} RETURNING NULL")
    }

    fn is_row(&self) -> String {
        let (key, workspace) = (&self.key, &self.workspace);
        format!(
            "t.{} = $1::{} AND t.{} = $2::{}",
            key.sql, key.cast, workspace.sql, workspace.cast
        )
    }

    fn json(&self, backend: &Backend) -> String {
        json_of(backend, &Vec::from_iter(self.visible()))
    }
}

/// An expression for `columns` of the row `t`, as devices get them.
fn json_of(backend: &Backend, columns: &[&Column]) -> String {
    format!(
        "(SELECT {}.row_json(r.*, {}) FROM (SELECT {}) r)",
        backend.schema,
        backend.limits.payload_bytes.min(i32::MAX as usize),
        join(columns, ", ", |column| format!("t.{}", column.sql)),
    )
}

/// Turns the result of the SQL function `row_json` into a payload, if it is within the limits.
///
/// A `json` column can hold an object that repeats a member name. The payload keeps only the
/// last such member, as `jsonb` would, so that devices can write the record back.
pub(super) fn as_record(limits: &Limits, key: &str, json: Option<&str>) -> Result<Payload> {
    limits.check_key(key)?;
    let payload = Payload::parse(json.ok_or_else(|| {
        let limit = limits.payload_bytes;
        let message = format!("the row is too large to sync; the limit is {limit} bytes");
        Error::new(ErrorKind::Oversized, message)
    })?)?;
    limits.check_payload(&payload)?;
    payload.without_repeated_names()
}

/// The JSON object in `$3` as the row `v`, each field cast to its column's type.
fn values(set: &[&Column]) -> String {
    if set.is_empty() {
        return String::new();
    }
    let columns = join(set, ", ", |c| format!("{} {}", c.sql, c.sql_type));
    format!("FROM json_to_record($3::json) AS v ({columns})")
}

fn join(columns: &[&Column], separator: &str, to_sql: impl Fn(&Column) -> String) -> String {
    Vec::from_iter(columns.iter().map(|column| to_sql(column))).join(separator)
}
