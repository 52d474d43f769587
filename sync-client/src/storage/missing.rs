//! `sync$missing`: records as this device last had them, before the server lost them.

use std::collections::BTreeMap;

use synclane_core::{Payload, ProjectId, RecordKey, Result, Timestamp};

use super::db::{Db, sql};
use super::records::IN_FILTER;
use super::values::Json;
use crate::model::filter::Filter;
use crate::model::missing::MissingRecord;
use crate::rules::write::Revision;

pub(crate) struct Kept {
    /// The id of the entry that puts it back, which is negative so that it goes first.
    /// The record's edits wait for that entry even before it exists.
    pub(crate) entry: i64,
    pub(crate) revision: Revision,
    pub(crate) project: Option<ProjectId>,
    pub(crate) payload: Payload,
}

pub(crate) fn find(db: &Db, key: &RecordKey) -> Result<Option<Kept>> {
    let sql = "SELECT -id, clock, hlc, op_id, project, payload FROM sync$missing WHERE tbl = ? AND key = ?";
    let kept = |((entry, revision), (project, payload))| Kept {
        entry,
        revision,
        project,
        payload,
    };
    Ok(db.first(sql, &[&key.table, &key.key])?.map(kept))
}

pub(crate) fn remove(db: &Db, kept: &Kept) -> Result<()> {
    db.run("DELETE FROM sync$missing WHERE id = -?", &[&kept.entry])
}

/// Keeps the confirmed records that the staged state lacks or has an older version of, or with
/// `keeps_all` any other version. Records of tables with a lower rank in `depths` will be put
/// back first. Returns how many records are kept in all.
pub(crate) fn keep(
    db: &Db,
    filter: &Filter,
    keeps_all: bool,
    depths: &BTreeMap<&str, usize>,
    now: Timestamp,
) -> Result<u64> {
    let sql = sql!("INSERT INTO sync$missing (tbl, key, found_at, clock, hlc, op_id, project, payload, realm)
                    SELECT r.tbl, r.key, ?3, r.clock, r.hlc, r.op_id, r.project, iif(r.overlaid, r.base, r.payload), r.realm
                    FROM sync$records r LEFT JOIN sync$staging s USING (tbl, key)
                    WHERE r.version > 0 AND NOT r.dead AND {IN_FILTER}
                      AND s.payload IS NOT iif(r.overlaid, r.base, r.payload)
                      AND (?4 OR s.version IS NULL OR (s.clock, s.hlc, s.op_id) < (r.clock, r.hlc, r.op_id))
                    ORDER BY ?5 ->> r.tbl DESC, r.version DESC
                    ON CONFLICT (tbl, key) DO UPDATE
                    SET (found_at, clock, hlc, op_id, payload, realm) =
                        (excluded.found_at, excluded.clock, excluded.hlc, excluded.op_id, excluded.payload, excluded.realm)
                    WHERE (excluded.clock, excluded.hlc) > (clock, hlc)");
    db.run(
        sql,
        &[
            &filter.tables.as_ref().map(Json),
            &filter.project,
            &now,
            &keeps_all,
            &Json(depths),
        ],
    )?;
    Ok(db
        .first("SELECT count(*) FROM sync$missing", &[])?
        .unwrap_or(0))
}

/// The kept records that the replica also has a row for.
pub(crate) fn with_rows(db: &Db) -> Result<Vec<RecordKey>> {
    db.all(
        "SELECT tbl, key FROM sync$missing JOIN sync$records USING (tbl, key)",
        &[],
    )
}

/// The kept records that are next to be put back.
pub(crate) fn next_keys(db: &Db) -> Result<Vec<RecordKey>> {
    db.all(
        "SELECT tbl, key FROM sync$missing ORDER BY id DESC LIMIT 2000",
        &[],
    )
}

pub(crate) fn list(db: &Db, skip: usize, limit: usize) -> Result<Vec<MissingRecord>> {
    let sql = "SELECT tbl, key, found_at, m.payload, iif(r.overlaid, r.base, r.payload)
               FROM sync$missing m LEFT JOIN sync$records r USING (tbl, key)
               ORDER BY tbl, key LIMIT ? OFFSET ?";
    let record = |((RecordKey { table, key }, found_at), (payload, theirs))| MissingRecord {
        table,
        key,
        payload,
        theirs,
        found_at,
    };
    Ok(db
        .all(sql, &[&(limit as u64), &(skip as u64)])?
        .into_iter()
        .map(record)
        .collect())
}
