//! Searching texts, and merging the largest.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use synclane::{MemoryProvider, MergeKind, Replica, Schema, Table};

use super::seconds;
use crate::report::{Samples, Unit, row};
use crate::{Setup, data};

const FIELD: &str = "text";

/// How many records have the word that is searched for.
const MATCHES: usize = 20;

pub(crate) async fn run(setup: Setup) -> Result<()> {
    search(setup).await?;
    merge(setup).await
}

async fn open(path: std::path::PathBuf, table: Table) -> Result<Replica> {
    let builder = Replica::builder(path).with_workspace(data::WORKSPACE);
    Ok(builder
        .with_schema(Schema::new().with_table(data::TABLE, table))
        .open()
        .await?)
}

async fn search(setup: Setup) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let [mut indexed_import, mut plain_import, mut ours, mut like] = <[Samples; 4]>::default();
    let plain = open(dir.path().join("plain.db"), Table::new()).await?;
    plain_import.push(setup.records as f64 / seconds(data::import(&plain, setup.records)).await?);
    let replica = open(
        dir.path().join("search.db"),
        Table::new().with_search([FIELD]),
    )
    .await?;
    indexed_import
        .push(setup.records as f64 / seconds(data::import(&replica, setup.records)).await?);

    let messages = replica.collection::<Value>(data::TABLE);
    for index in 0..MATCHES {
        let (key, _) = data::message(index * setup.records / MATCHES, 1);
        messages
            .patch(&key, &json!({ FIELD: "A visit to Zürich" }))
            .await?;
    }
    let sql = format!(
        "SELECT payload FROM {} WHERE payload ->> '{FIELD}' LIKE '%Zürich%'",
        data::TABLE
    );
    ensure!(messages.search("zurich", 50).await?.len() == MATCHES);
    for _ in 0..10 * setup.rounds {
        ours.push(seconds(messages.search("zurich", 50)).await?);
        like.push(seconds(replica.query(&sql).rows()).await?);
    }
    row(
        "Search for a rare word",
        Unit::Seconds,
        &ours,
        &[("LIKE", &like)],
    );
    row(
        "Import with a search index",
        Unit::PerSecond,
        &indexed_import,
        &[("without", &plain_import)],
    );
    Ok(())
}

/// The hardest case for a diff: both devices replace a text of the largest size, which has as
/// many words as fit, with another of the same few words.
async fn merge(setup: Setup) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = || json!({ FIELD: String::from_iter((0..250_000).flat_map(|_| [random.lowercase(), ' '])) });
    let mut samples = Samples::default();
    for _ in 0..setup.rounds {
        let (dir, server) = (tempfile::tempdir()?, MemoryProvider::new());
        let table = Table::new().with_merge(FIELD, MergeKind::Text);
        let a = open(dir.path().join("a.db"), table.clone()).await?;
        let b = open(dir.path().join("b.db"), table).await?;
        a.collection(data::TABLE).put("m", &text()).await?;
        a.sync(&server).await?;
        b.sync(&server).await?;
        for device in [&a, &b] {
            device
                .collection::<Value>(data::TABLE)
                .patch("m", &text())
                .await?;
        }
        a.sync(&server).await?;
        samples.push(seconds(b.sync(&server)).await?);
    }
    row(
        "Merging two rewrites of a text of 500 KB",
        Unit::Seconds,
        &samples,
        &[],
    );
    Ok(())
}
