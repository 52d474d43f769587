//! Single local writes, each its own commit.

use anyhow::Result;
use synclane::Replica;

use super::seconds;
use crate::report::{Samples, Unit, row};
use crate::{Setup, data, floor, peer};

pub(crate) async fn run(setup: Setup) -> Result<()> {
    let count = setup.records / 5;
    let [mut ours, mut bare, mut theirs] = <[Samples; 3]>::default();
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
    Ok(())
}
