//! The health gauges of attached tables and of capture.

use synclane_core::{Gauge, Result};

use crate::backend::Backend;
use crate::rows::{get, only};
use crate::sql::Script;

/// Reads the gauges. There are none if no table is attached.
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
