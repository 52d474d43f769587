//! Sends the staged changes to Postgres.

use synclane_core::merge::Record;
use synclane_core::storage::Commit;
use synclane_core::{Change, Payload, ReplacedWrite, Result, Version};

use super::{LockedWorkspace, Staged};
use crate::error::WithTimeout;
use crate::rows::{self, encode_names};
use crate::sql::{column, key_columns, statement};

impl LockedWorkspace<'_> {
    /// Stores all that is staged, with one statement and under one commit id.
    ///
    /// If the records were wrongly assumed to be new, nothing is stored and `has_written`
    /// is false.
    pub(crate) async fn store(&mut self) -> Result<()> {
        let Staged {
            changes,
            receipts,
            stored_states,
            ..
        } = std::mem::take(&mut self.staged);
        if changes.is_empty() && receipts.is_empty() {
            return Ok(());
        }
        let access = self.access.take_staged();
        let after = (changes.first()).map_or(self.head, |first| first.version.previous());

        // The state of each change's key, if the change is the key's latest.
        let mut latest: Vec<Option<&Record>> = vec![None; changes.len()];
        let mut links = Vec::new();
        for (key, before) in &stored_states {
            let Some(record) = self.record(key) else {
                continue;
            };
            if let Some(place) = position(after, record.version).and_then(|at| latest.get_mut(at)) {
                *place = Some(record);
            }
            (self.references()).link_changes(key, before.as_ref(), record, &mut links);
        }
        let stored = stored_states.iter().filter(|(_, before)| before.is_some());
        let (old_tables, old_keys) = key_columns(stored.map(|(key, _)| key));
        let (parent_tables, parent_keys) = key_columns(links.iter().map(|link| &link.parent));
        let (child_tables, child_keys) = key_columns(links.iter().map(|link| link.child));
        let (receipt_tables, receipt_keys) = key_columns(receipts.iter().map(|r| &r.record));
        let changed_fields = |change: &Change| change.changed_fields.as_deref().map(encode_names);

        let sql = format!(
            "SELECT {}.store($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16,
                 $17, $18, $19, $20, $21, $22, $23, $24, $25, $26, $27, $28, $29, $30, $31, $32,
                 $33, $34, $35, $36)",
            self.backend.schema
        );
        let store = statement(sql)
            .bind(self.name.as_str())
            .bind(self.id)
            .bind(after.to_i64())
            .bind(Commit::new(after.next(), self.head, self.now).id)
            .bind(self.now.as_millis())
            .bind(column(&changes, |c| c.stamp.clock.cast_signed()))
            .bind(column(&changes, |c| c.table.as_str()))
            .bind(column(&changes, |c| c.key.as_str()))
            .bind(column(&changes, |c| c.stamp.device.as_str()))
            .bind(column(&changes, |c| c.stamp.op_id.as_str()))
            .bind(column(&changes, |c| c.stamp.hlc.as_str()))
            .bind(column(&changes, |c| Some(c.project.as_ref()?.as_str())))
            .bind(column(&changes, |c| c.live_payload().map(Payload::as_str)))
            .bind(column(&changes, |c| Some(c.group.as_ref()?.as_str())))
            .bind(column(&changes, |c| Some(c.user.as_ref()?.as_str())))
            .bind(column(&changes, changed_fields))
            .bind(column(&latest, |record| (*record)?.history.encode()))
            .bind(column(&changes, |c| {
                ReplacedWrite::encode_list(&c.replaced)
            }))
            .bind(column(&changes, |c| Some(c.realm.as_ref()?.as_str())))
            .bind(column(&changes, |c| Some(c.left_realm.as_ref()?.as_str())))
            .bind(column(&latest, Option::is_some))
            .bind(old_tables)
            .bind(old_keys)
            .bind(column(&receipts, |r| r.version.to_i64()))
            .bind(column(&receipts, |r| r.op_id.as_str()))
            .bind(receipt_tables)
            .bind(receipt_keys)
            .bind(column(&receipts, |r| r.status.as_str()))
            .bind(column(&receipts, |r| {
                (!r.lost_fields.is_empty()).then(|| encode_names(&r.lost_fields))
            }))
            .bind(parent_tables)
            .bind(parent_keys)
            .bind(child_tables)
            .bind(child_keys)
            .bind(column(&links, |link| link.added))
            .bind(access)
            .bind(self.assumes_new);
        let stored = store.fetch_one(&mut *self.conn).with_timeout().await?;
        self.has_written = rows::get(&stored, 0)?;
        Ok(())
    }
}

/// Where `version` is among the changes that follow `after`.
fn position(after: Version, version: Version) -> Option<usize> {
    version
        .get()
        .checked_sub(after.next().get())?
        .try_into()
        .ok()
}
