//! Who belongs to a workspace.

use rusqlite::{Connection, Row};
use synclane_core::{Member, Role, UserId, WorkspaceId};

use super::devices;
use super::log::text;
use crate::error::{DbResult, damaged};

pub(crate) fn role(
    db: &Connection,
    workspace: &WorkspaceId,
    user: &UserId,
) -> DbResult<Option<Role>> {
    let mut statement =
        db.prepare_cached("SELECT role FROM members WHERE workspace = ? AND user = ?")?;
    let mut rows = statement.query([workspace.as_str(), user.as_str()])?;
    rows.next()?.map(read_role).transpose()
}

pub(crate) fn set(
    db: &Connection,
    workspace: &WorkspaceId,
    user: &UserId,
    role: Role,
) -> DbResult<()> {
    db.prepare_cached("REPLACE INTO members VALUES (?, ?, ?)")?
        .execute([workspace.as_str(), user.as_str(), &role.to_string()])?;
    Ok(())
}

pub(crate) fn remove(db: &Connection, workspace: &WorkspaceId, user: &UserId) -> DbResult<bool> {
    devices::remove_all(db, workspace, user)?;
    let mut statement =
        db.prepare_cached("DELETE FROM members WHERE workspace = ? AND user = ?")?;
    Ok(statement.execute([workspace.as_str(), user.as_str()])? > 0)
}

pub(crate) fn list(db: &Connection, workspace: &WorkspaceId) -> DbResult<Vec<Member>> {
    let mut statement =
        db.prepare_cached("SELECT role, user FROM members WHERE workspace = ? ORDER BY user")?;
    let members = statement.query_and_then([workspace.as_str()], |row| {
        Ok(Member::new(text(row, 1)?, read_role(row)?))
    })?;
    members.collect()
}

fn read_role(row: &Row<'_>) -> DbResult<Role> {
    text(row, 0)?
        .parse()
        .map_err(|cause| damaged("role", cause))
}
