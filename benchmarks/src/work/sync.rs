//! Draining an outbox, and a first sync.

use anyhow::Result;

use crate::report::{Samples, Unit, row};
use crate::{Setup, device, floor, gateway, peer};

pub(crate) async fn run(setup: Setup) -> Result<()> {
    let [
        mut drain,
        mut first,
        mut bare,
        mut peer_drain,
        mut peer_first,
    ] = <[Samples; 5]>::default();
    let rate = |seconds: &f64| setup.records as f64 / seconds;
    for _ in 0..setup.rounds {
        let dir = tempfile::tempdir()?;
        let (_, drained, synced) = device::drain_and_first_sync(dir.path(), setup.records).await?;
        drain.push(rate(&drained.seconds));
        first.push(rate(&synced.seconds));

        bare.push(floor::sqlite(
            dir.path(),
            setup.records,
            floor::PAGE,
            floor::AS_A_REPLICA,
        )?);
        let peer = peer::run(setup, "replicate", setup.records).await?;
        peer_drain.extend(peer.first().map(rate));
        peer_first.extend(peer.last().map(rate));
    }
    row(
        "First sync",
        Unit::PerSecond,
        &first,
        &[("PouchDB", &peer_first), ("bare SQLite", &bare)],
    );
    row(
        "Draining an outbox",
        Unit::PerSecond,
        &drain,
        &[("PouchDB", &peer_drain)],
    );
    Ok(())
}

/// A first sync after one edit of every record, and after ten.
pub(crate) async fn after_edits(setup: Setup) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let server = gateway::on_sqlite(dir.path()).await?;
    let [mut one, mut ten] = <[Samples; 2]>::default();
    for (revisions, samples) in [(1..=2, &mut one), (3..=11, &mut ten)] {
        for revision in revisions {
            gateway::fill(&server, setup.records, revision).await?;
        }
        for _ in 0..setup.rounds {
            let dir = tempfile::tempdir()?;
            samples.push(
                device::sync(&dir.path().join("reader.db"), &server, setup.records)
                    .await?
                    .seconds,
            );
        }
    }
    row(
        "First sync after ten edits of every record",
        Unit::Seconds,
        &ten,
        &[("after one", &one)],
    );
    Ok(())
}
