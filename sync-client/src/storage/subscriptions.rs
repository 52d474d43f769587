//! `sync$subscriptions`: the realms whose on-demand records the replica syncs.

use synclane_core::{RealmId, RecordKey, Result, Timestamp};

use super::db::Db;
use super::values::Json;
use crate::model::realms::RealmSubscription;

pub(crate) fn count(db: &Db) -> Result<u64> {
    Ok(db
        .first("SELECT count(*) FROM sync$subscriptions", &[])?
        .unwrap_or(0))
}

pub(crate) fn list(db: &Db) -> Result<Vec<RealmSubscription>> {
    let sql =
        "SELECT tbl, key, iif(kept, NULL, until), loaded FROM sync$subscriptions ORDER BY tbl, key";
    let subscription = |(RecordKey { table, key }, (until, loaded))| RealmSubscription {
        table,
        key,
        until,
        loaded,
    };
    Ok(db.all(sql, &[])?.into_iter().map(subscription).collect())
}

/// Whether the subscription to `root` is loaded. None if there is no such subscription.
pub(crate) fn is_loaded(db: &Db, root: &RecordKey) -> Result<Option<bool>> {
    let sql = "SELECT loaded FROM sync$subscriptions WHERE tbl = ? AND key = ?";
    db.first(sql, &[&root.table, &root.key])
}

pub(crate) fn any_loading(db: &Db) -> Result<bool> {
    db.exists("SELECT 1 FROM sync$subscriptions WHERE NOT loaded", &[])
}

/// The ids of the realms, as far as they are known.
pub(crate) fn realms(db: &Db) -> Result<Vec<RealmId>> {
    db.all(
        "SELECT realm FROM sync$subscriptions WHERE realm IS NOT NULL ORDER BY realm",
        &[],
    )
}

/// Adds a subscription, or makes it last longer.
pub(crate) fn extend(db: &Db, root: &RecordKey, is_kept: bool, until: Timestamp) -> Result<()> {
    let sql = "INSERT INTO sync$subscriptions VALUES (?1, ?2, ?3, ?4, NULL, false)
               ON CONFLICT DO UPDATE SET kept = kept OR ?3, until = max(until, ?4)";
    db.run(sql, &[&root.table, &root.key, &is_kept, &until])
}

/// Has a subscription end at `until`.
pub(crate) fn release(db: &Db, root: &RecordKey, until: Timestamp) -> Result<()> {
    let sql = "UPDATE sync$subscriptions SET (kept, until) = (false, ?) WHERE tbl = ? AND key = ?";
    db.run(sql, &[&until, &root.table, &root.key])
}

/// Removes the subscriptions that have ended by `now`, or only that to `root`. Returns their realms.
pub(crate) fn take_ended(
    db: &Db,
    root: Option<&RecordKey>,
    now: Timestamp,
) -> Result<Vec<Option<RealmId>>> {
    let sql = "DELETE FROM sync$subscriptions
               WHERE NOT kept AND until <= ? AND tbl = coalesce(?, tbl) AND key = coalesce(?, key)
               RETURNING realm";
    db.all(
        sql,
        &[
            &now,
            &root.map(|root| &root.table),
            &root.map(|root| &root.key),
        ],
    )
}

/// A subscription, the realm that it has, and the one that its record starts now.
pub(crate) type Outdated = (RecordKey, (Option<RealmId>, Option<RealmId>));

/// The subscriptions whose record has arrived, has left, or starts another realm than it did.
pub(crate) fn outdated(db: &Db, root_tables: &[String]) -> Result<Vec<Outdated>> {
    let sql = "SELECT s.tbl, s.key, s.realm, r.realm FROM sync$subscriptions s
               LEFT JOIN sync$records r
                 ON (r.tbl, r.key) = (s.tbl, s.key) AND NOT r.dead AND +r.tbl IN (SELECT value FROM json_each(?))
               WHERE s.realm IS NOT r.realm";
    db.all(sql, &[&Json(root_tables)])
}

pub(crate) fn set_realm(db: &Db, root: &RecordKey, realm: Option<&RealmId>) -> Result<()> {
    let sql =
        "UPDATE sync$subscriptions SET (realm, loaded) = (?, false) WHERE tbl = ? AND key = ?";
    db.run(sql, &[&realm, &root.table, &root.key])
}

/// The subscriptions that are not loaded, each with its realm.
pub(crate) fn loading(db: &Db) -> Result<Vec<(RecordKey, Option<RealmId>)>> {
    db.all(
        "SELECT tbl, key, realm FROM sync$subscriptions WHERE NOT loaded",
        &[],
    )
}

pub(crate) fn set_loaded(db: &Db, root: &RecordKey) -> Result<()> {
    let sql = "UPDATE sync$subscriptions SET loaded = true WHERE tbl = ? AND key = ?";
    db.run(sql, &[&root.table, &root.key])
}
