//! SIGKILL for the gateway and the devices, in the middle of their work.

use std::cell::Cell;

use futures_util::future::join_all;
use tokio::sync::mpsc;

use crate::support::*;

const DEVICES: [&str; 3] = ["a.db", "b.db", "c.db"];
const KILLS: usize = 24;
const RECORDS_PER_IMPORT: usize = 1500;

/// A device that imports and syncs in turn, and is killed in whichever it is doing.
struct Device<'a> {
    site: &'a Site,
    db: &'static str,
    kills: mpsc::UnboundedReceiver<()>,
}

impl Device<'_> {
    /// Gives each import, and whether it was acknowledged.
    async fn work(mut self, is_over: &Cell<bool>) -> Vec<(Records, bool)> {
        let mut imports = Vec::new();
        while !is_over.get() || imports.iter().all(|(_, is_done): &(_, bool)| !is_done) {
            let from = imports.len() * RECORDS_PER_IMPORT;
            let records = sample(self.db, from..from + RECORDS_PER_IMPORT, 100);
            let is_done = self.run(&self.site.import_line(self.db, &records)).await;
            imports.push((records, is_done));
            while !self.run(&format!("sync --db {}", self.db)).await {
                pause(100).await;
            }
        }
        imports
    }

    async fn run(&mut self, line: &str) -> bool {
        let mut process = Process::start(&mut self.site.command(line));
        tokio::select! {
            status = process.ended() => {
                let lost_its_gateway = line.starts_with("sync") && status.code() == Some(1);
                assert!(status.success() || lost_its_gateway, "{line}: {status}");
                status.success()
            }
            Some(()) = self.kills.recv() => {
                process.kill().await;
                false
            }
        }
    }
}

#[tokio::test]
async fn killing_gateway_and_devices_during_a_large_sync_loses_and_doubles_nothing() {
    let (site, mut dice) = (Site::new(), dice());
    let mut server = site.serve().await;
    let link = Link::to(&server.url).await;
    let (mut devices, mut triggers) = (Vec::new(), Vec::new());
    for db in DEVICES {
        site.init(db, &link.url).await;
        let (site, (trigger, kills)) = (&site, mpsc::unbounded_channel());
        devices.push(Device { site, db, kills });
        triggers.push(trigger);
    }
    let load = Load::start(vec![client(&link.url)], 1);

    let is_over = Cell::new(false);
    let havoc = async {
        for kill in 0..KILLS {
            // Traffic sets the pace, so a slow machine gets as far between kills as a fast one.
            let moment = link.bytes() + dice.usize(..500_000);
            until("the sync goes on", async || link.bytes() >= moment).await;
            pause(dice.u64(..80)).await;
            if kill % 3 == 0 {
                link.kill(&mut server).await;
                server = site.serve().await;
                link.lead_to(&server.url);
            } else {
                dice.choice(&triggers).unwrap().send(()).unwrap();
            }
        }
        is_over.set(true);
    };
    let work = join_all(devices.into_iter().map(|device| device.work(&is_over)));
    let (written, ()) = tokio::join!(soon("the devices are done", work), havoc);
    load.audit().await;

    let mut exports = Vec::new();
    for db in DEVICES {
        site.run(&format!("sync --db {db}")).await;
        exports.push(site.run(&format!("export --db {db} notes")).await);
        site.assert_whole(db);
    }
    site.assert_whole("server.db");
    assert!(exports.iter().all(|export| *export == exports[0]));

    // An import that was killed may have committed, but then as a whole.
    let log = log(&client(&server.url)).await;
    let (logged, mut expected) = (fold(&log), Records::new());
    for (records, is_done) in written.into_iter().flatten() {
        if is_done || records.keys().any(|key| logged.contains_key(key)) {
            expected.extend(records);
        }
    }
    assert_logged_once(&log, &expected);
    let lines: String = expected.values().map(|note| format!("{note}\n")).collect();
    assert!(exports[0] == lines, "the exports differ from the log");
}
