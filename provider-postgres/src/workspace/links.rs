//! The table `links`, which finds the records that refer to a parent, for cascades and moves.
//!
//! Processes with different schemas can share a database. So each workspace stores the
//! references by which its links were built, and every writer maintains the links by those,
//! whatever its own schema says. A writer rebuilds the links only when it needs a record's
//! children and its references differ from the stored ones.

use synclane_core::{RecordKey, Result, Version};

use super::LockedWorkspace;
use crate::error::WithTimeout;
use crate::references::References;
use crate::sql::{Script, column, key_columns, statement};
use crate::{pull, rows};

impl LockedWorkspace<'_> {
    /// Loads the live records that refer to any of `parents`, and returns their keys.
    pub(crate) async fn children_of(&mut self, parents: &[RecordKey]) -> Result<Vec<RecordKey>> {
        if parents.is_empty() {
            return Ok(Vec::new());
        }
        if self.other_references.is_some() {
            self.store().await?;
            self.other_references = None;
            self.rebuild_links().await?;
        } else if self.has_staged_child(parents) {
            self.store().await?;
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
            // A staged change has deleted this record or given it another parent.
            if self.staged.stored_states.contains_key(&key) {
                continue;
            }
            self.records.insert(key.clone(), Some(record));
            keys.push(key);
        }
        Ok(keys)
    }

    /// Whether a staged change refers to any of `parents`. If none does, the table `links`
    /// has all their children, and what is staged can wait.
    fn has_staged_child(&mut self, parents: &[RecordKey]) -> bool {
        let (schema, staged) = (&self.rules.references.schema, &mut self.staged);
        for change in &staged.changes[staged.changes_in_parents..] {
            let payload = change.payload.iter();
            (staged.parents).extend(payload.flat_map(|json| schema.parents(&change.table, json)));
        }
        staged.changes_in_parents = staged.changes.len();
        parents.iter().any(|key| staged.parents.contains(key))
    }

    /// The references by which the stored links were built.
    pub(super) fn references(&self) -> &References {
        (self.other_references.as_ref()).unwrap_or(&self.rules.references)
    }

    async fn rebuild_links(&mut self) -> Result<()> {
        tracing::info!(workspace = ?self.name, "the references changed; rebuilding their index");
        let (schema, references) = (&self.backend.schema, &self.rules.references);
        let (name, id) = (self.name.as_str(), self.id);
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
            let read =
                pull::latest_changes(self.backend, self.conn, name, Some(tables.clone()), cursor);
            let page = read.await?;
            if page.is_empty() {
                return Ok(());
            }
            let (mut parents, mut children) = (Vec::new(), Vec::new());
            for change in &page {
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
            insert.execute(&mut *self.conn).with_timeout().await?;
        }
    }
}
