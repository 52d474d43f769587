//! The index of grants.

use rusqlite::{Connection, Row, params};
use synclane_core::storage::{Access, AccessWanted};
use synclane_core::{UserId, Version};

use super::log::text;
use super::workspace::Workspace;
use crate::error::DbResult;

/// The user that stands for every member.
const MEMBERS: &str = "";

/// A query whose rows [`read`] reads. Its first parameter is the workspace.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT realm, user, viewer, editor, owner, since, version FROM access
             WHERE workspace = ? AND ",
            $rest
        )
    };
}

fn read(row: &Row<'_>) -> DbResult<Access> {
    let user = Some(text(row, 1)?).filter(|user| *user != MEMBERS);
    let mut entry = Access::new(text(row, 0)?.into(), user.map(UserId::from));
    entry.grants = [row.get(2)?, row.get(3)?, row.get(4)?];
    entry.since = Version::from_i64(row.get(5)?);
    entry.version = Version::from_i64(row.get(6)?);
    Ok(entry)
}

pub(super) fn load(
    db: &Connection,
    workspace: &Workspace,
    wanted: &AccessWanted,
) -> DbResult<Vec<Access>> {
    let mut found = Vec::new();
    for realm in &wanted.realms {
        let Some(users) = &wanted.users else {
            let mut all = db.prepare_cached(select!("realm = ?"))?;
            let entries = all.query_and_then(params![workspace.id, realm.as_str()], read)?;
            found.extend(entries.collect::<DbResult<Vec<_>>>()?);
            continue;
        };
        let mut one = db.prepare_cached(select!("realm = ? AND user = ?"))?;
        for user in users.iter().map(UserId::as_str).chain([MEMBERS]) {
            let mut rows = one.query(params![workspace.id, realm.as_str(), user])?;
            found.extend(rows.next()?.map(read).transpose()?);
        }
    }
    Ok(found)
}

/// The first `limit` entries for `user` or for every member that changed in a span of versions.
pub(super) fn of_user(
    db: &Connection,
    workspace: &Workspace,
    user: &UserId,
    (after, until): (Version, Version),
    limit: usize,
) -> DbResult<Vec<Access>> {
    let mut statement = db.prepare_cached(select!(
        "user = ? AND version > ? AND version <= ? ORDER BY version"
    ))?;
    let mut found = Vec::new();
    for user in [user.as_str(), MEMBERS] {
        let span = params![workspace.id, user, after.to_i64(), until.to_i64()];
        for entry in statement.query_and_then(span, read)?.take(limit) {
            found.push(entry?);
        }
    }
    found.sort_by_key(|entry| entry.version);
    found.truncate(limit);
    Ok(found)
}

pub(super) fn store(db: &Connection, workspace: &Workspace, entries: &[Access]) -> DbResult<()> {
    for entry in entries {
        let [viewer, editor, owner] = entry.grants;
        db.prepare_cached("REPLACE INTO access VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                workspace.id,
                entry.realm.as_str(),
                entry.user.as_ref().map_or(MEMBERS, UserId::as_str),
                viewer,
                editor,
                owner,
                entry.since.to_i64(),
                entry.version.to_i64(),
            ])?;
    }
    Ok(())
}

/// Removes up to `limit` entries that lost their role at or below the horizon, and counts them.
pub(super) fn expire(db: &Connection, workspace: &Workspace, limit: u32) -> DbResult<usize> {
    let mut statement = db.prepare_cached(
        "DELETE FROM access WHERE workspace = ?1 AND (realm, user) IN (
             SELECT realm, user FROM access INDEXED BY lost_access
             WHERE workspace = ?1 AND version <= ?2 AND viewer + editor + owner = 0 LIMIT ?3
         )",
    )?;
    Ok(statement.execute([workspace.id, workspace.horizon.to_i64(), limit.into()])?)
}
