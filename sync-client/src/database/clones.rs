//! Notices that another copy of this file writes under the same device id.
//!
//! That happens when a phone is restored from a backup, or a file is copied. The server
//! never contests two writes of one device, so the copy's old edits would silently
//! replace newer ones. The replica that notices carries on under a new id.

use std::collections::HashSet;

use synclane_core::{Change, ChangeKind, ConflictPolicy, Result, Stamp};

use super::overlay;
use super::writer::Writer;
use crate::rules::bases::Rebase;
use crate::storage::{outbox, records};

/// Looks at `changes`, which have this replica's device id but match no open entry.
pub(super) fn notice(w: &mut Writer, changes: &[&Change]) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let (ids, readings): (Vec<_>, Vec<_>) = changes
        .iter()
        .map(|change| (&change.stamp.op_id, &change.stamp.hlc))
        .unzip();
    let (ids, readings): (HashSet<_>, HashSet<_>) = outbox::find_stamps(&w.db, &ids, &readings)?
        .into_iter()
        .unzip();
    let mut is_shared = false;
    for change in changes {
        let stamp = &change.stamp;
        // The tombstones of a cascade have ids of their own, and the delete's clock reading.
        // At the highest clock, the server raises that reading too.
        let is_cascade = change.kind == ChangeKind::Delete
            && (readings.contains(&stamp.hlc) || stamp.clock == Stamp::MAX_CLOCK);
        // The server tells another user's writes apart, whatever device id they bear.
        let users = change.user.as_ref().zip(w.progress().user.as_ref());
        if !ids.contains(&stamp.op_id)
            && !is_cascade
            && users.is_none_or(|(theirs, ours)| theirs == ours)
        {
            is_shared |= stamp.device == w.progress().device;
            yield_to(w, change)?;
        }
    }
    if is_shared {
        tracing::warn!("this replica was restored or copied, and takes a new device id");
        w.take_new_device_id();
        overlay::rebase(w, outbox::open_records(&w.db)?, Rebase::Forward)?;
    }
    Ok(())
}

/// An edit that is older than the copy's write was most likely in the copy's outbox too,
/// and the user has moved on from it. It must not win by its policy alone.
fn yield_to(w: &mut Writer, change: &Change) -> Result<()> {
    let record = records::by_key(&w.db, &change.record_key())?;
    for mut entry in outbox::of_record(&w.db, record.id)? {
        if entry.write.policy == Some(ConflictPolicy::ClientWins)
            && entry.write.revision.hlc < change.stamp.hlc
        {
            entry.write.policy = Some(ConflictPolicy::Lww);
            outbox::save(&w.db, &entry)?;
            w.stale.insert(record.id);
        }
    }
    Ok(())
}
