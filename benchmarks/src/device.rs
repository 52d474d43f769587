//! One sync of a replica, in a process of its own.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use synclane::Replica;
use synclane::gateway::GatewayProvider;

use crate::process::{self, Server};
use crate::{data, gateway};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Synced {
    pub(crate) seconds: f64,
    pub(crate) peak_bytes: f64,
    records: usize,
}

/// Syncs the replica `db`, which must then have `records` and nothing pending.
pub(crate) async fn sync(db: &Path, server: &Server, records: usize) -> Result<Synced> {
    let synced: Synced = process::json_of(
        process::own_executable()?
            .arg("device")
            .arg(db)
            .arg(&server.url),
    )
    .await?;
    ensure!(
        synced.records == records,
        "{} records arrived of {records}",
        synced.records
    );
    Ok(synced)
}

/// A server that has got `records` from one replica's outbox, and given them to another.
pub(crate) async fn drain_and_first_sync(
    dir: &Path,
    records: usize,
) -> Result<(Server, Synced, Synced)> {
    let server = gateway::on_sqlite(dir).await?;
    let writer = Replica::open(dir.join("writer.db"), data::WORKSPACE).await?;
    data::import(&writer, records).await?;
    writer.close().await?;
    let drained = sync(&dir.join("writer.db"), &server, records).await?;
    let first = sync(&dir.join("reader.db"), &server, records).await?;
    Ok((server, drained, first))
}

/// The time runs from opening the file to closing it.
pub(crate) async fn sync_and_report(db: PathBuf, url: &str) -> Result<()> {
    let provider = GatewayProvider::new(url)?;
    let began = Instant::now();
    let replica = Replica::open(&db, data::WORKSPACE).await?;
    replica.sync(&provider).await?;
    ensure!(replica.status().await?.is_synced());
    replica.close().await?;
    let (seconds, peak_bytes) = (
        began.elapsed().as_secs_f64(),
        process::memory("self", "VmHWM")?,
    );

    let replica = Replica::open(db, data::WORKSPACE).await?;
    let records = replica
        .query("SELECT count(*) FROM messages")
        .fetch()
        .await?[0];
    println!(
        "{}",
        serde_json::to_string(&Synced {
            seconds,
            peak_bytes,
            records
        })?
    );
    Ok(())
}
