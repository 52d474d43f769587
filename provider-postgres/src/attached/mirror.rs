//! Logs how rows differ from their records.

use std::collections::BTreeMap;
use std::sync::Arc;

use synclane_core::storage::Rules;
use synclane_core::{Error, ErrorKind, GroupId, Limits, Patch, RecordKey, Result};

use super::Row;
use super::relation::Relation;
use crate::error::Call;
use crate::ledger::{Ledger, Owner};
use crate::rows::get;
use crate::sql::{Script, column, key_columns, statement};
use crate::writes::Edit;

impl Ledger<'_> {
    /// Locks the rows of those `keys` that are attached, and logs what plain SQL has
    /// done to them and capture has not logged yet. The keys must be loaded.
    pub(crate) async fn catch_up(&mut self, keys: &[RecordKey]) -> Result<()> {
        let rows = self.read_rows(keys, true).await?;
        self.mirror(rows).await
    }

    /// The rows of those `keys` that are attached, in the order of their keys.
    pub(super) async fn read_rows(
        &mut self,
        keys: &[RecordKey],
        lock: bool,
    ) -> Result<BTreeMap<RecordKey, Row>> {
        let mut by_table = BTreeMap::<_, Vec<_>>::new();
        for key in keys.iter().filter(|key| self.attached.has(key)) {
            by_table.entry(&key.table).or_default().push(&*key.key);
        }
        let mut rows = BTreeMap::new();
        for (table, keys) in by_table {
            let relation = self.relation(table).await?;
            let workspace = self.workspace.as_str();
            let read = relation.read(self.backend, self.conn, workspace, keys.clone(), lock);
            let found = read.await?;
            rows.extend(keys.into_iter().map(|key| {
                let row = found.get(key).cloned().unwrap_or(Row::Absent);
                (RecordKey::new(table, key), row)
            }));
        }
        Ok(rows)
    }

    /// Makes the records equal to `rows`, in one group as far as the limits allow.
    pub(super) async fn mirror(
        &mut self,
        rows: impl IntoIterator<Item = (RecordKey, Row)>,
    ) -> Result<()> {
        let mut group = Group::default();
        let mut edits = Vec::new();
        for (key, row) in rows {
            edits.extend(self.difference(&key, &row)?.map(|edit| (key.clone(), edit)));
            self.attached.seen.insert(key, row);
        }
        let Rules { schema, limits, .. } = &self.backend.rules;
        while !edits.is_empty() {
            let mut deleted = Vec::new();
            let is_alone = edits.len() == 1 && group.id.is_none();
            for (key, edit) in std::mem::take(&mut edits) {
                let cascades = matches!(edit, Edit::Delete) && schema.is_referenced(&key.table);
                deleted.extend(cascades.then(|| key.clone()));
                match self.overrule(key.clone(), edit) {
                    Ok(Some(change)) if cascades || !is_alone => {
                        change.group = Some(group.join(change.size() + Group::ID_BYTES, limits));
                    }
                    Ok(_) => {}
                    // A device has used up the record's clock. That must not stop all capture.
                    Err(problem) => {
                        deleted.pop_if(|last| *last == key);
                        self.report(&key, &problem);
                        if let Some(row) = self.attached.seen.get_mut(&key) {
                            *row = Row::Unfit(problem);
                        }
                    }
                }
            }
            // Among attached tables, the foreign keys decide what a delete takes along.
            let mut children = self.children_of(&deleted).await?;
            children.retain(|child| !self.attached.has(child));
            children.sort_unstable();
            children.dedup();
            edits.extend(children.into_iter().map(|child| (child, Edit::Delete)));
        }
        Ok(())
    }

    /// Brings `attached_rows` up to date with the rows that were seen.
    pub(crate) async fn mark_rows(&mut self) -> Result<()> {
        let seen = Vec::from_iter(std::mem::take(&mut self.attached.seen));
        if seen.is_empty() {
            return Ok(());
        }
        let (tables, keys) = key_columns(seen.iter().map(|(key, _)| key));
        let schema = &self.backend.schema;
        let mark = statement(format!("SELECT {schema}.mark_rows($1, $2, $3, $4, $5)"))
            .bind(self.workspace.as_str())
            .bind(tables)
            .bind(keys)
            .bind(column(&seen, |(_, row)| !matches!(row, Row::Absent)))
            .bind(column(&seen, |(_, row)| match row {
                Row::Unfit(problem) => Some(problem.message()),
                _ => None,
            }));
        let changed = mark.fetch_one(&mut *self.conn).answer().await?;
        self.has_written |= get::<bool>(&changed, 0)?;
        Ok(())
    }

    /// Only the fields that differ, so that a device's patch of others still applies.
    fn difference(&self, key: &RecordKey, row: &Row) -> Result<Option<Edit>> {
        let logged = self.record(key).and_then(|record| record.payload.as_ref());
        Ok(match (logged, row) {
            (None, Row::Absent) => None,
            (Some(_), Row::Absent) => Some(Edit::Delete),
            (None, Row::Present(payload)) => Some(Edit::Put(payload.clone())),
            (Some(logged), Row::Present(payload)) if logged == payload => None,
            (Some(logged), Row::Present(payload)) => {
                let patch = Patch::between(logged, payload)?;
                (!patch.is_empty()).then_some(Edit::Patch(patch))
            }
            (_, Row::Unfit(problem)) => {
                self.report(key, problem);
                None
            }
        })
    }

    fn report(&self, key: &RecordKey, problem: &Error) {
        tracing::warn!(workspace = ?self.workspace, %key, %problem, "a row is not synced");
    }

    async fn relation(&mut self, table: &str) -> Result<Arc<Relation>> {
        if let Some(relation) = self.attached.relations.get(table) {
            return Ok(relation.clone());
        }
        if self.owner == Owner::Provider && self.attached.relations.is_empty() {
            // Below Postgres's deadlock time-out, so that in a deadlock it is this
            // transaction that gives way, and not the application's.
            let impatient = Script::new().then("SET LOCAL lock_timeout = '250ms'", &[]);
            impatient.run::<1>(self.conn).await?;
        }
        let broken = || Error::new(ErrorKind::Backend, format!("cannot sync the table {table}"));
        let definition = self.attached.definitions.get(table).ok_or_else(broken)?;
        let relation = match Relation::describe(self.backend, self.conn, definition).await {
            // That is for an operator to mend, and no fault of the push.
            Err(fault) if fault.kind() == ErrorKind::Invalid => Err(broken().with_source(fault)),
            described => described.map(Arc::new),
        }?;
        (self.attached.relations).insert(table.into(), relation.clone());
        Ok(relation)
    }
}

/// The group that changes are joining.
#[derive(Default)]
struct Group {
    id: Option<GroupId>,
    changes: usize,
    bytes: usize,
}

impl Group {
    const ID_BYTES: usize = 36;

    /// The id for a change of `bytes`: a new one when the group is full.
    fn join(&mut self, bytes: usize, limits: &Limits) -> GroupId {
        if self.changes >= limits.batch_ops || self.bytes + bytes > limits.page_bytes {
            *self = Self::default();
        }
        self.changes += 1;
        self.bytes += bytes;
        self.id.get_or_insert_with(GroupId::random).clone()
    }
}
