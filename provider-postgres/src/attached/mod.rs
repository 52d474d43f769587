//! Keeps tables that the application already has equal to their records.
//!
//! The table is the truth, and the WAL is only notice of which keys to look at.
//! [`capture`] reads those rows and [`mirror`] logs each that differs from its
//! record, so a repeated notice changes nothing. A push first does the same for
//! its own keys, with the rows locked, and then [`apply`] writes them.

mod apply;
pub(crate) mod capture;
mod compare;
mod groups;
mod mirror;
mod notices;
mod pgoutput;
mod redefinition;
mod relation;
pub(crate) mod setup;
mod slot;
mod statements;
mod steps;

use std::collections::HashMap;
use std::sync::Arc;

use sqlx::postgres::PgRow;
use synclane_core::{Error, Gauge, Payload, PostgresTable, RecordKey, Result};

use self::relation::Relation;
use crate::backend::Backend;
use crate::error::damaged;
use crate::rows::{get, only, text};
use crate::sql::Script;

/// What a table has for a key.
#[derive(Clone)]
enum Row {
    Absent,
    Present(Payload),
    /// A row that cannot be a record.
    Unfit(Error),
}

/// What a transaction knows of the attached tables.
pub(crate) struct Attached {
    definitions: HashMap<String, PostgresTable>,
    /// Described afresh in each transaction, so that no change of a table is missed.
    relations: HashMap<String, Arc<Relation>>,
    /// The rows as last seen, for `attached_rows`.
    seen: HashMap<RecordKey, Row>,
}

impl Attached {
    /// From the names and definitions in `attachments`.
    pub(crate) fn new(rows: &[PgRow]) -> Result<Self> {
        Ok(Self {
            definitions: rows.iter().map(attachment).collect::<Result<_>>()?,
            relations: HashMap::new(),
            seen: HashMap::new(),
        })
    }

    pub(crate) fn has(&self, key: &RecordKey) -> bool {
        self.definitions.contains_key(&key.table)
    }
}

fn attachment(row: &PgRow) -> Result<(String, PostgresTable)> {
    let definition = serde_json::from_str(text(row, 1)?)
        .map_err(|cause| damaged("the definition of an attached table").with_source(cause))?;
    Ok((text(row, 0)?.into(), definition))
}

/// Measures capture; nothing where no table is attached.
pub(crate) async fn gauges(backend: &Backend) -> Result<Vec<Gauge>> {
    const GAUGES: [(&str, &str); 6] = [
        ("postgres_attached_tables", "Tables that are attached."),
        (
            "postgres_comparing_tables",
            "Attached tables that are being adopted or compared with their records.",
        ),
        (
            "postgres_broken_tables",
            "Attached tables that cannot be synced as they are now.",
        ),
        (
            "postgres_unsynced_rows",
            "Attached rows that are past a limit.",
        ),
        (
            "postgres_capture_lag_bytes",
            "WAL that capture has yet to read.",
        ),
        (
            "postgres_slot_retained_bytes",
            "WAL that Postgres keeps for the replication slot.",
        ),
    ];
    let schema = &backend.schema;
    let sql = format!(
        "SELECT a.*, (SELECT count(*) FROM {schema}.unsynced_rows),
                (pg_current_wal_flush_lsn() - confirmed_flush_lsn)::bigint,
                (pg_current_wal_flush_lsn() - restart_lsn)::bigint
         FROM (SELECT count(*) AS tables,
                      count(*) FILTER (WHERE shape IS NULL OR comparing IS NOT NULL),
                      count(*) FILTER (WHERE shape = '')
               FROM {schema}.attachments) a
         LEFT JOIN pg_replication_slots ON tables > 0 AND slot_name = {schema}.slot_name()"
    );
    let [found] = backend.run(Script::new().then(&sql, &[])).await?;
    let found = only(&found)?;
    let mut gauges = Vec::new();
    if get::<i64>(found, 0)? > 0 {
        for (index, (name, help)) in GAUGES.into_iter().enumerate() {
            let value = get::<Option<i64>>(found, index)?;
            gauges.extend(value.map(|value| Gauge::new(name, help, value.max(0) as f64)));
        }
    }
    Ok(gauges)
}
