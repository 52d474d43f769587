//! Stores how far each device has read, so that compaction can wait for it.

use sqlx::postgres::PgRow;
use synclane_core::{CursorReport, Limits, Result, Timestamp, UserId, Version};

use crate::backend::Backend;
use crate::rows::{get, maybe_text, only, version};
use crate::sql::Script;

/// Stores a device's cursor. If its user then has too many devices in the workspace, those
/// that were seen least recently are forgotten.
pub(crate) async fn report(backend: &Backend, report: &CursorReport) -> Result<()> {
    Limits::check_report(report)?;
    let schema = &backend.schema;
    let (workspace, device) = (report.scope.workspace.as_str(), report.device.as_str());
    let user = report.user.as_ref().map(UserId::as_str);
    let script = lock_user(workspace, user)
        .then(
            &format!(
                "INSERT INTO {schema}.devices AS old (workspace, device, version, seen_at, owner)
                 VALUES (?, ?, ?, ?, ?)
                 ON CONFLICT (workspace, device) DO UPDATE
                 SET version = excluded.version,
                     seen_at = excluded.seen_at,
                     owner = coalesce(old.owner, excluded.owner)
                 WHERE (old.owner = excluded.owner) IS NOT FALSE"
            ),
            &[
                &workspace,
                &device,
                &report.version,
                &backend.clock.now().as_millis(),
                &user,
            ],
        )
        .then(
            &format!("SELECT owner FROM {schema}.devices WHERE workspace = ? AND device = ?"),
            &[&workspace, &device],
        )
        .then(
            &format!(
                "DELETE FROM {schema}.devices WHERE workspace = ? AND device IN (
                     SELECT device FROM {schema}.devices WHERE workspace = ? AND owner = ?
                     ORDER BY device = ? DESC, seen_at DESC, device DESC
                     OFFSET ?)"
            ),
            &[
                &workspace,
                &workspace,
                &user,
                &device,
                &Limits::DEVICES_PER_USER,
            ],
        );
    let [_, _, _, stored, _] = backend.run(script).await?;
    let owner = maybe_text(only(&stored)?, 0)?.map(UserId::from);
    report.check_owner(owner.as_ref())
}

/// Starts a script, of three statements so far, that forgets all devices of a user.
pub(crate) fn remove_all(backend: &Backend, workspace: &str, user: &str) -> Script {
    let schema = &backend.schema;
    lock_user(workspace, Some(user)).then(
        &format!("DELETE FROM {schema}.devices WHERE workspace = ? AND owner = ?"),
        &[&workspace, &user],
    )
}

/// Adds a statement that reads the cursors of the devices that compaction may wait for.
///
/// In a workspace that has members, that excludes the devices of other users. A report can
/// arrive just after its user was removed, and format 1 kept the devices of removed members.
pub(crate) fn read_cursors(script: Script, backend: &Backend, workspace: &str) -> Script {
    let schema = &backend.schema;
    script.then(
        &format!(
            "SELECT version, seen_at FROM {schema}.devices d
             WHERE workspace = ?
               AND (owner IS NULL
                    OR EXISTS (SELECT FROM {schema}.members
                               WHERE workspace = d.workspace AND user_id = d.owner)
                    OR NOT EXISTS (SELECT FROM {schema}.members WHERE workspace = d.workspace))"
        ),
        &[&workspace],
    )
}

/// Decodes a row of [`read_cursors`]: a device's cursor and the time of its report.
pub(crate) fn cursor(row: &PgRow) -> Result<(Version, Timestamp)> {
    Ok((version(row, 0)?, Timestamp::from_millis(get(row, 1)?)))
}

/// Starts a script with two statements that serialize the changes to one user's devices.
/// Concurrent reports could otherwise exceed the cap, or deadlock by deleting each other's
/// rows. With no user, nothing is locked.
fn lock_user(workspace: &str, user: Option<&str>) -> Script {
    Script::new()
        .then("SET TRANSACTION ISOLATION LEVEL READ COMMITTED", &[])
        .then(
            "SELECT pg_advisory_xact_lock(hashtext('synclane devices'), hashtext(? || ' ' || ?))",
            &[&workspace, &user],
        )
}
