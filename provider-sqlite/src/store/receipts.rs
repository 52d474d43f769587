//! How operations were judged (P3). An operation that applied whole needs no row
//! here, because its row in the log serves as its receipt.

use rusqlite::{Connection, params};
use synclane_core::storage::{Plan, Receipt};
use synclane_core::{OpId, OpStatus, Version};

use super::index::{Hasher, OPS};
use super::log::{encode_names, read_key, read_names, text};
use super::workspace::Workspace;
use crate::error::{DbResult, damaged};

/// The receipt of `op`, if it has `version`.
pub(super) fn at(
    db: &Connection,
    workspace: &Workspace,
    version: Version,
    op: &OpId,
) -> DbResult<Option<Receipt>> {
    let mut statement = db.prepare_cached(
        "SELECT table_name, key, status, lost_fields FROM receipts
         WHERE position = ?1 AND op_id = ?2
         UNION ALL
         SELECT table_name, key, 'applied', NULL FROM log
         WHERE position = ?1 AND op_id = ?2 AND is_receipt",
    )?;
    let mut rows = statement.query(params![workspace.position(version), op.as_str()])?;
    let Some(row) = rows.next()? else {
        return Ok(None);
    };
    let status = text(row, 2)?
        .parse()
        .map_err(|cause| damaged("status", cause))?;
    let mut receipt = Receipt::new(op.clone(), read_key(row, 0)?, status, version);
    receipt.lost_fields = read_names(row, 3)?.unwrap_or_default();
    Ok(Some(receipt))
}

/// Says for each change of `plan` whether it doubles as a receipt, and gives the
/// receipts for which none does.
pub(super) fn split(plan: &Plan) -> (Vec<bool>, Vec<&Receipt>) {
    let mut is_receipt = vec![false; plan.changes.len()];
    let mut separate = Vec::new();
    for receipt in &plan.receipts {
        let is_plain = receipt.status == OpStatus::Applied && receipt.lost_fields.is_empty();
        match (plan.changes).binary_search_by_key(&receipt.version, |change| change.version) {
            Ok(at) if is_plain && plan.changes[at].stamp.op_id == receipt.op_id => {
                is_receipt[at] = true;
            }
            _ => separate.push(receipt),
        }
    }
    (is_receipt, separate)
}

/// Stores receipts in rows of their own. They are in no tail, so they are indexed at once.
pub(super) fn insert(
    db: &Connection,
    workspace: &Workspace,
    hasher: Hasher,
    receipts: &[&Receipt],
) -> DbResult<()> {
    let mut entries = Vec::new();
    for receipt in receipts {
        let lost = &receipt.lost_fields;
        db.prepare_cached("INSERT INTO receipts VALUES (?, ?, ?, ?, ?, ?)")?
            .execute(params![
                workspace.position(receipt.version),
                receipt.op_id.as_str(),
                receipt.record.table,
                receipt.record.key,
                receipt.status.to_string(),
                (!lost.is_empty()).then(|| encode_names(lost)),
            ])?;
        entries.push((hasher.op(receipt.op_id.as_str()), receipt.version));
    }
    OPS.insert(db, workspace.id, entries)
}

/// If the change at `position` serves as a receipt, copies that receipt to a row of its own.
/// Compaction calls this before it removes the change.
pub(super) fn detach(db: &Connection, position: i64) -> DbResult<()> {
    db.prepare_cached(
        "INSERT INTO receipts
         SELECT position, op_id, table_name, key, 'applied', NULL FROM log
         WHERE position = ? AND is_receipt",
    )?
    .execute([position])?;
    Ok(())
}

/// Removes up to `limit` of the rows below `version`, and says how many went.
pub(super) fn expire(
    db: &Connection,
    workspace: &Workspace,
    version: Version,
    limit: u32,
) -> DbResult<usize> {
    let hasher = Hasher::load(db)?;
    let mut statement = db.prepare_cached(
        "DELETE FROM receipts WHERE (position, op_id) IN (
             SELECT position, op_id FROM receipts WHERE position >= ? AND position < ? LIMIT ?
         ) RETURNING op_id, position",
    )?;
    let mut rows =
        statement.query([workspace.start(), workspace.position(version), limit.into()])?;
    let mut entries = Vec::new();
    while let Some(row) = rows.next()? {
        entries.push((
            hasher.op(text(row, 0)?),
            super::workspace::version_at(row.get(1)?),
        ));
    }
    let count = entries.len();
    OPS.delete(db, workspace.id, entries)?;
    Ok(count)
}
