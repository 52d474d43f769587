//! Logs how rows differ from their records.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use synclane_core::storage::Rules;
use synclane_core::{Error, ErrorKind, GroupId, Limits, Patch, RecordKey, Result};

use super::relation::Relation;
use super::statements::Row;
use crate::edit::Edit;
use crate::error::WithTimeout;
use crate::rows::get;
use crate::sql::{Script, column, key_columns, statement};
use crate::workspace::{LockedWorkspace, TransactionOwner};

/// What one transaction has read of the attached tables.
#[derive(Default)]
pub(crate) struct AttachedRows {
    /// Each transaction describes the tables again, so that it misses no `ALTER TABLE`.
    pub(super) relations: HashMap<String, Arc<Relation>>,
    /// The rows as they were last read. [`Self::mark_rows`] stores which of them exist.
    pub(super) seen: HashMap<RecordKey, Row>,
}

impl AttachedRows {
    /// Locks the rows of those `keys` that are attached, and logs the SQL writes to them that
    /// capture has not reached yet. The keys must be loaded. Returns whether it logged any.
    pub(crate) async fn catch_up(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        keys: &[RecordKey],
    ) -> Result<bool> {
        let head = workspace.head;
        let rows = self.read_rows(workspace, keys, true).await?;
        self.mirror(workspace, rows).await?;
        Ok(workspace.head > head)
    }

    /// Reads the rows of those `keys` that are attached, and with `lock` also locks them.
    pub(super) async fn read_rows(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        keys: &[RecordKey],
        lock: bool,
    ) -> Result<BTreeMap<RecordKey, Row>> {
        let mut by_table = BTreeMap::<_, Vec<_>>::new();
        for key in keys.iter().filter(|key| workspace.is_attached(key)) {
            by_table.entry(&key.table).or_default().push(&*key.key);
        }
        let mut rows = BTreeMap::new();
        for (table, keys) in by_table {
            let relation = self.relation(workspace, table).await?;
            let name = workspace.name.as_str();
            let read = relation.read(workspace.backend, workspace.conn, name, keys.clone(), lock);
            let found = read.await?;
            rows.extend(keys.into_iter().map(|key| {
                let row = found.get(key).cloned().unwrap_or(Row::Absent);
                (RecordKey::new(table, key), row)
            }));
        }
        Ok(rows)
    }

    /// Stages the changes that make the records equal to `rows`. They form one group, or
    /// several if they are past the limits of a group.
    pub(crate) async fn mirror(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        rows: impl IntoIterator<Item = (RecordKey, Row)>,
    ) -> Result<()> {
        let mut group = Group::default();
        let mut edits = Vec::new();
        for (key, row) in rows {
            edits.extend(difference(workspace, &key, &row)?.map(|edit| (key.clone(), edit)));
            self.seen.insert(key, row);
        }
        let Rules { schema, limits, .. } = &workspace.backend.rules;
        while !edits.is_empty() {
            let mut deleted = Vec::new();
            let is_alone = edits.len() == 1 && group.id.is_none();
            for (key, edit) in std::mem::take(&mut edits) {
                let cascades = matches!(edit, Edit::Delete) && schema.is_referenced(&key.table);
                deleted.extend(cascades.then(|| key.clone()));
                if let Some(change) = workspace.stage_sql_edit(key, edit)?
                    && (cascades || !is_alone)
                {
                    change.group = Some(group.join(change.size() + Group::ID_BYTES, limits));
                }
            }
            // The schema's references cascade only to tables that are not attached. In attached
            // ones, Postgres has already applied the table's foreign keys.
            let mut children = workspace.children_of(&deleted).await?;
            children.retain(|child| !workspace.is_attached(child));
            children.sort_unstable();
            children.dedup();
            edits.extend(children.into_iter().map(|child| (child, Edit::Delete)));
        }
        Ok(())
    }

    /// Stores in `attached_rows` which of the rows that were read exist, and which cannot sync.
    pub(crate) async fn mark_rows(&mut self, workspace: &mut LockedWorkspace<'_>) -> Result<()> {
        let seen = Vec::from_iter(std::mem::take(&mut self.seen));
        if seen.is_empty() {
            return Ok(());
        }
        let (tables, keys) = key_columns(seen.iter().map(|(key, _)| key));
        let schema = &workspace.backend.schema;
        let mark = statement(format!("SELECT {schema}.mark_rows($1, $2, $3, $4, $5)"))
            .bind(workspace.name.as_str())
            .bind(tables)
            .bind(keys)
            .bind(column(&seen, |(_, row)| !matches!(row, Row::Absent)))
            .bind(column(&seen, |(_, row)| match row {
                Row::Unsyncable(problem) => Some(problem.message()),
                _ => None,
            }));
        let changed = mark.fetch_one(&mut *workspace.conn).with_timeout().await?;
        workspace.has_written |= get::<bool>(&changed, 0)?;
        Ok(())
    }

    async fn relation(
        &mut self,
        workspace: &mut LockedWorkspace<'_>,
        table: &str,
    ) -> Result<Arc<Relation>> {
        if let Some(relation) = self.relations.get(table) {
            return Ok(relation.clone());
        }
        if workspace.owner == TransactionOwner::Provider && self.relations.is_empty() {
            // This is shorter than Postgres's `deadlock_timeout`. So in a deadlock this
            // transaction fails and is retried, and the application's transaction goes on.
            let set_timeout = Script::new().then("SET LOCAL lock_timeout = '250ms'", &[]);
            set_timeout.run::<1>(workspace.conn).await?;
        }
        let broken = || Error::new(ErrorKind::Backend, format!("cannot sync the table {table}"));
        let definition = workspace.attachments.get(table).ok_or_else(broken)?;
        let relation = match Relation::describe(workspace.backend, workspace.conn, definition).await
        {
            // An operator has to fix the table. The push is not at fault, so it is retried.
            Err(fault) if fault.kind() == ErrorKind::Invalid => Err(broken().with_source(fault)),
            described => described.map(Arc::new),
        }?;
        (self.relations).insert(table.into(), relation.clone());
        Ok(relation)
    }
}

/// The edit that makes a record equal to its row. It names only the fields that differ, so
/// that a device's concurrent patch of other fields still applies.
fn difference(workspace: &LockedWorkspace<'_>, key: &RecordKey, row: &Row) -> Result<Option<Edit>> {
    let logged = workspace
        .record(key)
        .and_then(|record| record.payload.as_ref());
    Ok(match (logged, row) {
        (None, Row::Absent) => None,
        (Some(_), Row::Absent) => Some(Edit::Delete),
        (None, Row::Present(payload)) => Some(Edit::Put(payload.clone())),
        (Some(logged), Row::Present(payload)) if logged == payload => None,
        (Some(logged), Row::Present(payload)) => {
            let patch = Patch::between(logged, payload)?;
            (!patch.is_empty()).then_some(Edit::Patch(patch))
        }
        (_, Row::Unsyncable(problem)) => {
            tracing::warn!(workspace = ?workspace.name, %key, %problem, "a row is not synced");
            None
        }
    })
}

/// The group that is being filled with changes.
#[derive(Default)]
struct Group {
    id: Option<GroupId>,
    changes: usize,
    bytes: usize,
}

impl Group {
    const ID_BYTES: usize = 36;

    /// Adds a change of `bytes` and returns its group id. Starts a new group if this one is full.
    fn join(&mut self, bytes: usize, limits: &Limits) -> GroupId {
        if self.changes >= limits.batch_ops || self.bytes + bytes > limits.page_bytes {
            *self = Self::default();
        }
        self.changes += 1;
        self.bytes += bytes;
        self.id.get_or_insert_with(GroupId::random).clone()
    }
}
