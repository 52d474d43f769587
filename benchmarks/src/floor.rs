//! The baseline, or floor: plain SQLite and Postgres writing the same records to one table.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use sqlx::Connection;

use crate::data;

/// The `synchronous` setting of a replica: a commit survives a crash of the process.
pub(crate) const AS_A_REPLICA: &str = "NORMAL";
/// The `synchronous` setting of a server: a commit survives a power cut.
pub(crate) const AS_A_SERVER: &str = "FULL";

/// As many records as a replica pulls into one commit.
pub(crate) const PAGE: usize = 2000;

/// Records per second into SQLite, `batch` to a commit.
pub(crate) fn sqlite(dir: &Path, records: usize, batch: usize, synchronous: &str) -> Result<f64> {
    let rows = data::messages(0..records);
    let began = Instant::now();
    let mut conn = rusqlite::Connection::open(dir.join("bare.db"))?;
    conn.pragma_update(None, "journal_mode", "WAL")?;
    conn.pragma_update(None, "synchronous", synchronous)?;
    // SQLite's default cache of 2 MB would make the baseline unfairly slow.
    conn.pragma_update(None, "cache_size", -32 * 1024)?;
    conn.execute(
        "CREATE TABLE records (key TEXT PRIMARY KEY, payload TEXT NOT NULL)",
        [],
    )?;
    for rows in rows.chunks(batch) {
        let commit = conn.transaction()?;
        let sql = "INSERT INTO records VALUES (?1, ?2) ON CONFLICT DO UPDATE SET payload = ?2";
        for (key, json) in rows {
            commit.prepare_cached(sql)?.execute([key, json])?;
        }
        commit.commit()?;
    }
    drop(conn);
    Ok(records as f64 / began.elapsed().as_secs_f64())
}

/// Records per second into Postgres, `batch` to an `unnest` upsert.
pub(crate) async fn postgres(url: &str, records: usize, batch: usize) -> Result<f64> {
    let mut conn = sqlx::PgConnection::connect(url).await?;
    let create = "CREATE TABLE synclane_bench_floor (key text PRIMARY KEY, payload text NOT NULL)";
    sqlx::query(create).execute(&mut conn).await?;
    let batches: Vec<(Vec<_>, Vec<_>)> = data::batches(records, batch)
        .map(|indexes| data::messages(indexes).into_iter().unzip())
        .collect();
    let began = Instant::now();
    for (keys, payloads) in batches {
        let upsert = "INSERT INTO synclane_bench_floor SELECT * FROM unnest($1::text[], $2::text[])
                      ON CONFLICT (key) DO UPDATE SET payload = excluded.payload";
        sqlx::query(upsert)
            .bind(keys)
            .bind(payloads)
            .execute(&mut conn)
            .await?;
    }
    let rate = records as f64 / began.elapsed().as_secs_f64();
    sqlx::query("DROP TABLE synclane_bench_floor")
        .execute(&mut conn)
        .await?;
    Ok(rate)
}
