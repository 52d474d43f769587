//! The index of references, which finds the children in a cascade (P14).
//!
//! The file records which references it indexes. Every writer updates the index by that
//! list and not by its own schema, so a process with no schema keeps the index correct too.

use rusqlite::{Connection, params};
use synclane_core::storage::{Planner, RecordWrite};
use synclane_core::{Payload, RecordKey, Schema, Version};

use super::index::{Entry, Hasher, LINKS};
use super::log::{read_payload, read_record, select_records, text};
use super::workspace::{Workspace, version_at, workspace_at};
use crate::error::{DbResult, damaged};

/// The references that the file indexes.
#[derive(Default)]
pub(super) struct Links {
    fingerprint: String,
    schema: Schema,
}

impl Links {
    /// Reads the indexed references again, since another process may have changed them.
    pub(super) fn refresh(&mut self, db: &Connection) -> DbResult<()> {
        let mut statement =
            db.prepare_cached("SELECT fingerprint, linked FROM settings WHERE fingerprint <> ?")?;
        let mut rows = statement.query([&self.fingerprint])?;
        let Some(row) = rows.next()? else {
            return Ok(());
        };
        let references: Vec<(String, String, String)> = serde_json::from_str(text(row, 1)?)
            .map_err(|cause| damaged("list of references", cause))?;
        let mut schema = Schema::new();
        for (name, field, parent) in references {
            let table = schema.table(&name).cloned().unwrap_or_default();
            schema = schema.with_table(name, table.with_reference(field, parent));
        }
        (self.fingerprint, self.schema) = (row.get(0)?, schema);
        Ok(())
    }

    /// Whether the indexed references are those of `schema`.
    pub(super) fn matches(&self, schema: &Schema) -> bool {
        self.fingerprint == schema.references_fingerprint()
    }

    /// Indexes all records by the references of `schema`, unless they are already.
    pub(super) fn rebuild_for(&mut self, db: &Connection, schema: &Schema) -> DbResult<()> {
        self.refresh(db)?;
        if self.matches(schema) {
            return Ok(());
        }
        tracing::debug!("the schema's references changed; indexing the records anew");
        let references = schema.tables().flat_map(|(name, table)| {
            (table.references.iter()).map(move |(field, parent)| vec![name, field, parent])
        });
        let linked = serde_json::Value::from_iter(references).to_string();
        db.execute(
            "UPDATE settings SET fingerprint = ?, linked = ?",
            [schema.references_fingerprint(), linked],
        )?;
        self.refresh(db)?;

        db.execute("DELETE FROM links", [])?;
        let hasher = Hasher::load(db)?;
        let mut statement = db.prepare(
            "SELECT position, table_name, payload FROM records CROSS JOIN log USING (position)
             WHERE table_name IN (SELECT value ->> 0 FROM settings, json_each(linked))",
        )?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (position, payload) = (row.get(0)?, read_payload(row, 2)?);
            let entries = self.entries(
                hasher,
                text(row, 1)?,
                payload.as_ref(),
                version_at(position),
            );
            LINKS.insert(db, workspace_at(position), entries)?;
        }
        Ok(())
    }

    /// Moves the entries of each replaced state to the new one.
    pub(super) fn update(
        &self,
        db: &Connection,
        workspace: &Workspace,
        hasher: Hasher,
        writes: &[RecordWrite],
    ) -> DbResult<()> {
        let (mut removed, mut added) = (Vec::new(), Vec::new());
        for write in writes {
            let (table, record) = (&write.key.table, &write.record);
            if !self.schema.has_references(table) {
                continue;
            }
            if let Some(replaced) = write.replaces {
                let mut select = db.prepare_cached("SELECT payload FROM log WHERE position = ?")?;
                if let Some(row) = select.query([workspace.position(replaced)])?.next()? {
                    let payload = read_payload(row, 0)?;
                    removed.extend(self.entries(hasher, table, payload.as_ref(), replaced));
                }
            }
            added.extend(self.entries(hasher, table, record.payload.as_ref(), record.version));
        }
        LINKS.delete(db, workspace.id, removed)?;
        LINKS.insert(db, workspace.id, added)
    }

    fn entries(
        &self,
        hasher: Hasher,
        table: &str,
        payload: Option<&Payload>,
        version: Version,
    ) -> Vec<Entry> {
        let parents = payload
            .into_iter()
            .flat_map(|json| self.schema.parents(table, json));
        parents
            .map(|parent| (hasher.key(&parent.table, &parent.key), version))
            .collect()
    }
}

/// Hands `planner` the children of all `parents`, with one query. A hash collision can
/// add an unrelated record. That does no harm, because the planner reads the references itself.
pub(super) fn load_children(
    db: &Connection,
    workspace: &Workspace,
    hasher: Hasher,
    parents: &[RecordKey],
    planner: &mut Planner<'_>,
) -> DbResult<()> {
    let hashes = parents.iter().map(|key| hasher.key(&key.table, &key.key));
    let hashes = serde_json::Value::from_iter(hashes).to_string();
    let mut statement = db.prepare_cached(select_records!(
        "FROM json_each(?) AS parent
         CROSS JOIN links ON links.workspace = ? AND links.hash = parent.value
         CROSS JOIN records ON records.position = ? + links.version
         CROSS JOIN log ON log.position = records.position"
    ))?;
    let mut rows = statement.query(params![hashes, workspace.id, workspace.start()])?;
    while let Some(row) = rows.next()? {
        let (key, record) = read_record(row)?;
        planner.add_record(key, record);
    }
    Ok(())
}
