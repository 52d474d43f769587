//! Notices that another copy of this file writes under the same device id.
//!
//! That happens when a phone is restored from a backup, or a file is copied. The server
//! never contests two writes of one device, so the copy's old edits would silently
//! replace newer ones. The replica that notices carries on under a new id.

use std::collections::HashSet;

use synclane_core::{Change, ChangeKind, ConflictPolicy};

use super::{Item, recover};
use crate::records::Row;
use crate::store::{Db, Writer, select};

/// Looks at `changes`, which have this replica's device id but match no open entry.
pub(crate) fn notice(w: &mut Writer, changes: &[&Change]) -> Db<()> {
    let mut is_shared = false;
    for change in not_written_here(w, changes)? {
        // The server tells another user's writes apart, whatever device id they bear.
        let users = change.user.as_ref().zip(w.progress().user.as_ref());
        if users.is_none_or(|(theirs, ours)| theirs == ours) {
            is_shared |= change.stamp.device == w.progress().device;
            yield_to(w, change)?;
        }
    }
    if is_shared {
        tracing::warn!("this replica was restored or copied, and takes a new device id");
        w.rename_device();
        recover::advance_bases(w, None)?;
    }
    Ok(())
}

fn not_written_here<'a>(w: &Writer, changes: &[&'a Change]) -> Db<Vec<&'a Change>> {
    if changes.is_empty() {
        return Ok(Vec::new());
    }
    let ids = Vec::from_iter(changes.iter().map(|change| &change.stamp.op_id));
    let readings = Vec::from_iter(changes.iter().map(|change| &change.stamp.hlc));
    // The tombstones of a cascade have ids of their own, and the delete's clock reading.
    let sql = "SELECT op_id, hlc FROM sync$outbox
               WHERE op_id IN (SELECT value FROM json_each(?))
                  OR kind = 'delete' AND hlc IN (SELECT value FROM json_each(?))";
    let values = [
        serde_json::to_string(&ids)?,
        serde_json::to_string(&readings)?,
    ];
    let entries = select(&w.conn, sql, values, |row| Ok((row.get(0)?, row.get(1)?)))?;
    let (ids, readings): (HashSet<String>, HashSet<String>) = entries.into_iter().unzip();
    let is_known = |change: &Change| {
        ids.contains(change.stamp.op_id.as_str())
            || (change.kind == ChangeKind::Delete && readings.contains(change.stamp.hlc.as_str()))
    };
    Ok(changes
        .iter()
        .copied()
        .filter(|change| !is_known(change))
        .collect())
}

/// An edit that is older than the copy's write was most likely in the copy's outbox too,
/// and the user has moved on from it. It must not win by its policy alone.
fn yield_to(w: &mut Writer, change: &Change) -> Db<()> {
    let row = Row::of(&w.conn, change.record_key())?;
    for mut item in Item::on_record(&w.conn, row.id)? {
        if item.policy == Some(ConflictPolicy::ClientWins) && item.hlc < change.stamp.hlc {
            item.policy = Some(ConflictPolicy::Lww);
            item.rewrite(&w.conn)?;
            w.stale.insert(row.id);
        }
    }
    Ok(())
}
