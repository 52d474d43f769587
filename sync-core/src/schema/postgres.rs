use serde::{Deserialize, Serialize};

/// Where a [`Table`](super::Table) lives among an application's own Postgres tables.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PostgresTable {
    /// The table, as SQL names it, such as `public.pages`.
    pub table: String,
    /// The column that holds the record's key.
    pub key: String,
    /// The column that holds the workspace.
    pub workspace: String,
    /// The only columns that leave the server, besides the key and the workspace.
    /// With no list all do, also one that is added later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub columns: Option<Vec<String>>,
    /// Columns that never leave the server.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hidden: Vec<String>,
    /// Columns that devices read but may not write.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub read_only: Vec<String>,
}

impl PostgresTable {
    /// The SQL table `table`, with its key and workspace columns.
    pub fn new(
        table: impl Into<String>,
        key: impl Into<String>,
        workspace: impl Into<String>,
    ) -> Self {
        Self {
            table: table.into(),
            key: key.into(),
            workspace: workspace.into(),
            columns: None,
            hidden: Vec::new(),
            read_only: Vec::new(),
        }
    }

    /// Keeps all columns but these, the key and the workspace on the server.
    #[must_use]
    pub fn with_columns(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.columns = Some(columns.into_iter().map(Into::into).collect());
        self
    }

    /// Keeps a column on the server.
    #[must_use]
    pub fn with_hidden(mut self, column: impl Into<String>) -> Self {
        self.hidden.push(column.into());
        self
    }

    /// Keeps devices from writing a column.
    #[must_use]
    pub fn with_read_only(mut self, column: impl Into<String>) -> Self {
        self.read_only.push(column.into());
        self
    }
}
