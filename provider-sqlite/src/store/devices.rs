//! How far each device has read, and whose it is.

use rusqlite::{Connection, OptionalExtension, params};
use synclane_core::{CursorReport, Limits, Result, Timestamp, UserId, Version, WorkspaceId};

use crate::error::DbResult;

/// Stores a device's cursor. A refusal is returned as the inner error. It has written nothing,
/// so it must not roll back the other writes that share this commit.
pub(crate) fn report(
    db: &Connection,
    report: &CursorReport,
    now: Timestamp,
) -> DbResult<Result<()>> {
    let (workspace, device) = (report.scope.workspace.as_str(), report.device.as_str());
    let owner: Option<Option<String>> = db
        .prepare_cached("SELECT owner FROM devices WHERE workspace = ? AND device = ?")?
        .query_row([workspace, device], |row| row.get(0))
        .optional()?;
    let owner = owner.flatten().map(UserId::from);
    if let Err(refusal) = report.check_owner(owner.as_ref()) {
        return Ok(Err(refusal));
    }
    let owner = owner.as_ref().or(report.user.as_ref()).map(UserId::as_str);
    db.prepare_cached("REPLACE INTO devices VALUES (?, ?, ?, ?, ?)")?
        .execute(params![
            workspace,
            device,
            report.version.to_i64(),
            now.as_millis(),
            owner,
        ])?;
    if let Some(owner) = owner {
        // The user keeps this device, and the others that were seen most recently.
        let others_kept = Limits::DEVICES_PER_USER as i64 - 1;
        db.prepare_cached(
            "DELETE FROM devices WHERE workspace = ?1 AND device IN (
                 SELECT device FROM devices WHERE workspace = ?1 AND owner = ?2 AND device <> ?3
                 ORDER BY seen_at DESC, device DESC LIMIT -1 OFFSET ?4
             )",
        )?
        .execute(params![workspace, owner, device, others_kept])?;
    }
    Ok(Ok(()))
}

/// Forgets all devices of `user`.
pub(super) fn remove_all(db: &Connection, workspace: &WorkspaceId, user: &UserId) -> DbResult<()> {
    db.prepare_cached("DELETE FROM devices WHERE workspace = ? AND owner = ?")?
        .execute([workspace.as_str(), user.as_str()])?;
    Ok(())
}

/// The cursor of each device that compaction may wait for, with the time of its report.
///
/// In a workspace that has members, that excludes the devices of other users. A report can
/// arrive just after its user was removed, and format 1 kept a removed member's devices.
pub(super) fn cursors(
    db: &Connection,
    workspace: &WorkspaceId,
) -> DbResult<Vec<(Version, Timestamp)>> {
    let mut statement = db.prepare_cached(
        "SELECT cursor, seen_at FROM devices
         WHERE workspace = ?1
           AND (owner IS NULL
                OR owner IN (SELECT user FROM members WHERE workspace = ?1)
                OR NOT EXISTS (SELECT 1 FROM members WHERE workspace = ?1))",
    )?;
    let cursors = statement.query_map([workspace.as_str()], |row| {
        Ok((
            Version::from_i64(row.get(0)?),
            Timestamp::from_millis(row.get(1)?),
        ))
    })?;
    Ok(cursors.collect::<Result<_, _>>()?)
}
