//! What a user's reads cost, by how much they see and by how many realms they have.

use anyhow::Result;
use synclane::Payload;

use super::{Backend, OWNER, Site, WITH_REALMS, message_in, put, timed_sync};
use crate::report::{Samples, Unit, row};
use crate::work::{latency, seconds};
use crate::{Setup, data};

const REALM_RECORDS: usize = 1000;
const IDLE_SYNCS: usize = 100;
const LIVE_WRITES: usize = 50;

pub(super) async fn run(setup: Setup, backend: Backend) -> Result<()> {
    in_a_large_workspace(setup, backend).await?;
    with_many_realms(setup, backend).await
}

/// A site with `threads` realms of equal size, whose messages take turns in the log.
async fn filled(backend: Backend, threads: usize) -> Result<Site> {
    let site = Site::start(backend, WITH_REALMS).await?;
    site.add_threads(0..threads).await?;
    for indexes in data::batches(threads * REALM_RECORDS, 10_000) {
        let messages = indexes.map(|index| message_in(index, index % threads));
        let puts = messages.map(|(key, json)| put(data::TABLE, &key, &json));
        site.push(puts.collect::<Result<_>>()?).await?;
    }
    Ok(site)
}

async fn in_a_large_workspace(setup: Setup, backend: Backend) -> Result<()> {
    let threads = (setup.records * 10 / REALM_RECORDS).next_multiple_of(100);
    let records = threads * REALM_RECORDS;
    let (large, small) = (filled(backend, threads).await?, filled(backend, 1).await?);
    large.grant("few", (0..threads).step_by(100)).await?;
    let [mut few, mut all, mut granted, mut alone] = <[Samples; 4]>::default();
    for round in 0..setup.rounds {
        few.push(large.first_sync("few", records / 100).await?);
        all.push(large.first_sync(OWNER, records).await?);

        let user = format!("newcomer {round}");
        let (replica, provider) = large.device(&user).await?;
        timed_sync(&replica, &provider, 0).await?;
        large.grant(&user, 1..2).await?;
        granted.push(timed_sync(&replica, &provider, REALM_RECORDS).await?);
        alone.push(small.first_sync(OWNER, REALM_RECORDS).await?);
    }
    let work = format!("First sync of 1% of {records} records, {backend:?}");
    row(&work, Unit::Seconds, &few, &[("of all", &all)]);
    let work = format!("A grant of {REALM_RECORDS} records there, {backend:?}");
    row(
        &work,
        Unit::Seconds,
        &granted,
        &[("a first sync of as many", &alone)],
    );
    Ok(())
}

async fn with_many_realms(setup: Setup, backend: Backend) -> Result<()> {
    let (site, many) = (Site::start(backend, WITH_REALMS).await?, setup.records / 10);
    site.add_threads(0..many).await?;
    site.grant("many", 0..many).await?;
    site.grant("few", 0..10).await?;
    let (writer, to) = site.device(OWNER).await?;
    writer.sync(&to).await?;
    writer.connect(to);

    let (mut samples, mut written) = (<[[Samples; 2]; 2]>::default(), 0);
    for _ in 0..setup.rounds {
        for (user, [idle, live]) in ["many", "few"].into_iter().zip(&mut samples) {
            let (reader, from) = site.device(user).await?;
            timed_sync(&reader, &from, written).await?;
            for _ in 0..IDLE_SYNCS {
                idle.push(seconds(reader.sync(&from)).await?);
            }
            reader.connect(from);
            let messages = (written..written + LIVE_WRITES).map(|index| message_in(index, 0));
            let messages = messages.map(|(key, json)| Ok((key, Payload::parse(&json)?)));
            let latencies = latency::measure(&writer, &reader, messages.collect::<Result<_>>()?);
            live.extend(latencies.await?.median());
            written += LIVE_WRITES;
            reader.close().await?;
        }
    }
    let [of_many, of_few] = samples;
    for ((work, of_many), of_few) in ["An idle sync", "Live latency"]
        .iter()
        .zip(of_many)
        .zip(of_few)
    {
        let work = format!("{work} for a user in {many} realms, {backend:?}");
        row(&work, Unit::Seconds, &of_many, &[("in 10", &of_few)]);
    }
    Ok(())
}
