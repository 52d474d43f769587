//! The writes that the WebAssembly module makes for a browser's tabs.

use std::time::Duration;

use serde_json::{Value, from_value, json};
use synclane_client::binding::{self, Mutation, StaleRead, WriteToken};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

/// Writes as a request of the client "tab", which waits for no request before `oldest`.
async fn write(replica: &Replica, steps: Value, sequence: u64, oldest: u64) -> Result<Value> {
    let arguments = json!({"steps": steps, "atomic": true}).to_string();
    let mutation = Mutation::parse("write", &arguments)?.unwrap();
    let request = json!({"client": "tab", "sequence": sequence, "oldest": oldest});
    let answer = binding::mutate(replica, mutation, Some(from_value(request).unwrap())).await?;
    Ok(answer.parse().unwrap())
}

async fn preview(replica: &Replica, steps: Value, key: Option<&str>) -> Value {
    let asked = from_value(json!({"steps": steps, "table": "notes", "key": key})).unwrap();
    json!(binding::preview(replica, asked).await.unwrap())
}

fn put(key: &str, x: u32) -> Value {
    json!({"op": "put", "table": "notes", "key": key, "value": json!({"x": x}).to_string()})
}

#[tokio::test]
async fn a_request_that_is_repeated_after_a_restart_takes_effect_once() {
    let world = World::new();
    let a = world.device("a").await;
    let first = write(&a, json!([put("n", 1)]), 1, 1).await.unwrap();
    write(&a, json!([put("n", 2)]), 2, 1).await.unwrap();
    a.close().await.unwrap();

    let a = world.device("a").await;
    assert_eq!(write(&a, json!([put("n", 1)]), 1, 1).await.unwrap(), first);
    assert_eq!(notes(&a).get("n").await.unwrap(), Some(json!({"x": 2})));
    world.sync([&a]).await;
    let token: WriteToken = from_value(first["token"].clone()).unwrap();
    let settled = token.handle(&a).settled().await.unwrap();
    assert!(settled.is_confirmed() && settled.entries.len() == 1);
}

#[tokio::test]
async fn answers_that_nobody_waits_for_are_dropped() {
    let world = World::new();
    let a = world.device("a").await;
    let stored = || {
        let file = rusqlite::Connection::open(a.path()).unwrap();
        let count = file.query_row("SELECT count(*) FROM sync$receipts", [], |row| row.get(0));
        count.map(|count: i64| count).unwrap()
    };
    for (sequence, oldest, expected) in [(1, 1, 1), (2, 1, 2), (3, 3, 1)] {
        write(&a, json!([]), sequence, oldest).await.unwrap();
        assert_eq!(stored(), expected);
    }
    for (client, wait, expected) in [("second", Duration::ZERO, 2), ("third", 31 * DAY, 1)] {
        world.clock.skip(wait);
        let mutation = Mutation::parse("outbox.retryAll", "{}").unwrap().unwrap();
        let request = from_value(json!({"client": client, "sequence": 1, "oldest": 1})).unwrap();
        binding::mutate(&a, mutation, Some(request)).await.unwrap();
        assert_eq!(stored(), expected);
    }
}

#[tokio::test]
async fn a_write_fails_whole_if_what_it_read_has_changed() {
    for (op, key) in [("get", Some("other")), ("list", None)] {
        let a = Replica::open_in_memory("w").await.unwrap();
        let steps = async || {
            let seen = preview(&a, json!([put("n", 1)]), key).await["seen"].clone();
            json!([put("n", 1), {"op": op, "table": "notes", "key": key, "seen": seen}])
        };
        let outdated = steps().await;
        notes(&a).put("other", &json!({})).await.unwrap();
        let error = write(&a, outdated, 1, 1).await.unwrap_err();
        assert!(error.downcast_source::<StaleRead>().is_some(), "{error:#}");
        assert_eq!(notes(&a).get("n").await.unwrap(), None);

        write(&a, steps().await, 1, 1).await.unwrap();
        assert_eq!(notes(&a).get("n").await.unwrap(), Some(json!({"x": 1})));
    }
}

#[tokio::test]
async fn a_preview_shows_its_steps_and_keeps_none() {
    let a = Replica::open_in_memory("w").await.unwrap();
    let seen = preview(&a, json!([put("n", 1)]), Some("n")).await;
    assert_eq!(seen["value"], r#"{"x":1}"#);
    assert_eq!(preview(&a, json!([]), None).await["records"], json!([]));
    assert_eq!(a.status().await.unwrap().pending, 0);
}

#[test]
fn other_methods_are_told_from_mutations_with_wrong_arguments() {
    assert!(Mutation::parse("status", "{}").unwrap().is_none());
    for (method, arguments) in [("write", "{}"), ("setFilter", "7"), ("outbox.retryAll", "")] {
        let error = Mutation::parse(method, arguments).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
    }
}
