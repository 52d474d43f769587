//! The index from parents to the records that refer to them.
//!
//! Each workspace notes the references that its links follow, and every writer
//! keeps the links true to those, whatever its own schema. Only a writer that
//! needs the links for a cascade under other references rebuilds them.

use synclane_core::merge::Record;
use synclane_core::{RecordKey, Result, Schema, Version};

use super::Ledger;
use crate::error::{Call, damaged};
use crate::rows;
use crate::sql::{Script, column, key_columns, statement};

/// The references of a schema, and their stored form.
pub(crate) struct References {
    schema: Schema,
    json: String,
}

pub(super) struct Link<'a> {
    pub(super) parent: RecordKey,
    pub(super) child: &'a RecordKey,
    pub(super) added: bool,
}

impl References {
    pub(crate) fn of(schema: &Schema) -> Self {
        let triples = schema.tables().flat_map(|(name, table)| {
            (table.references.iter()).map(move |(field, parent)| (name, field, parent))
        });
        Self {
            json: serde_json::json!(triples.collect::<Vec<_>>()).to_string(),
            schema: schema.clone(),
        }
    }

    pub(super) fn as_str(&self) -> &str {
        &self.json
    }

    /// The references stored as `json`, if they differ from these.
    pub(super) fn unless_same(&self, json: &str) -> Result<Option<Self>> {
        if json == self.json {
            return Ok(None);
        }
        let triples: Vec<(String, String, String)> = serde_json::from_str(json)
            .map_err(|cause| damaged("a workspace's list of references").with_source(cause))?;
        let mut schema = Schema::new();
        for (name, field, parent) in triples {
            let table = schema.table(&name).cloned().unwrap_or_default();
            schema = schema.with_table(name, table.with_reference(field, parent));
        }
        let is_same = schema.references_fingerprint() == self.schema.references_fingerprint();
        Ok((!is_same).then(|| Self::of(&schema)))
    }

    /// Adds to `links` what changes when `child` goes from `before` to `after`.
    pub(super) fn differences<'a>(
        &self,
        child: &'a RecordKey,
        before: Option<&Record>,
        after: &Record,
        links: &mut Vec<Link<'a>>,
    ) {
        let parents = |record: Option<&Record>| match record.and_then(|r| r.payload.as_ref()) {
            Some(payload) => self.schema.parents(&child.table, payload),
            None => Vec::new(),
        };
        let (before, after) = (parents(before), parents(Some(after)));
        for (these, others, added) in [(&before, &after, false), (&after, &before, true)] {
            let alone = these.iter().filter(|parent| !others.contains(parent));
            links.extend(alone.cloned().map(|parent| Link {
                parent,
                child,
                added,
            }));
        }
    }
}

impl Ledger<'_> {
    /// Loads the live records that refer to any of `parents`, and gives their keys.
    pub(crate) async fn children_of(&mut self, parents: &[RecordKey]) -> Result<Vec<RecordKey>> {
        if parents.is_empty() {
            return Ok(Vec::new());
        }
        self.store().await?;
        if self.other_references.take().is_some() {
            self.rebuild_links().await?;
        }
        let (tables, keys) = key_columns(parents);
        let script = Script::new().then(
            &format!(
                "SELECT * FROM {}.load_children(?, ?, ?)",
                self.backend.schema
            ),
            &[&self.id, &tables, &keys],
        );
        let [children] = script.run(self.conn).await?;
        let mut keys = Vec::with_capacity(children.len());
        for row in &children {
            let (key, record) = rows::record(row)?;
            self.records.insert(key.clone(), Some(record));
            keys.push(key);
        }
        Ok(keys)
    }

    pub(super) fn references(&self) -> &References {
        (self.other_references.as_ref()).unwrap_or(&self.backend.references)
    }

    async fn rebuild_links(&mut self) -> Result<()> {
        tracing::info!(workspace = ?self.workspace, "the references changed; indexing them anew");
        let (schema, references) = (&self.backend.schema, &self.backend.references);
        let (name, id) = (self.workspace.as_str(), self.id);
        self.has_written = true;
        let clear = Script::new()
            .then(
                &format!("DELETE FROM {schema}.links WHERE workspace = ?"),
                &[&id],
            )
            .then(
                &format!("UPDATE {schema}.workspaces SET linked_by = ? WHERE name = ?"),
                &[&references.as_str(), &name],
            );
        clear.run::<2>(self.conn).await?;

        let tables = references.schema.tables().map(|(name, _)| name);
        let tables: Vec<_> =
            (tables.filter(|name| references.schema.has_references(name))).collect();
        let mut cursor = Version::ZERO;
        loop {
            let read = Script::new().then(
                &format!("SELECT * FROM {schema}.read_log(?, ?, true, ?, NULL, 5000, 8000000)"),
                &[&name, &cursor, &tables],
            );
            let [page] = read.run(self.conn).await?;
            if page.is_empty() {
                return Ok(());
            }
            let (mut parents, mut children) = (Vec::new(), Vec::new());
            for row in &page {
                let change = rows::change(row)?;
                cursor = change.version;
                if let Some(payload) = &change.payload {
                    parents.extend(references.schema.parents(&change.table, payload));
                    children.resize(parents.len(), change.record_key());
                }
            }
            let insert = format!(
                "INSERT INTO {schema}.links SELECT $1, unnest($2), unnest($3), unnest($4), unnest($5)"
            );
            let insert = statement(insert)
                .bind(id)
                .bind(column(&parents, |parent| parent.table.as_str()))
                .bind(column(&parents, |parent| parent.key.as_str()))
                .bind(column(&children, |child| child.table.as_str()))
                .bind(column(&children, |child| child.key.as_str()));
            insert.execute(&mut *self.conn).answer().await?;
        }
    }
}
