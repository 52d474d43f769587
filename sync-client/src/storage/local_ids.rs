//! `sync$ids`: local ids, the calls that create them, and the ids that the API assigned.

use synclane_core::{Payload, Result};

use super::db::{Db, sql};
use super::outbox_row::CONFIRMED;

/// The call that creates `local`, and the JSON of the server's id once there is one.
pub(crate) fn find(db: &Db, local: &str) -> Result<Option<(i64, Option<Payload>)>> {
    db.first(
        "SELECT entry, remote FROM sync$ids WHERE local = ?",
        &[&local],
    )
}

/// Notes that `call` creates `local`, and says whether it may. A call that was given up
/// leaves its id to the next, such as a corrected one.
pub(crate) fn claim(db: &Db, local: &str, call: i64) -> Result<bool> {
    let sql = sql!("INSERT INTO sync$ids VALUES (?1, ?2, NULL)
                    ON CONFLICT DO UPDATE SET entry = ?2
                    WHERE remote IS NULL
                      AND NOT EXISTS (SELECT 1 FROM sync$outbox WHERE id = entry AND state < {CONFIRMED})");
    Ok(db.execute(sql, &[&local, &call])? > 0)
}

pub(crate) fn assign(db: &Db, local: &str, remote: &str) -> Result<()> {
    db.run(
        "UPDATE sync$ids SET remote = ? WHERE local = ?",
        &[&remote, &local],
    )
}
