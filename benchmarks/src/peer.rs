//! The peer: PouchDB on LevelDB, replicating with `express-pouchdb`.

use std::path::Path;

use anyhow::Result;
use tokio::process::Command;

use crate::process::{self, Server};
use crate::{Setup, data};

fn node(script: &str, dir: &Path) -> Command {
    let mut command = Command::new("node");
    command
        .arg(
            Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("pouchdb")
                .join(script),
        )
        .current_dir(dir);
    command
}

/// The seconds that a `job` of `pouchdb/device.js` reports for `records` messages;
/// none if the peer is left out.
pub(crate) async fn run(setup: Setup, job: &str, records: usize) -> Result<Vec<f64>> {
    if setup.no_peer {
        return Ok(Vec::new());
    }
    let dir = tempfile::tempdir()?;
    let lines: Vec<_> = data::messages(0..records)
        .into_iter()
        .map(|(_, json)| json)
        .collect();
    std::fs::write(dir.path().join("messages.jsonl"), lines.join("\n"))?;
    let server = Server::start(&mut node("server.js", dir.path())).await?;
    process::json_of(node("device.js", dir.path()).args([job, &server.url])).await
}
