//! An attached table as the catalog describes it, and the checks that it can be synced.

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use synclane_core::{Error, PostgresTable, Result};
use uuid::Uuid;

use crate::backend::Backend;
use crate::error::{WithTimeout, damaged, invalid};
use crate::rows::maybe_text;
use crate::sql::statement;

pub(super) struct Relation {
    pub(super) definition: PostgresTable,
    pub(super) table: Description,
    pub(super) key: IdColumn,
    pub(super) workspace: IdColumn,
    pub(super) uniqueness: Uniqueness,
}

/// The result of the SQL function `describe_table`. All names are quoted for use in SQL,
/// except [`Column::name`] and the column names of an index.
#[derive(Deserialize)]
pub(super) struct Description {
    pub(super) oid: u32,
    pub(super) name: String,
    pub(super) columns: Vec<Column>,
    pub(super) published_as: Option<u32>,
    role: String,
    /// A name for a role that only Synclane uses.
    sync_role: String,
    kind: char,
    is_logged: bool,
    identity: char,
    server_version: u32,
    /// The tables that inherit from it, partitions aside.
    #[serde(rename = "heirs")]
    child_tables: Vec<String>,
    hides_rows: bool,
    missing_privileges: Vec<String>,
    unique: Vec<UniqueIndex>,
    files: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Column {
    pub(super) name: String,
    pub(super) sql: String,
    pub(super) sql_type: String,
    base_type: String,
    /// The sequences that its default uses and this role may not use. They are not serialized,
    /// so that they do not count towards [`Relation::shape`].
    #[serde(skip_serializing)]
    closed_sequences: Vec<String>,
    is_computed: bool,
    /// Whether its collation is nondeterministic, so that different strings can be equal.
    compares_loosely: bool,
    /// Whether it is `GENERATED ALWAYS AS IDENTITY`.
    is_assigned: bool,
}

#[derive(Deserialize)]
struct UniqueIndex {
    sql: String,
    columns: Vec<String>,
    /// Whether the WAL names changed rows by these columns.
    is_identity: bool,
}

/// The unique index that finds a row.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub(super) enum Uniqueness {
    Key,
    KeyThenWorkspace,
    WorkspaceThenKey,
}

/// The key column or the workspace column.
pub(super) struct IdColumn {
    pub(super) sql: String,
    /// The type to cast to. A narrower one could cut a value short.
    pub(super) cast: &'static str,
}

impl IdColumn {
    /// Whether `id` is written exactly as Postgres prints the value. If `7` and `07` were both
    /// accepted, there would be two records for one row.
    pub(super) fn accepts(&self, id: &str) -> bool {
        match self.cast {
            "bigint" => id.parse::<i64>().is_ok_and(|n| n.to_string() == id),
            "uuid" => Uuid::try_parse(id).is_ok_and(|uuid| uuid.to_string() == id),
            _ => true,
        }
    }
}

impl Relation {
    /// Reads the table from the catalog. If it cannot be synced, the error is of kind `Invalid`
    /// and includes the SQL statement that fixes the table.
    pub(super) async fn describe(
        backend: &Backend,
        conn: &mut PgConnection,
        definition: &PostgresTable,
    ) -> Result<Self> {
        let schema = &backend.schema;
        let describe = statement(format!(
            "SELECT {schema}.describe_table(to_regclass($1), $2)"
        ));
        let describe = describe.bind(&definition.table).bind(&backend.name);
        let found = describe.fetch_one(conn).with_timeout().await?;
        let json = maybe_text(&found, 0)?.ok_or_else(|| {
            let table = &definition.table;
            invalid(format!(
                "there is no table {table}; create it, or name it as SQL does"
            ))
        })?;
        let table: Description = serde_json::from_str(json)
            .map_err(|cause| damaged("the description of a table").with_source(cause))?;

        table.check_access()?;
        table.check_sequences(definition)?;
        let listed = definition.columns.iter().flatten();
        for name in listed
            .chain(&definition.hidden)
            .chain(&definition.read_only)
        {
            table.column(name)?;
        }
        Ok(Self {
            key: table.id_column(&definition.key)?,
            workspace: table.id_column(&definition.workspace)?,
            uniqueness: table.uniqueness(definition)?,
            definition: PostgresTable::clone(definition),
            table,
        })
    }

    /// The columns that devices see.
    pub(super) fn visible(&self) -> impl Iterator<Item = &Column> {
        (self.table.columns.iter()).filter(|column| shows(&self.definition, &column.name))
    }

    pub(super) fn is_writable(&self, column: &Column) -> bool {
        let PostgresTable {
            key,
            workspace,
            read_only,
            ..
        } = &self.definition;
        let is_fixed = [key, workspace].contains(&&column.name) || read_only.contains(&column.name);
        !(is_fixed || column.is_computed || column.is_assigned)
    }

    /// A fingerprint of the definition, the columns and the files. It changes whenever rows
    /// may have changed without showing in the WAL, for example by `ALTER TABLE`.
    pub(super) fn shape(&self) -> String {
        let table = &self.table;
        let columns = Vec::from_iter(self.visible());
        let storage = (table.oid, &table.files, table.published_as);
        let all = serde_json::json!([&self.definition, columns, self.uniqueness, storage]);
        Uuid::new_v5(&Uuid::NAMESPACE_OID, all.to_string().as_bytes()).to_string()
    }
}

/// Whether `definition` lets `column` leave the server.
pub(super) fn shows(definition: &PostgresTable, column: &String) -> bool {
    let is_id = [&definition.key, &definition.workspace].contains(&column);
    let is_listed = (definition.columns.as_ref()).is_none_or(|listed| listed.contains(column));
    (is_id || is_listed) && !definition.hidden.contains(column)
}

impl Description {
    fn check_access(&self) -> Result<()> {
        let Self { name, role, .. } = self;
        let missing = self.missing_privileges.join(", ");
        Err(if !matches!(self.kind, 'r' | 'p') {
            invalid(format!(
                "{name} is no table, and only tables can be attached"
            ))
        } else if !self.is_logged {
            self.needs_fix(
                "is not in the WAL",
                format!("ALTER TABLE {name} SET LOGGED"),
            )
        } else if let Some(child) = self.child_tables.first() {
            // Reads and the publication would take in their rows, which no index keeps unique.
            self.needs_fix(
                "has tables that inherit from it",
                format!("ALTER TABLE {child} NO INHERIT {name}"),
            )
        } else if !missing.is_empty() {
            self.needs_fix(
                "is closed to this role",
                format!("GRANT {missing} ON {name} TO {role}"),
            )
        } else if self.hides_rows {
            // The advice is a new role, because giving BYPASSRLS to the application's own role
            // would switch off its isolation of tenants.
            self.needs_fix(
                "hides rows from this role, so Synclane needs one of its own. Make one, give it a \
                 password and connect as it",
                format!(
                    "CREATE ROLE {} LOGIN REPLICATION BYPASSRLS IN ROLE {role}",
                    self.sync_role
                ),
            )
        } else {
            return Ok(());
        })
    }

    fn check_sequences(&self, definition: &PostgresTable) -> Result<()> {
        // A push always gives the key and the workspace, so their defaults never run.
        let ids = [&definition.key, &definition.workspace];
        let others = self.columns.iter().filter(|c| !ids.contains(&&c.name));
        let closed = Vec::from_iter(others.flat_map(|c| &c.closed_sequences).map(String::as_str));
        if closed.is_empty() {
            return Ok(());
        }
        Err(self.needs_fix(
            "draws on sequences that are closed to this role",
            format!(
                "GRANT USAGE ON SEQUENCE {} TO {}",
                closed.join(", "),
                self.role
            ),
        ))
    }

    fn column(&self, wanted: &str) -> Result<&Column> {
        let found = self.columns.iter().find(|column| column.name == wanted);
        found.ok_or_else(|| {
            let names = Vec::from_iter(self.columns.iter().map(|column| &column.name));
            invalid(format!(
                "{} has no column {wanted:?}; it has {names:?}",
                self.name
            ))
        })
    }

    fn id_column(&self, wanted: &str) -> Result<IdColumn> {
        let column = self.column(wanted)?;
        let sql = column.sql.clone();
        let alter = format!("ALTER TABLE {} ALTER COLUMN {sql}", self.name);
        if column.is_computed {
            let fault = format!("generates {sql}, so the WAL leaves it out");
            return Err(self.needs_fix(&fault, format!("{alter} DROP EXPRESSION")));
        }
        if column.compares_loosely {
            // A member of the workspace `ACME` could reach the rows of `acme`.
            let fault = format!("takes different spellings of {sql} as equal");
            return Err(self.needs_fix(&fault, format!("{alter} TYPE text COLLATE \"default\"")));
        }
        let cast = match &*column.base_type {
            "text" | "character varying" => "text",
            "smallint" | "integer" | "bigint" => "bigint",
            "uuid" => "uuid",
            other => {
                let fault = format!("has {sql} as {other}, not as text, uuid or an integer");
                return Err(self.needs_fix(&fault, format!("{alter} TYPE text")));
            }
        };
        Ok(IdColumn { sql, cast })
    }

    fn uniqueness(&self, definition: &PostgresTable) -> Result<Uniqueness> {
        let (name, key, workspace) = (&self.name, &definition.key, &definition.workspace);
        let key_sql = &self.column(key)?.sql;
        let candidates = [
            (Uniqueness::Key, vec![key]),
            (Uniqueness::WorkspaceThenKey, vec![workspace, key]),
            (Uniqueness::KeyThenWorkspace, vec![key, workspace]),
        ];
        let found = candidates.into_iter().find_map(|(uniqueness, columns)| {
            let is_on_them =
                |index: &&UniqueIndex| index.columns.iter().eq(columns.iter().copied());
            Some((uniqueness, self.unique.iter().find(is_on_them)?))
        });
        let Some((uniqueness, index)) = found else {
            let fault = format!("has no unique index on {key_sql}, alone or with the workspace");
            return Err(
                self.needs_fix(&fault, format!("CREATE UNIQUE INDEX ON {name} ({key_sql})"))
            );
        };

        // Publishing a table with no replica identity would make its updates fail.
        let identity = self.unique.iter().find(|index| index.is_identity);
        let is_named =
            identity.is_some_and(|i| index.columns.iter().all(|c| i.columns.contains(c)));
        // From Postgres 18 on, so would a generated column in it. A table with no fit
        // identity is otherwise told to use FULL, which has every column.
        let in_identity =
            |c: &Column| !is_named || identity.is_some_and(|i| i.columns.contains(&c.name));
        if self.server_version >= 18
            && self.kind == 'r'
            && self.columns.iter().any(|c| c.is_computed && in_identity(c))
        {
            let indexed = self
                .columns
                .iter()
                .filter(|c| index.columns.contains(&c.name));
            let not_null =
                String::from_iter(indexed.map(|c| format!("ALTER {} SET NOT NULL, ", c.sql)));
            return Err(self.needs_fix(
                "needs a replica identity with its key and no generated column",
                format!(
                    "ALTER TABLE {name} {not_null}REPLICA IDENTITY USING INDEX {}",
                    index.sql
                ),
            ));
        }
        let fault = format!("does not name {key_sql} in the WAL when a row is deleted");
        match (self.kind, self.identity) {
            ('r', 'f') => Ok(uniqueness),
            ('r', _) | (_, 'd') if is_named => Ok(uniqueness),
            ('r', _) => {
                Err(self.needs_fix(&fault, format!("ALTER TABLE {name} REPLICA IDENTITY FULL")))
            }
            // Of all replica identities, partitions inherit only the primary key.
            _ => Err(self.needs_fix(
                &fault,
                format!(
                    "ALTER TABLE {name} REPLICA IDENTITY DEFAULT, ADD PRIMARY KEY ({key_sql}, ...)"
                ),
            )),
        }
    }

    fn needs_fix(&self, fault: &str, fix: String) -> Error {
        invalid(format!("{} {fault}; run: {fix};", self.name))
    }
}
