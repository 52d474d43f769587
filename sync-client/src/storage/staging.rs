//! `sync$staging` and its temporary likes: the server's records, gathered beside the replica's.

use synclane_core::{Page, Payload, RecordKey, Result, Schema, Version};

use super::db::Db;
use super::{indexes, records};

/// A table in which a scan gathers the server's records.
#[derive(Clone)]
pub(crate) struct Staging(String);

/// A key's version and payload on the device, and on the server.
pub(crate) type Sides = (
    RecordKey,
    ((Version, Option<Payload>), (Version, Option<Payload>)),
);

impl Staging {
    /// The one that a rescan swaps in.
    pub(crate) fn for_rescan() -> Self {
        Self("sync$staging".into())
    }

    /// A new one that only this connection sees.
    pub(crate) fn temporary(db: &Db, random: u128) -> Result<Self> {
        let name = format!("sync$remote_{random:x}");
        db.run_script(&format!(
            "CREATE TEMP TABLE {name} AS SELECT * FROM sync$staging WHERE false;
             CREATE UNIQUE INDEX temp.{name}_by_key ON {name} (tbl, key);
             CREATE INDEX temp.{name}_tombstones ON {name} (version) WHERE payload IS NULL;"
        ))?;
        Ok(Self(name))
    }

    pub(crate) fn clear(&self, db: &Db) -> Result<()> {
        db.run_script(&format!("DELETE FROM {}", self.0))
    }

    /// Takes in a page. Of two changes of one record, the one with the greater stamp counts.
    pub(crate) fn gather(&self, db: &Db, page: &Page) -> Result<()> {
        let table = &self.0;
        let forget = format!("DELETE FROM {table} WHERE payload IS NULL AND version <= ?");
        db.run(&forget, &[&page.horizon.unwrap_or_default()])?;
        let upsert = format!(
            "INSERT INTO {table} (tbl, key, version, clock, hlc, op_id, project, payload)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
             ON CONFLICT (tbl, key) DO UPDATE
             SET (version, clock, hlc, op_id, project, payload) = (?3, ?4, ?5, ?6, ?7, ?8)
             WHERE (?4, ?5, ?6) > (clock, hlc, op_id)"
        );
        page.changes
            .iter()
            .try_for_each(|change| records::execute_with(db, &upsert, change).map(drop))
    }

    /// Hands `consume` every key that the replica or this table has, in order.
    pub(crate) fn beside_records<R>(
        &self,
        db: &Db,
        consume: impl FnOnce(&mut dyn Iterator<Item = Result<Sides>>) -> Result<R>,
    ) -> Result<R> {
        let table = &self.0;
        let sql = format!(
            "SELECT l.tbl, l.key, l.version, iif(l.overlaid, l.base, l.payload), coalesce(r.version, 0), r.payload
             FROM sync$records l LEFT JOIN {table} r USING (tbl, key)
             UNION ALL
             SELECT tbl, key, 0, NULL, version, payload FROM {table} r
             WHERE NOT EXISTS (SELECT 1 FROM sync$records l WHERE l.tbl = r.tbl AND l.key = r.key)
             ORDER BY 1, 2"
        );
        db.stream(&sql, &[], consume)
    }
}

/// The live records of `table` that the rescan has not found.
pub(crate) fn vanished(db: &Db, table: &str) -> Result<Vec<RecordKey>> {
    let sql = "SELECT tbl, key FROM sync$records r
               WHERE tbl = ? AND version > 0 AND NOT dead
                 AND NOT EXISTS (SELECT 1 FROM sync$staging s WHERE s.tbl = r.tbl AND s.key = r.key)";
    db.all(sql, &[&table])
}

/// Sets `moved_after` on the records that the rescan has found under other parents.
/// The overlay does the same for those that have open entries.
pub(crate) fn mark_moved(db: &Db, schema: &Schema, last_entry: i64) -> Result<()> {
    for (table, definition) in schema.tables() {
        for value in definition
            .references
            .keys()
            .map(|name| indexes::field(name))
        {
            let sql = format!(
                "UPDATE sync$records AS r SET moved_after = ?1 FROM sync$staging s
                 WHERE r.tbl = ?2 AND s.tbl = ?2 AND s.key = r.key AND NOT r.overlaid
                   AND s.payload != r.payload AND s.{value} IS NOT r.{value}"
            );
            db.run(&sql, &[&last_entry, &table])?;
        }
    }
    Ok(())
}

/// Makes what the rescan has found the confirmed state.
pub(crate) fn swap_in(db: &Db) -> Result<()> {
    db.run_script(
        "DELETE FROM sync$records AS r
         WHERE NOT overlaid
           AND NOT EXISTS (SELECT 1 FROM sync$staging s WHERE s.tbl = r.tbl AND s.key = r.key);

         UPDATE sync$records SET (version, dead, clock, hlc, op_id, base) = (0, 0, 0, '', '', NULL)
         WHERE overlaid;

         INSERT INTO sync$records (tbl, key, overlaid, version, dead, clock, hlc, op_id, project, payload)
         SELECT tbl, key, 0, version, payload IS NULL, clock, hlc, op_id, project, payload
         FROM sync$staging WHERE true
         ON CONFLICT (tbl, key) DO UPDATE
         SET (version, dead, clock, hlc, op_id, project) =
               (excluded.version, excluded.dead, excluded.clock, excluded.hlc, excluded.op_id, excluded.project),
             payload = iif(overlaid, payload, excluded.payload),
             base = iif(overlaid, excluded.payload, NULL)
         WHERE (version, clock, hlc, op_id, project, payload) IS NOT
               (excluded.version, excluded.clock, excluded.hlc, excluded.op_id, excluded.project, excluded.payload);

         DELETE FROM sync$staging;",
    )
}
