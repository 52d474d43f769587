//! `sync$receipts`: the answers to writes that a binding's client may send again.

use std::time::Duration;

use synclane_core::{Result, Timestamp};

use super::db::Db;
use crate::model::mutation::Request;

/// How long the last answers of a client are kept. A client never says that it has gone.
const KEPT: Duration = Duration::from_secs(30 * 24 * 60 * 60);

pub(crate) fn find(db: &Db, request: &Request) -> Result<Option<String>> {
    let sql = "SELECT answer FROM sync$receipts WHERE client = ? AND sequence = ?";
    db.first(sql, &[&request.client, &request.sequence])
}

/// Stores an answer, and drops those that nobody waits for.
pub(crate) fn add(db: &Db, request: &Request, answer: &str, now: Timestamp) -> Result<()> {
    let sql = "DELETE FROM sync$receipts WHERE client = ? AND sequence < ?";
    let dropped = db.execute(sql, &[&request.client, &request.oldest])?;
    // This reads the whole table, so only the first write of a client does it.
    if dropped == 0 && request.sequence == request.oldest {
        db.run(
            "DELETE FROM sync$receipts WHERE created_at < ?",
            &[&now.minus(KEPT)],
        )?;
    }
    db.run(
        "INSERT INTO sync$receipts VALUES (?, ?, ?, ?)",
        &[&request.client, &request.sequence, &now, &answer],
    )
}
