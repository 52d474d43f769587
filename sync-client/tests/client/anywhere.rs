//! The replica with no runtime, under another executor, and in memory.

use std::sync::mpsc;
use std::time::Duration;

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

const NEVER: Duration = Duration::from_secs(90);

#[test]
fn the_blocking_api_needs_no_runtime() {
    let (folder, server) = (tempfile::tempdir().unwrap(), MemoryProvider::new());
    let a = blocking::Replica::open(folder.path().join("a"), "w").unwrap();
    let b = blocking::Replica::open_in_memory("w").unwrap();
    let (notes, theirs) = (
        a.collection::<Value>("notes"),
        b.collection::<Value>("notes"),
    );
    let mut tx = a.transaction().unwrap();
    tx.put(&notes, "n", &json!({"x": 0})).unwrap();
    tx.update(&notes, "n", |note| note["x"] = 1.into()).unwrap();
    assert_eq!(notes.get("n").unwrap(), None);
    let write = tx.commit().unwrap();
    a.sync(&server).unwrap();
    assert!(write.settled().unwrap().is_confirmed());

    let (sender, seen) = mpsc::channel();
    let subscription = theirs
        .watch("n")
        .on_each(move |note| sender.send(note.unwrap()).unwrap());
    assert_eq!(seen.recv_timeout(NEVER).unwrap(), None);
    b.connect(server);
    assert_eq!(seen.recv_timeout(NEVER).unwrap(), Some(json!({"x": 1})));
    drop(subscription);
    assert_eq!(
        seen.recv_timeout(NEVER),
        Err(mpsc::RecvTimeoutError::Disconnected)
    );
}

#[test]
fn a_blocking_live_query_can_be_polled_and_ends_with_the_replica() {
    let a = blocking::Replica::open_in_memory("w").unwrap();
    let mut counts = a.query("SELECT count(*) FROM notes").watch::<u32>();
    assert_eq!(counts.next_within(NEVER).unwrap().unwrap(), [0]);
    assert!(counts.try_next().is_none() && counts.next_within(Duration::from_millis(5)).is_none());
    a.collection("notes").put("n", &json!({})).unwrap();
    let frames = std::iter::repeat_with(|| std::thread::sleep(Duration::from_millis(10)));
    assert_eq!(
        frames
            .take(9000)
            .find_map(|()| counts.try_next())
            .unwrap()
            .unwrap(),
        [1]
    );
    a.close().unwrap();
    assert!(counts.next().is_none());
}

#[tokio::test]
async fn the_blocking_api_also_works_on_a_runtimes_only_thread() {
    let world = World::new();
    let a = blocking::Replica::from(world.device("a").await);
    a.connect(world.server.clone());
    let notes = a.collection("notes");
    let writes = (0..300).map(|i| notes.put(&i.to_string(), &json!({})).unwrap());
    let mut writes = Vec::from_iter(writes);
    assert!(writes.pop().unwrap().settled().unwrap().is_confirmed());
    assert_eq!(keys(&a.into()).await.len(), 300);
}

#[test]
fn the_async_api_works_under_another_executor() {
    let (folder, server) = (tempfile::tempdir().unwrap(), MemoryProvider::new());
    pollster::block_on(async {
        let a = Replica::open(folder.path().join("a"), "w").await.unwrap();
        let b = Replica::open(folder.path().join("b"), "w").await.unwrap();
        let mut live = notes(&b).watch("n");
        assert_eq!(live.next().await.unwrap().unwrap(), None);
        b.connect(server.clone());
        let mut abandoned = a.transaction().await.unwrap();
        abandoned.put(&notes(&a), "gone", &json!({})).await.unwrap();
        drop(abandoned);
        notes(&a).put("n", &json!({})).await.unwrap();
        a.sync(&server).await.unwrap();
        assert_eq!(live.next().await.unwrap().unwrap(), Some(json!({})));
        assert_eq!(a.verify(&server).await.unwrap().matching, 1);
    });
}

#[tokio::test]
async fn in_memory_reads_neither_wait_for_a_transaction_nor_see_it() {
    let world = World::with_schema(chat());
    let builder = Replica::builder(":memory:").with_workspace("w");
    let a = builder.with_schema(chat()).open().await.unwrap();
    let (threads, messages) = (a.collection("threads"), a.collection("messages"));
    let mut tx = a.transaction().await.unwrap();
    tx.put(&threads, "t", &json!({})).await.unwrap();
    let first_key = tx.sort_key().await.unwrap();
    assert!(keys(&a).await.is_empty());
    assert_eq!(tx.get(&threads, "t").await.unwrap(), Some(json!({})));
    tx.put(&messages, "m", &json!({"thread": "t"}))
        .await
        .unwrap();
    assert_eq!(a.status().await.unwrap().pending, 0);
    assert!(tx.sort_key().await.unwrap() > first_key);
    let write = tx.commit().await.unwrap();

    world.sync([&a]).await;
    assert!(write.settled().await.unwrap().is_confirmed());
    assert!(
        world
            .log()
            .await
            .iter()
            .all(|change| change.group.is_some())
    );
    assert_eq!(a.verify(&world.server).await.unwrap().matching, 2);
    assert!(
        keys(&Replica::open_in_memory("w").await.unwrap())
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn a_write_beside_the_callers_own_transaction_fails_and_says_why() {
    let replica = Replica::open_in_memory("w").await.unwrap();
    let notes = replica.collection("notes");
    let mut tx = replica.transaction().await.unwrap();
    tx.put(&notes, "in", &json!({})).await.unwrap();
    let other_task = notes.clone();
    let other_task = tokio::spawn(async move { other_task.put("later", &json!({})).await });
    let error = notes.put("beside", &json!({})).await.unwrap_err();
    assert!(error.message().contains("its own task"), "{error}");

    tx.commit().await.unwrap();
    other_task.await.unwrap().unwrap();
    assert_eq!(keys(&replica).await, ["notes/in", "notes/later"]);
}
