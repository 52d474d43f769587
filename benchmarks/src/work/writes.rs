//! Single local writes, each its own commit.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use synclane::Replica;

use super::seconds;
use crate::report::{Samples, Unit, row};
use crate::{Setup, data, floor, peer};

pub(crate) async fn run(setup: Setup) -> Result<()> {
    let count = setup.records / 5;
    let [mut ours, mut blocking, mut bare, mut theirs] = <[Samples; 4]>::default();
    for _ in 0..setup.rounds {
        let dir = tempfile::tempdir()?;
        let replica = Replica::open(dir.path().join("device.db"), data::WORKSPACE).await?;
        let (messages, payloads) = (replica.collection(data::TABLE), data::payloads(0..count)?);
        let writing = tokio::spawn(seconds(async move {
            for (key, payload) in &payloads {
                messages.put(key, payload).await?;
            }
            replica.close().await
        }));
        ours.push(count as f64 / writing.await??);
        blocking.push(blocking_rate(dir.path(), count)?);
        bare.push(floor::sqlite(dir.path(), count, 1, floor::AS_A_REPLICA)?);
        theirs.extend(
            peer::run(setup, "write", count)
                .await?
                .iter()
                .map(|seconds| count as f64 / seconds),
        );
    }
    row(
        "Single local writes",
        Unit::PerSecond,
        &ours,
        &[("PouchDB", &theirs), ("bare SQLite", &bare)],
    );
    row(
        "Single blocking writes",
        Unit::PerSecond,
        &blocking,
        &[("bare SQLite", &bare)],
    );
    Ok(())
}

fn blocking_rate(dir: &Path, count: usize) -> Result<f64> {
    let replica = synclane::blocking::Replica::open(dir.join("blocking.db"), data::WORKSPACE)?;
    let (messages, payloads) = (replica.collection(data::TABLE), data::payloads(0..count)?);
    let began = Instant::now();
    for (key, payload) in &payloads {
        messages.put(key, payload)?;
    }
    replica.close()?;
    Ok(count as f64 / began.elapsed().as_secs_f64())
}
