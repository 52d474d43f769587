//! Compares a replica with its provider.

use std::sync::Arc;

use rusqlite::{Connection, OpenFlags};
use serde::Serialize;
use synclane_core::{
    Capability, Error, ErrorKind, Payload, PullRequest, Result, SyncProvider, Version,
};

use crate::records::scan;
use crate::store::meta::{Progress, Stored};
use crate::store::{Db, Store, file, payload_at};

/// How many differences are named.
const NAMED: usize = 1000;

/// How the confirmed records of a replica compare with its provider's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Verification {
    /// How many records are the same on both sides.
    pub matching: u64,
    /// How many differ only because one side has changed since the other was read.
    /// A sync brings those.
    pub behind: u64,
    /// How many differ although they should not.
    pub differing: u64,
    /// The first thousand of those, by table and key.
    pub differences: Vec<Difference>,
    /// Whether the server has been restored from a backup since the last sync.
    pub restored: bool,
}

impl Verification {
    /// Whether nothing differs that should not.
    pub fn is_sound(&self) -> bool {
        self.differing == 0
    }
}

/// A record on which a replica and its provider disagree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// The record's table.
    pub table: String,
    /// The record's key.
    pub key: String,
    /// What the replica takes to be confirmed; none for no record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<Payload>,
    /// What the provider has; none for no record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote: Option<Payload>,
}

/// What a scan of the provider ended on.
#[derive(Clone, Copy)]
struct Remote {
    head: Version,
    horizon: Version,
    restored: bool,
}

pub(crate) async fn compare(
    store: &Arc<Store>,
    provider: &dyn SyncProvider,
) -> Result<Verification> {
    let (info, progress) = (provider.info().await?, store.progress().await?);
    let mut request = PullRequest::new(progress.scope(), Version::ZERO)
        .with_limit(info.limits.page_changes)
        .with_latest_only(info.has(Capability::Retention));
    request.tables = progress.filter.tables.map(Vec::from_iter);

    let mut probe = request
        .clone()
        .with_limit(1)
        .with_checkpoint(progress.position.checkpoint);
    probe.cursor = progress.position.cursor;
    let restored = match provider.pull(probe).await {
        Err(error) if error.kind() == ErrorKind::HistoryDiverged => true,
        result => result.map(|_| false)?,
    };

    // The provider's records go into a temporary table of a connection of their own,
    // so that neither memory nor the replica has to hold them.
    let config = Arc::clone(&store.config);
    let opening = store.blocking(move || {
        let conn = file::connect(&config, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        conn.execute_batch(
            "CREATE TEMP TABLE remote AS SELECT * FROM sync$staging WHERE false;
             CREATE UNIQUE INDEX temp.remote_by_key ON remote (tbl, key);
             CREATE INDEX temp.remote_tombstones ON remote (version) WHERE payload IS NULL;",
        )?;
        Ok(conn)
    });
    let mut conn = opening.await?;
    let mut began_at = None;
    loop {
        let page = provider.pull(request.clone()).await?;
        let (horizon, has_more) = (page.horizon.unwrap_or_default(), page.has_more);
        if horizon
            > request
                .cursor
                .max(*began_at.get_or_insert(page.head.unwrap_or(horizon)))
        {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "the server compacted its log meanwhile; verify again",
            ));
        }
        if has_more && page.next_cursor <= request.cursor {
            return Err(Error::new(
                ErrorKind::Protocol,
                "a page has more, but its cursor did not move",
            ));
        }
        request.advance(&page);
        let gathering = store.blocking(move || {
            let step = conn.unchecked_transaction()?;
            scan::gather(&conn, "temp.remote", &page)?;
            step.commit()?;
            Ok(conn)
        });
        conn = gathering.await?;
        if !has_more {
            let remote = Remote {
                head: request.cursor,
                horizon,
                restored,
            };
            return store.blocking(move || judge(&conn, remote)).await;
        }
    }
}

fn judge(conn: &Connection, remote: Remote) -> Db<Verification> {
    let _snapshot = conn.unchecked_transaction()?;
    let progress = Progress::load(conn)?;
    // A replica that is due to scan cannot be expected to match yet.
    let is_due = progress.scan.is_some() || progress.position.cursor < remote.horizon;
    let mut statement = conn.prepare(
        "SELECT l.tbl, l.key, l.version, r.version, iif(l.overlaid, l.base, l.payload), r.payload
         FROM sync$records l LEFT JOIN temp.remote r USING (tbl, key)
         UNION ALL
         SELECT tbl, key, 0, version, NULL, payload FROM temp.remote r
         WHERE NOT EXISTS (SELECT 1 FROM sync$records l WHERE l.tbl = r.tbl AND l.key = r.key)
         ORDER BY 1, 2",
    )?;
    let mut result = Verification {
        restored: remote.restored,
        ..Verification::default()
    };
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        let (local, theirs) = (payload_at(row, 4)?, payload_at(row, 5)?);
        let is_same = match (&local, &theirs) {
            (Some(local), Some(theirs)) => local.same_value(theirs),
            (local, theirs) => local == theirs,
        };
        let is_newer_here = Version::from_i64(row.get(2)?) > remote.head;
        let is_newer_there =
            row.get::<_, Option<i64>>(3)?.map(Version::from_i64) > Some(progress.position.cursor);
        if is_same {
            result.matching += u64::from(local.is_some());
        } else if !remote.restored && (is_due || is_newer_here || is_newer_there) {
            result.behind += 1;
        } else {
            result.differing += 1;
            if result.differences.len() < NAMED {
                result.differences.push(Difference {
                    table: row.get(0)?,
                    key: row.get(1)?,
                    local,
                    remote: theirs,
                });
            }
        }
    }
    Ok(result)
}
