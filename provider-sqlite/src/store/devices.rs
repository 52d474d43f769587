//! How far each device has read, and whose it is.

use rusqlite::{Connection, OptionalExtension, params};
use synclane_core::{CursorReport, Result, Timestamp, UserId, Version, WorkspaceId};

use crate::fault::Fallible;

/// Notes a cursor. A refusal is the inner error: it wrote nothing, and need not
/// undo the commit that it shares.
pub(crate) fn report(
    db: &Connection,
    report: &CursorReport,
    now: Timestamp,
) -> Fallible<Result<()>> {
    let (workspace, device) = (report.scope.workspace.as_str(), report.device.as_str());
    let owner: Option<Option<String>> = db
        .prepare_cached("SELECT owner FROM devices WHERE workspace = ? AND device = ?")?
        .query_row([workspace, device], |row| row.get(0))
        .optional()?;
    let owner = owner.flatten().map(UserId::from);
    if let Err(refusal) = report.check_owner(owner.as_ref()) {
        return Ok(Err(refusal));
    }
    db.prepare_cached("REPLACE INTO devices VALUES (?, ?, ?, ?, ?)")?
        .execute(params![
            workspace,
            device,
            report.version.to_i64(),
            now.as_millis(),
            owner.as_ref().or(report.user.as_ref()).map(UserId::as_str),
        ])?;
    Ok(Ok(()))
}

/// Each device's cursor, with the time of its report.
pub(super) fn cursors(
    db: &Connection,
    workspace: &WorkspaceId,
) -> Fallible<Vec<(Version, Timestamp)>> {
    let mut statement =
        db.prepare_cached("SELECT cursor, seen_at FROM devices WHERE workspace = ?")?;
    let cursors = statement.query_map([workspace.as_str()], |row| {
        Ok((
            Version::from_i64(row.get(0)?),
            Timestamp::from_millis(row.get(1)?),
        ))
    })?;
    Ok(cursors.collect::<Result<_, _>>()?)
}
