//! The records: what the server has confirmed, and what the application sees.
//!
//! The second is always the first with the outbox laid over it. [`overlay`] keeps
//! that true; [`pages`] and [`scan`] change what is confirmed.

pub(crate) mod indexes;
pub(crate) mod missing;
pub(crate) mod overlay;
pub(crate) mod pages;
pub(crate) mod scan;

use rusqlite::{Connection, params};
use synclane_core::{Change, Hlc, OpId, Payload, ProjectId, RecordKey, Stamp, Version};

use crate::store::{Db, column, execute, payload_at, select};

/// One row of `sync$records`.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    /// Zero until the row is saved.
    pub(crate) id: i64,
    pub(crate) key: RecordKey,
    /// Whether an open entry or a pending cascade concerns the record.
    pub(crate) overlaid: bool,
    pub(crate) creator: Option<i64>,
    pub(crate) confirmed: Confirmed,
    pub(crate) project: Option<ProjectId>,
    pub(crate) visible: Option<Payload>,
    /// The newest entry of the outbox when sync last put the record under another parent.
    pub(crate) moved_after: Option<i64>,
}

/// What the server is known to have for a key.
#[derive(Clone, Debug)]
pub(crate) struct Confirmed {
    /// Zero if nothing.
    pub(crate) version: Version,
    pub(crate) clock: u64,
    pub(crate) hlc: Hlc,
    pub(crate) op_id: OpId,
    pub(crate) payload: Option<Payload>,
}

impl Confirmed {
    pub(crate) fn nothing() -> Self {
        Self {
            version: Version::ZERO,
            clock: 0,
            hlc: "".into(),
            op_id: "".into(),
            payload: None,
        }
    }

    pub(crate) fn of(change: &Change) -> Self {
        Self {
            version: change.version,
            clock: change.stamp.clock,
            hlc: change.stamp.hlc.clone(),
            op_id: change.stamp.op_id.clone(),
            payload: change.live_payload().cloned(),
        }
    }

    /// This state as a change of `key`. The replica does not keep which device made it.
    pub(crate) fn to_change(&self, key: &RecordKey) -> Change {
        let stamp = Stamp::new("", &self.op_id, &self.hlc, self.clock);
        Change::new(self.version, key.clone(), self.payload.clone(), stamp)
    }

    pub(crate) fn is_tombstone(&self) -> bool {
        !self.version.is_zero() && self.payload.is_none()
    }

    /// The version of the live record; zero if there is none.
    pub(crate) fn live_version(&self) -> Version {
        self.payload
            .as_ref()
            .map_or(Version::ZERO, |_| self.version)
    }

    /// The stamp, as a value that sorts as stamps do.
    pub(crate) fn rank(&self) -> (u64, &Hlc, &OpId) {
        (self.clock, &self.hlc, &self.op_id)
    }
}

macro_rules! select_rows {
    ($filter:literal) => {
        concat!(
            "SELECT id, tbl, key, overlaid, creator, version, clock, hlc, op_id, project, payload, base,
                    moved_after
             FROM sync$records WHERE ",
            $filter
        )
    };
}

impl Row {
    /// The row of `key`, or a blank one that is not saved yet.
    pub(crate) fn of(conn: &Connection, key: RecordKey) -> Db<Self> {
        let sql = select_rows!("tbl = ? AND key = ?");
        let found = select(conn, sql, [&key.table, &key.key], Self::read)?.pop();
        Ok(found.unwrap_or_else(|| Self {
            id: 0,
            key,
            overlaid: false,
            creator: None,
            confirmed: Confirmed::nothing(),
            project: None,
            visible: None,
            moved_after: None,
        }))
    }

    pub(crate) fn by_id(conn: &Connection, id: i64) -> Db<Option<Self>> {
        Ok(select(conn, select_rows!("id = ?"), [id], Self::read)?.pop())
    }

    fn read(row: &rusqlite::Row<'_>) -> Db<Self> {
        let (overlaid, visible) = (row.get(3)?, payload_at(row, 10)?);
        Ok(Self {
            id: row.get(0)?,
            key: RecordKey::new(row.get::<_, String>(1)?, row.get::<_, String>(2)?),
            overlaid,
            creator: row.get(4)?,
            confirmed: Confirmed {
                version: Version::from_i64(row.get(5)?),
                clock: row.get::<_, i64>(6)?.unsigned_abs(),
                hlc: row.get::<_, String>(7)?.into(),
                op_id: row.get::<_, String>(8)?.into(),
                payload: if overlaid {
                    payload_at(row, 11)?
                } else {
                    visible.clone()
                },
            },
            project: row.get::<_, Option<String>>(9)?.map(Into::into),
            visible,
            moved_after: row.get(12)?,
        })
    }

    pub(crate) fn save(&mut self, conn: &Connection) -> Db<()> {
        let confirmed = &self.confirmed;
        let base = confirmed.payload.as_ref().filter(|_| self.overlaid);
        let values = params![
            self.overlaid,
            self.creator,
            confirmed.version.to_i64(),
            confirmed.is_tombstone(),
            sql_clock(confirmed.clock),
            confirmed.hlc.as_str(),
            confirmed.op_id.as_str(),
            self.project.as_ref().map(ProjectId::as_str),
            self.visible.as_ref().map(Payload::as_str),
            base.map(Payload::as_str),
            self.key.table,
            self.key.key,
            (self.id != 0).then_some(self.id),
            self.moved_after,
        ];
        if self.id != 0 {
            let sql = "UPDATE sync$records
                       SET (overlaid, creator, version, dead, clock, hlc, op_id, project, payload, base, moved_after)
                         = (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?14)
                       WHERE id = ?13";
            return execute(conn, sql, values).map(drop);
        }
        let sql = "INSERT INTO sync$records
                     (overlaid, creator, version, dead, clock, hlc, op_id, project, payload, base, tbl, key, id, moved_after)
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        execute(conn, sql, values)?;
        self.id = conn.last_insert_rowid();
        Ok(())
    }
}

pub(crate) fn sql_clock(clock: u64) -> i64 {
    i64::try_from(clock).unwrap_or(i64::MAX)
}

/// The record that the application sees.
pub(crate) fn get(conn: &Connection, table: &str, key: &str) -> Db<Option<Payload>> {
    let sql = "SELECT payload FROM sync$records WHERE tbl = ? AND key = ?";
    Ok(select(conn, sql, [table, key], |row| payload_at(row, 0))?
        .pop()
        .flatten())
}

/// The records that the application sees after the key `after`, in key order.
pub(crate) fn list(
    conn: &Connection,
    table: &str,
    after: &str,
    limit: usize,
) -> Db<Vec<(String, Payload)>> {
    let sql = "SELECT key, payload FROM sync$records
               WHERE tbl = ? AND key > ? AND payload IS NOT NULL
               ORDER BY key LIMIT ?";
    let limit = i64::try_from(limit).unwrap_or(i64::MAX);
    let rows = select(conn, sql, params![table, after, limit], |row| {
        Ok((row.get(0)?, payload_at(row, 1)?))
    })?;
    Ok(rows
        .into_iter()
        .filter_map(|(key, payload)| Some((key, payload?)))
        .collect())
}

/// The tables that have rows, in order. Hops from name to name, whatever their sizes.
pub(crate) fn tables(conn: &Connection) -> Db<Vec<String>> {
    let sql = "WITH RECURSIVE names (name) AS (
                   SELECT min(tbl) FROM sync$records
                   UNION ALL
                   SELECT (SELECT min(tbl) FROM sync$records WHERE tbl > name)
                   FROM names WHERE name IS NOT NULL
               )
               SELECT name FROM names WHERE name IS NOT NULL";
    column(conn, sql, [])
}
