//! One change to many open streams.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use synclane::gateway::GatewayProvider;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use crate::report::{Samples, Unit, row};
use crate::{Setup, data, gateway};

const CHANGES: usize = 10;

pub(crate) async fn run(setup: Setup) -> Result<()> {
    let streams = setup.records.min(100_000) / 20;
    let [mut p99, mut reads, mut memory] = <[Samples; 3]>::default();
    for _ in 0..setup.rounds {
        let dir = tempfile::tempdir()?;
        let mut server = gateway::on_sqlite(dir.path()).await?;
        let to = GatewayProvider::new(&server.url)?;
        gateway::push(&to, data::WORKSPACE, data::operations(0..1, 1)?).await?;
        let idle = server.resident_bytes()?;

        let (arrived, mut arrivals) = mpsc::unbounded_channel();
        let mut readers = tokio::task::JoinSet::new();
        for _ in 0..streams {
            let mut stream = open(&server.url, "cursor=1", "").await?;
            let arrived = arrived.clone();
            readers.spawn(async move {
                while next_page(&mut stream).await.is_ok() && arrived.send(Instant::now()).is_ok() {
                }
            });
        }
        drop(arrived);

        let (pages, mut latencies) = (server.ask().await?.parse::<f64>()?, Samples::default());
        for index in 1..=CHANGES {
            let (ops, began) = (data::operations(index..index + 1, 1)?, Instant::now());
            gateway::push(&to, data::WORKSPACE, ops).await?;
            for _ in 0..streams {
                latencies.push(
                    (arrivals.recv().await.context("the streams ended")? - began).as_secs_f64(),
                );
            }
        }
        p99.extend(latencies.quantile(0.99));
        reads.push((server.ask().await?.parse::<f64>()? - pages) / CHANGES as f64);
        memory.push((server.resident_bytes()? - idle) / streams as f64);
    }
    row(
        &format!("One change to {streams} streams, p99"),
        Unit::Seconds,
        &p99,
        &[],
    );
    row("The same, backend reads", Unit::Count, &reads, &[]);
    row(
        "The same, gateway memory per stream",
        Unit::Bytes,
        &memory,
        &[],
    );
    Ok(())
}

/// A stream whose first page has been read. A bare socket keeps the readers' own cost low.
pub(super) async fn open(url: &str, query: &str, headers: &str) -> Result<BufReader<TcpStream>> {
    let address = url.trim_start_matches("http://");
    let mut socket = TcpStream::connect(address)
        .await
        .context("raise the limit on open files")?;
    let path = format!("/api/sync/stream?workspaceId={}&{query}", data::WORKSPACE);
    let request = format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n{headers}\r\n");
    socket.write_all(request.as_bytes()).await?;
    let mut stream = BufReader::with_capacity(2048, socket);
    next_page(&mut stream).await?;
    Ok(stream)
}

pub(super) async fn next_page(stream: &mut BufReader<TcpStream>) -> Result<()> {
    let mut line = String::new();
    while !line.starts_with("data:") {
        line.clear();
        ensure!(stream.read_line(&mut line).await? > 0, "the stream ended");
    }
    Ok(())
}
