//! `sync$realms`: the user's role in each realm.

use synclane_core::{AccessChange, RealmId, RecordKey, Result, Role, Version};

use super::db::Db;
use super::values::Json;

pub(crate) fn role(db: &Db, realm: &RealmId) -> Result<Option<Role>> {
    let sql = "SELECT role FROM sync$realms WHERE staged = 0 AND realm = ?";
    Ok(db.first(sql, &[realm])?.flatten())
}

/// The cursor when the server last spoke of a realm in which the user has a role; otherwise zero.
pub(crate) fn known_at(db: &Db, is_staged: bool, realm: &RealmId) -> Result<Version> {
    let sql =
        "SELECT known_at FROM sync$realms WHERE staged = ? AND realm = ? AND role IS NOT NULL";
    Ok(db.first(sql, &[&is_staged, realm])?.unwrap_or_default())
}

pub(crate) fn save(db: &Db, is_staged: bool, change: &AccessChange, cursor: Version) -> Result<()> {
    let sql = "INSERT INTO sync$realms VALUES (?1, ?2, ?3, ?4, ?5, NULL)
               ON CONFLICT DO UPDATE SET (role, since, known_at) = (?3, ?4, ?5)";
    db.run(
        sql,
        &[
            &is_staged,
            &change.realm,
            &change.role,
            &change.since,
            &cursor,
        ],
    )
}

pub(crate) fn remove(db: &Db, realm: &RealmId) -> Result<()> {
    db.run(
        "DELETE FROM sync$realms WHERE staged = 0 AND realm = ?",
        &[realm],
    )
}

/// Marks the roles of the realms that have arrived as announced, and returns those that were not.
pub(crate) fn announce(db: &Db) -> Result<Vec<(RealmId, Role)>> {
    let sql = "UPDATE sync$realms INDEXED BY sync$unannounced SET announced = role
               WHERE staged = 0 AND role IS NOT announced
                 AND realm NOT IN (SELECT realm FROM sync$backfills)
               RETURNING realm, role";
    db.all(sql, &[])
}

/// The record that starts `realm`.
pub(crate) fn root(db: &Db, realm: &RealmId, root_tables: &[String]) -> Result<Option<RecordKey>> {
    let sql = "SELECT tbl, key FROM sync$records
               WHERE realm = ? AND +tbl IN (SELECT value FROM json_each(?))";
    db.first(sql, &[realm, &Json(root_tables)])
}

pub(crate) fn clear_staged(db: &Db) -> Result<()> {
    db.run("DELETE FROM sync$realms WHERE staged = 1", &[])
}

/// The realms that the rescan shows the user to have lost after they last gained them.
pub(crate) fn revoked(db: &Db) -> Result<Vec<RealmId>> {
    let sql = "SELECT realm FROM sync$realms old JOIN sync$realms new USING (realm)
               WHERE old.staged = 0 AND new.staged = 1 AND new.role IS NULL AND new.since >= old.since";
    db.all(sql, &[])
}

/// Makes the roles that the rescan has found the current ones.
pub(crate) fn swap_in(db: &Db) -> Result<()> {
    db.run_script(
        "UPDATE sync$realms AS new SET announced = old.announced FROM sync$realms old
         WHERE new.staged = 1 AND old.staged = 0 AND old.realm = new.realm;

         DELETE FROM sync$realms WHERE staged = 0 OR role IS NULL;
         UPDATE sync$realms SET staged = 0;",
    )
}
