use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::fields::unquote;
use crate::{ConflictPolicy, Error, ErrorKind, Fields, Limits, Payload, RecordKey, Result};

/// The tables of an application: the same value for devices and providers.
///
/// The empty schema, which is the default, allows any table. A schema with tables
/// allows only those.
///
/// ```
/// use synclane_core::{Schema, Table};
///
/// let built = Schema::new().with_table("threads", Table::new()).with_table(
///     "messages",
///     Table::new().with_reference("thread_id", "threads").with_index(["thread_id"]),
/// );
/// let read = Schema::from_toml(r#"
///     [tables.threads]
///
///     [tables.messages]
///     references = { thread_id = "threads" }
///     indexes = [["thread_id"]]
/// "#)?;
/// assert_eq!(built.to_toml()?, read.to_toml()?);
/// # Ok::<_, synclane_core::Error>(())
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Schema {
    #[serde(default)]
    tables: BTreeMap<String, Table>,
}

impl Schema {
    /// The empty schema.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds or replaces a table.
    #[must_use]
    pub fn with_table(mut self, name: impl Into<String>, table: Table) -> Self {
        self.tables.insert(name.into(), table);
        self
    }

    /// Reads and [checks](Self::check) a schema in TOML.
    pub fn from_toml(text: &str) -> Result<Self> {
        let schema: Self = toml::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|cause| invalid("the schema is malformed".into()).with_source(cause))?;
        schema.check()?;
        Ok(schema)
    }

    /// Reads and [checks](Self::check) a TOML file. This blocks.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        std::fs::read_to_string(path)
            .map_err(|cause| invalid("cannot read the schema".into()).with_source(cause))
            .and_then(|text| Self::from_toml(&text))
            .map_err(|error| error.context(path.display()))
    }

    /// The schema in TOML. Validators have no place there and are left out.
    pub fn to_toml(&self) -> Result<String> {
        toml::to_string(self)
            .map_err(|cause| invalid("the schema has no TOML form".into()).with_source(cause))
    }

    /// Checks that names are well formed and that each reference names a table of the schema.
    /// Replicas and providers do this when they open.
    pub fn check(&self) -> Result<()> {
        for (name, table) in &self.tables {
            Limits::check_table_name(name)?;
            for (field, parent) in &table.references {
                if !self.tables.contains_key(parent) {
                    return Err(invalid(format!(
                        "the field {field:?} of {name} refers to {parent:?}, which is not in the schema"
                    )));
                }
            }
            if table.indexes.iter().any(Vec::is_empty) {
                return Err(invalid(format!("an index of {name} has no fields")));
            }
        }
        Ok(())
    }

    /// Whether the schema has no tables, and so allows any table.
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    /// The tables, by name.
    pub fn tables(&self) -> impl Iterator<Item = (&str, &Table)> {
        self.tables
            .iter()
            .map(|(name, table)| (name.as_str(), table))
    }

    /// The table called `name`.
    pub fn table(&self, name: &str) -> Option<&Table> {
        self.tables.get(name)
    }

    /// The table called `name`, for changing it. Use this to add a validator to a table
    /// that was read from TOML.
    pub fn table_mut(&mut self, name: &str) -> Option<&mut Table> {
        self.tables.get_mut(name)
    }

    /// Refuses a table that the schema does not allow.
    pub fn check_table(&self, name: &str) -> Result<()> {
        if self.is_empty() || self.tables.contains_key(name) {
            return Ok(());
        }
        Err(invalid(format!("the table {name:?} is not in the schema")))
    }

    /// Runs the table's validator on a whole record.
    pub fn validate(&self, table: &str, payload: &Payload) -> Result<()> {
        match self.table(table).and_then(|table| table.validator.as_ref()) {
            Some(Validator(validate)) => validate(payload)
                .map_err(|reason| invalid(format!("not a valid record of {table}: {reason}"))),
            None => Ok(()),
        }
    }

    /// The table's conflict policy, if it names one.
    pub fn policy(&self, table: &str) -> Option<ConflictPolicy> {
        self.table(table)?.on_conflict
    }

    /// Whether records of `table` can refer to others.
    pub fn has_references(&self, table: &str) -> bool {
        self.table(table)
            .is_some_and(|table| !table.references.is_empty())
    }

    /// Whether records of `table` can be referred to.
    pub fn is_referenced(&self, table: &str) -> bool {
        let mut parents = self
            .tables
            .values()
            .flat_map(|child| child.references.values());
        parents.any(|parent| parent == table)
    }

    /// The records that a record of `table` refers to, sorted and distinct.
    ///
    /// A string refers to that key and an integer to its digits. Any other value,
    /// and a string that cannot be a key, refers to nothing.
    pub fn parents(&self, table: &str, payload: &Payload) -> Vec<RecordKey> {
        let Some(table) = self
            .table(table)
            .filter(|table| !table.references.is_empty())
        else {
            return Vec::new();
        };
        let fields = Fields::of(payload).unwrap_or_default();
        let mut parents: Vec<_> = (table.references.iter())
            .filter_map(|(field, parent)| Some(RecordKey::new(parent, as_key(fields.get(field)?)?)))
            .collect();
        parents.sort();
        parents.dedup();
        parents
    }

    /// A text that is the same for two schemas exactly when their references are.
    /// A provider that indexes references stores it, to notice when the index is out of date.
    pub fn references_fingerprint(&self) -> String {
        let mut text = String::new();
        for (name, table) in &self.tables {
            for (field, parent) in &table.references {
                text.push_str(&format!("{name} {} {parent}\n", serde_json::json!(field)));
            }
        }
        text
    }
}

fn as_key(json: &str) -> Option<String> {
    let digits = json.strip_prefix('-').unwrap_or(json);
    let key = match json.starts_with('"') {
        true => unquote(json),
        false if digits.bytes().all(|c| c.is_ascii_digit()) => json.into(),
        false => return None,
    };
    Limits::default()
        .check_key(&key)
        .is_ok()
        .then(|| key.into_owned())
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// One table of a [`Schema`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Table {
    /// Fields that hold the key of a record, each with that record's table.
    /// Deleting that record deletes this one.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub references: BTreeMap<String, String>,
    /// Lists of top-level fields to index on the device.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<Vec<String>>,
    /// The policy of writes that name none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_conflict: Option<ConflictPolicy>,
    /// Writes to a table with a higher priority leave the outbox first.
    pub priority: i32,
    /// A Postgres table that the application already has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres: Option<PostgresTable>,
    #[serde(skip)]
    validator: Option<Validator>,
}

impl Table {
    /// A table with no references, indexes or policy.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that `field` holds the key of a record of `parent`.
    #[must_use]
    pub fn with_reference(mut self, field: impl Into<String>, parent: impl Into<String>) -> Self {
        self.references.insert(field.into(), parent.into());
        self
    }

    /// Indexes these fields on the device.
    #[must_use]
    pub fn with_index(mut self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.indexes
            .push(fields.into_iter().map(Into::into).collect());
        self
    }

    /// Sets the policy of writes that name none.
    #[must_use]
    pub fn with_policy(mut self, policy: ConflictPolicy) -> Self {
        self.on_conflict = Some(policy);
        self
    }

    /// Sets the priority of this table's writes in the outbox.
    #[must_use]
    pub fn with_priority(mut self, priority: i32) -> Self {
        self.priority = priority;
        self
    }

    /// Attaches a Postgres table that the application already has.
    #[must_use]
    pub fn with_postgres(mut self, table: PostgresTable) -> Self {
        self.postgres = Some(table);
        self
    }

    /// Checks each record as a write would leave it: on the device when it is
    /// written, and on the server when it is pushed. The `Err` is the reason.
    #[must_use]
    pub fn with_validator(
        mut self,
        validate: impl Fn(&Payload) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.validator = Some(Validator(Arc::new(validate)));
        self
    }
}

type Validate = dyn Fn(&Payload) -> Result<(), String> + Send + Sync;

#[derive(Clone)]
struct Validator(Arc<Validate>);

impl fmt::Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Validator")
    }
}

/// Where a [`Table`] lives among an application's own Postgres tables.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistakes_in_toml_are_named() {
        for (toml, named) in [
            ("[tables.a]\nreferences = { p = \"b\" }", "\"b\""),
            ("[tables.a]\nindex = []", "index"),
            ("[tables.a]\non_conflict = \"mine\"", "mine"),
            ("[tables.\"a b\"]", "a b"),
            ("[tables.a]\nindexes = [[]]", "no fields"),
        ] {
            let message = format!("{:#}", Schema::from_toml(toml).unwrap_err());
            assert!(message.contains(named), "{message}");
        }
    }

    #[test]
    fn strings_and_integers_refer_and_other_values_do_not() {
        let schema = Schema::new().with_table("t", Table::new().with_reference("p", "t"));
        let parents =
            |json: &str| schema.parents("t", &format!("{{\"p\":{json}}}").parse().unwrap());
        assert_eq!(parents(r#""\u0061""#), [RecordKey::new("t", "a")]);
        assert_eq!(parents("-12"), [RecordKey::new("t", "-12")]);
        for json in ["null", "1.5", "[]", "true", r#""""#, r#""\u0000""#] {
            assert_eq!(parents(json), [], "{json}");
        }
    }
}
