//! One workspace while a transaction holds its lock: what has been loaded, and
//! what is yet to be stored.

mod batch;
mod links;
mod store;

use std::collections::HashMap;

use sqlx::PgConnection;
use sqlx::postgres::PgRow;
use synclane_core::merge::{Outcome, Record, merge};
use synclane_core::storage::{Plan, Planner, Receipt};
use synclane_core::{
    Change, OpId, PushResponse, RecordKey, Result, Timestamp, Version, WorkspaceId,
};

pub(crate) use self::batch::Batch;
pub(crate) use self::links::References;
use crate::attached::Attached;
use crate::backend::Backend;
use crate::migrate::check_format;
use crate::rows;
use crate::sql::{Script, column, key_columns};
use crate::writes::Edit;

/// Whose transaction a ledger works in. The application's settings are left alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    Provider,
    Application,
}

pub(crate) struct Ledger<'a> {
    pub(crate) backend: &'a Backend,
    pub(crate) conn: &'a mut PgConnection,
    pub(crate) workspace: &'a WorkspaceId,
    pub(crate) owner: Owner,
    pub(crate) head: Version,
    pub(crate) now: Timestamp,
    pub(crate) attached: Attached,
    id: i64,
    /// The references that the stored links follow, if they are not the provider's.
    other_references: Option<References>,
    /// The present state of each key that was looked up or written.
    records: HashMap<RecordKey, Option<Record>>,
    receipts: HashMap<OpId, Option<Receipt>>,
    unstored: Unstored,
    /// Whether a batch was judged by a [guess](Batch::guess).
    pub(crate) is_guess: bool,
    pub(crate) has_written: bool,
}

#[derive(Default)]
struct Unstored {
    changes: Vec<Change>,
    receipts: Vec<Receipt>,
    /// For each key in `changes`, the state that Postgres has.
    replaced: HashMap<RecordKey, Option<Record>>,
}

impl<'a> Ledger<'a> {
    /// Locks the workspace and loads what `batches` name, in one round trip.
    pub(crate) async fn open(
        backend: &'a Backend,
        conn: &'a mut PgConnection,
        workspace: &'a WorkspaceId,
        owner: Owner,
        batches: &[Batch<'_>],
    ) -> Result<Self> {
        let keys: Vec<_> = batches.iter().flat_map(Batch::keys).collect();
        let ids: Vec<_> = batches.iter().flat_map(Batch::ids).collect();
        let schema = &backend.schema;
        let script = Script::new().then(
            &format!("SELECT * FROM {schema}.lock_workspace(?, ?)"),
            &[&workspace.as_str(), &backend.references.as_str()],
        );
        let script = look_up(script, backend, workspace, &keys, &ids);
        let list = format!("SELECT table_name, definition FROM {schema}.attachments");
        let script = script.then(&list, &[]);
        let [locked, records, receipts, attachments] = script.run(conn).await?;
        let locked = rows::only(&locked)?;
        check_format(rows::get(locked, 3)?)?;

        let mut ledger = Self {
            backend,
            conn,
            workspace,
            owner,
            attached: Attached::new(&attachments)?,
            id: rows::get(locked, 0)?,
            head: rows::version(locked, 1)?,
            now: backend.clock.now(),
            other_references: backend.references.unless_same(rows::text(locked, 2)?)?,
            records: HashMap::with_capacity(keys.len()),
            receipts: HashMap::with_capacity(ids.len()),
            unstored: Unstored::default(),
            is_guess: false,
            has_written: false,
        };
        ledger.remember(&keys, &ids, &records, &receipts)?;
        Ok(ledger)
    }

    /// Judges a push against what is stored and what earlier ones have written.
    pub(crate) async fn judge(&mut self, batch: Batch<'_>) -> Result<PushResponse> {
        let Batch {
            mut planner,
            first_round: mut round,
            is_guess,
        } = batch;
        // An attached row may exist before its record does.
        let is_attached = |key| self.attached.has(key);
        self.is_guess = is_guess
            && !round
                .iter()
                .flat_map(|wanted| &wanted.records)
                .any(is_attached);
        let mut has_rows = false;
        let mut handed = Vec::new();
        while let Some(mut wanted) = round {
            if !self.is_guess {
                self.load(&wanted.records, &wanted.receipts).await?;
            }
            let children = self.children_of(&wanted.children_of).await?;
            wanted.records.extend(children);
            if wanted.records.iter().any(|key| self.attached.has(key)) {
                has_rows = true;
                let head = self.head;
                self.catch_up(&wanted.records).await?;
                if self.head > head {
                    // A delete that was caught up with may have cascaded to any of these.
                    self.hand_over(&handed, &mut planner);
                }
            }
            self.hand_over(&wanted.records, &mut planner);
            handed.append(&mut wanted.records);
            for id in &wanted.receipts {
                if let Some(Some(receipt)) = self.receipts.get(id) {
                    planner.add_receipt(receipt.clone());
                }
            }
            round = planner.wanted();
        }
        if has_rows {
            return self.apply(planner).await;
        }
        let plan = planner.plan(self.head, self.now);
        Ok(self.accept(plan))
    }

    /// Loads those of `keys` and `ids` that have not been looked up yet.
    pub(crate) async fn load(&mut self, keys: &[RecordKey], ids: &[OpId]) -> Result<()> {
        let (mut keys, mut ids) = (Vec::from_iter(keys), Vec::from_iter(ids));
        keys.retain(|key| !self.records.contains_key(*key));
        ids.retain(|id| !self.receipts.contains_key(*id));
        if keys.is_empty() && ids.is_empty() {
            return Ok(());
        }
        let script = look_up(Script::new(), self.backend, self.workspace, &keys, &ids);
        let [records, receipts] = script.run(self.conn).await?;
        self.remember(&keys, &ids, &records, &receipts)
    }

    /// The present state of a key that has been loaded.
    pub(crate) fn record(&self, key: &RecordKey) -> Option<&Record> {
        self.records.get(key)?.as_ref()
    }

    /// Logs an edit of a loaded key that has already happened elsewhere, and so is
    /// held to no rule. Gives the change, unless there was nothing to change.
    pub(crate) fn overrule(&mut self, key: RecordKey, edit: Edit) -> Result<Option<&mut Change>> {
        let stored = self.record(&key);
        let stamp = self
            .backend
            .stamp_after(stored.map(|record| &record.stamp))?;
        let op = edit.into_operation(key.clone(), stamp);
        let Outcome::Applied(applied) = merge(stored, &op, self.head.next())? else {
            return Ok(None);
        };
        let mut change = applied.record.to_change(key.clone());
        change.changed_fields = applied.changed_fields;
        change.committed_at = Some(self.now);
        self.head = change.version;
        self.set(key, applied.record);
        self.unstored.changes.push(change);
        Ok(self.unstored.changes.last_mut())
    }

    /// Stores what is left, and says whether the transaction has anything to commit.
    pub(crate) async fn close(mut self) -> Result<bool> {
        self.store().await?;
        self.mark_rows().await?;
        Ok(self.has_written)
    }

    pub(crate) fn hand_over(&self, keys: &[RecordKey], planner: &mut Planner<'_>) {
        for key in keys {
            if let Some(record) = self.record(key) {
                planner.add_record(key.clone(), record.clone());
            }
        }
    }

    pub(crate) fn accept(&mut self, plan: Plan) -> PushResponse {
        for write in plan.records {
            self.set(write.key, write.record);
        }
        for receipt in plan.receipts {
            let id = receipt.op_id.clone();
            self.receipts.insert(id, Some(receipt.clone()));
            self.unstored.receipts.push(receipt);
        }
        self.unstored.changes.extend(plan.changes);
        self.head = plan.response.head;
        plan.response
    }

    fn set(&mut self, key: RecordKey, record: Record) {
        let before = self.records.insert(key.clone(), Some(record)).flatten();
        self.unstored.replaced.entry(key).or_insert(before);
    }

    fn remember(
        &mut self,
        keys: &[&RecordKey],
        ids: &[&OpId],
        records: &[PgRow],
        receipts: &[PgRow],
    ) -> Result<()> {
        (self.records).extend(keys.iter().map(|&key| (key.clone(), None)));
        (self.receipts).extend(ids.iter().map(|&id| (id.clone(), None)));
        for row in records {
            let (key, record) = rows::record(row)?;
            self.records.insert(key, Some(record));
        }
        for row in receipts {
            let receipt = rows::receipt(row)?;
            self.receipts.insert(receipt.op_id.clone(), Some(receipt));
        }
        Ok(())
    }
}

fn look_up(
    script: Script,
    backend: &Backend,
    workspace: &WorkspaceId,
    keys: &[&RecordKey],
    ids: &[&OpId],
) -> Script {
    let schema = &backend.schema;
    let (tables, keys) = key_columns(keys.iter().copied());
    script
        .then(
            &format!("SELECT * FROM {schema}.load_records(?, ?, ?)"),
            &[&workspace.as_str(), &tables, &keys],
        )
        .then(
            &format!("SELECT * FROM {schema}.load_receipts(?, ?)"),
            &[&workspace.as_str(), &column(ids, |id| id.as_str())],
        )
}
