//! From a write on one device to a live query on another.

use std::time::Duration;

use anyhow::{Context, Result};
use synclane::gateway::GatewayProvider;
use synclane::{Payload, Replica};

use super::seconds;
use crate::report::{Samples, Unit, row};
use crate::{Setup, data, gateway, peer};

const WRITES: usize = 200;

/// The pause between writes, so that both devices are idle for each. `pouchdb/device.js` waits as long.
const REST: Duration = Duration::from_millis(20);

pub(crate) async fn run(setup: Setup) -> Result<()> {
    let [mut median, mut p99, mut peer_median, mut peer_p99] = <[Samples; 4]>::default();
    for _ in 0..setup.rounds {
        let ours = round().await?;
        median.extend(ours.median());
        p99.extend(ours.quantile(0.99));
        let mut theirs = Samples::default();
        theirs.extend(peer::run(setup, "latency", WRITES).await?);
        peer_median.extend(theirs.median());
        peer_p99.extend(theirs.quantile(0.99));
    }
    row(
        "Write to another device's live query, median",
        Unit::Seconds,
        &median,
        &[("PouchDB", &peer_median)],
    );
    row(
        "The same, p99",
        Unit::Seconds,
        &p99,
        &[("PouchDB", &peer_p99)],
    );
    Ok(())
}

async fn round() -> Result<Samples> {
    let dir = tempfile::tempdir()?;
    let server = gateway::on_sqlite(dir.path()).await?;
    let connected = async |name| {
        let replica = Replica::open(dir.path().join(name), data::WORKSPACE).await?;
        replica.connect(GatewayProvider::new(&server.url)?);
        anyhow::Ok(replica)
    };
    let (writer, reader) = (connected("writer.db").await?, connected("reader.db").await?);

    measure(&writer, &reader, data::payloads(0..WRITES)?).await
}

/// Writes each message on one connected replica, and waits until the other shows it.
pub(super) async fn measure(
    writer: &Replica,
    reader: &Replica,
    messages: Vec<(String, Payload)>,
) -> Result<Samples> {
    let mut latencies = Samples::default();
    for (key, payload) in messages {
        let mut live = reader
            .query("SELECT payload FROM messages WHERE key = ?")
            .bind(&key)
            .watch::<Payload>();
        live.next().await.context("the live query ended")??;
        tokio::time::sleep(REST).await;
        let trip = async {
            writer.collection(data::TABLE).put(&key, &payload).await?;
            while live
                .next()
                .await
                .context("the live query ended")??
                .is_empty()
            {}
            anyhow::Ok(())
        };
        latencies.push(seconds(trip).await?);
    }
    Ok(latencies)
}
