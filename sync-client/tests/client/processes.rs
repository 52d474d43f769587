//! Several processes on one replica.

use std::process::{Child, Command, Stdio};

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

const REPLICA: &str = "SYNCLANE_TEST_REPLICA";

struct Other(Child);

impl Drop for Other {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Leads, with a provider whose pushes never end, and answers the note `ping` with `pong`.
#[tokio::test]
#[ignore = "the other process of `another_process_takes_over_from_a_leader_that_is_killed`"]
async fn other_process() {
    let replica = Replica::open(std::env::var(REPLICA).unwrap(), "w")
        .await
        .unwrap();
    let line = World::new().line();
    line.on_push(|_, _| std::future::pending());
    replica.connect(line);
    let mut ping = notes(&replica).watch("ping");
    while soon(ping.next()).await.unwrap().unwrap().is_none() {}
    notes(&replica).put("pong", &json!({})).await.unwrap();
    soon(std::future::pending::<()>()).await;
}

#[tokio::test]
async fn another_process_takes_over_from_a_leader_that_is_killed() {
    let world = World::new();
    let a = Replica::open(world.path("a"), "w").await.unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--ignored", "--exact", "processes::other_process"])
        .env(REPLICA, a.path())
        .stdout(Stdio::null());
    let leader = Other(command.spawn().unwrap());
    until(&a, |status| status.connection == Connection::Live).await;

    let line = world.line();
    a.connect(line.clone());
    let mut pong = notes(&a).watch("pong");
    assert_eq!(pong.next().await.unwrap().unwrap(), None);
    notes(&a).put("ping", &json!({})).await.unwrap();
    assert_eq!(soon(pong.next()).await.unwrap().unwrap(), Some(json!({})));
    until(&a, |status| status.in_flight > 0).await;
    assert!(
        line.greetings().is_empty(),
        "only the leader talks to a server"
    );

    drop(leader);
    until(&a, Status::is_synced).await;
    assert_eq!(world.logged_keys().await, ["ping", "pong"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn handles_that_open_and_write_at_once_lose_nothing() {
    let world = World::new();
    let writers = (0..4).map(|writer| {
        let (builder, server) = (world.builder("a"), world.server.clone());
        tokio::spawn(async move {
            let replica = builder.open().await?;
            for i in 0..25 {
                notes(&replica)
                    .put(&format!("{writer}-{i}"), &json!({}))
                    .await?;
            }
            replica.sync(&server).await
        })
    });
    for writer in writers.collect::<Vec<_>>() {
        soon(writer).await.unwrap().unwrap();
    }
    let log = world.log().await;
    assert_eq!(log.len(), 100);
    assert!(
        log.is_sorted_by(|a: &Change, b| a.stamp.hlc < b.stamp.hlc),
        "they share one clock"
    );
}
