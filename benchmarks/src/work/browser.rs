//! The npm package in Chromium, beside RxDB and bare SQLite. The jobs are in `browser/device.js`.

use anyhow::{Result, bail};
use tempfile::TempDir;

use crate::process::{self, Server};
use crate::report::{Samples, Unit, row};
use crate::{Setup, gateway, peer};

/// How many records the small replica has, and how many single writes are made.
const FEW: usize = 1000;

pub(crate) async fn run(setup: Setup) -> Result<()> {
    let (large, small) = (Site::start(setup.records).await?, Site::start(FEW).await?);
    let [mut ours, mut rxdb] = <[Figures; 2]>::default();
    let mut bare = Samples::default();
    for _ in 0..setup.rounds {
        ours.add_round("synclane", &large, &small).await?;
        if !setup.no_peer {
            rxdb.add_round("rxdb", &large, &small).await?;
        }
        bare.extend(large.rates("floor", "-").await?);
    }
    let beside = [("RxDB", &rxdb.first_sync), ("bare SQLite", &bare)];
    row(
        "Browser: first sync",
        Unit::PerSecond,
        &ours.first_sync,
        &beside,
    );
    let beside = [("RxDB", &rxdb.writes)];
    row(
        "Browser: single awaited writes",
        Unit::PerSecond,
        &ours.writes,
        &beside,
    );
    let beside = [
        ("with 1,000 records", &ours.small_reload),
        ("RxDB", &rxdb.reload),
        ("RxDB with 1,000", &rxdb.small_reload),
    ];
    row(
        "Browser: reload to the first rendered query",
        Unit::Seconds,
        &ours.reload,
        &beside,
    );
    let beside = [("RxDB", &rxdb.pause)];
    row(
        "Browser: the page's longest pause in a first sync",
        Unit::Seconds,
        &ours.pause,
        &beside,
    );

    let parts = [
        "Browser: download, gzipped",
        "Browser: of that, on the page's thread",
    ];
    for (part, bytes) in parts.into_iter().zip(small.job("download", "-").await?) {
        let mut size = Samples::default();
        size.push(bytes);
        row(part, Unit::Bytes, &size, &[]);
    }
    Ok(())
}

/// What is measured of one library.
#[derive(Default)]
struct Figures {
    first_sync: Samples,
    pause: Samples,
    reload: Samples,
    small_reload: Samples,
    writes: Samples,
}

impl Figures {
    async fn add_round(&mut self, library: &str, large: &Site, small: &Site) -> Result<()> {
        let [took, pause, ref reloads @ ..] = large.job("sync", library).await?[..] else {
            bail!("the first sync gave no figures");
        };
        self.first_sync.push(large.records as f64 / took);
        self.pause.push(pause);
        self.reload.extend(reloads.iter().copied());
        self.small_reload
            .extend(small.job("sync", library).await?.into_iter().skip(2));
        self.writes.extend(small.rates("writes", library).await?);
        Ok(())
    }
}

/// The page's server, from which RxDB replicates, and a gateway with the same records.
struct Site {
    records: usize,
    pages: Server,
    gateway: Server,
    dir: TempDir,
}

impl Site {
    async fn start(records: usize) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        peer::write_messages(dir.path(), records)?;
        let pages = Server::start(&mut peer::node("browser/server.js", dir.path())).await?;
        let gateway = gateway::for_pages(dir.path(), &pages.url).await?;
        gateway::fill(&gateway, records, 1).await?;
        Ok(Self {
            records,
            pages,
            gateway,
            dir,
        })
    }

    async fn job(&self, job: &str, library: &str) -> Result<Vec<f64>> {
        let mut device = peer::node("browser/device.js", self.dir.path());
        device.args([job, library, &self.records.to_string()]);
        process::json_of(device.args([&self.pages.url, &self.gateway.url])).await
    }

    /// The records per second of a job that gives seconds.
    async fn rates(&self, job: &str, library: &str) -> Result<Vec<f64>> {
        let seconds = self.job(job, library).await?;
        Ok(Vec::from_iter(
            seconds.iter().map(|took| self.records as f64 / took),
        ))
    }
}
