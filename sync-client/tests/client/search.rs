//! Full-text search.

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

fn schema(fields: &[&str]) -> Schema {
    Schema::new().with_table("notes", Table::new().with_search(fields.iter().copied()))
}

fn notes(replica: &Replica) -> Collection<Value> {
    replica.collection("notes")
}

fn keys_of(listing: Listing<Value>) -> Vec<String> {
    listing.into_iter().map(|(key, _)| key).collect()
}

async fn found(replica: &Replica, text: &str) -> Vec<String> {
    keys_of(notes(replica).search(text, 10).await.unwrap())
}

const NONE: [&str; 0] = [];

#[tokio::test]
async fn words_are_found_by_their_start_in_any_case_and_with_any_accents_best_first() {
    let world = World::with_schema(schema(&["title", "body"]));
    let replica = world.device("a").await;
    for (key, note) in [
        (
            "a",
            json!({"title": "Shopping", "body": "tea, bread, jam, and a visit to the café"}),
        ),
        ("b", json!({"title": "Café", "body": "CAFE Müller"})),
        (
            "c",
            json!({"title": 7, "body": ["one\ntwo—three"], "other": "cafe"}),
        ),
    ] {
        notes(&replica).put(key, &note).await.unwrap();
    }
    assert_eq!(found(&replica, "cafe").await, ["b", "a"]);
    assert_eq!(found(&replica, "  MULL   caf").await, ["b"]);
    assert_eq!(found(&replica, "7 three，two").await, ["c"]);
    assert_eq!(found(&replica, "mu\u{308}ller").await, ["b"]);
    assert_eq!(found(&replica, "tea müller").await, NONE);
    assert_eq!(
        keys_of(notes(&replica).search("cafe", 1).await.unwrap()),
        ["b"]
    );
}

#[tokio::test]
async fn what_a_user_types_is_never_syntax() {
    let world = World::with_schema(schema(&["title"]));
    let replica = world.device("a").await;
    notes(&replica)
        .put("n", &json!({"title": "cats and dogs, not near e-mail"}))
        .await
        .unwrap();
    for text in [
        "\"cats",
        "cats AND",
        "NOT dogs",
        "NEAR(cats",
        "-cats*",
        "^dogs:",
        "e-mail",
        "cats\0'; --",
    ] {
        assert_eq!(found(&replica, text).await, ["n"], "{text:?}");
    }
    for text in [
        "",
        " ",
        "\"",
        "*",
        "()",
        "field1:cats",
        "cats OR mice",
        &"x ".repeat(100_000),
    ] {
        assert_eq!(found(&replica, text).await, NONE);
    }
}

#[tokio::test]
async fn the_index_follows_pulls_rollbacks_and_rescans() {
    let world = World::with_schema(schema(&["title"]));
    let (a, b) = (world.device("a").await, world.device("b").await);
    let mut live = notes(&b).watch_search("plan", 10);
    let mut next = async || keys_of(soon(live.next()).await.unwrap().unwrap());
    assert_eq!(next().await, NONE);

    notes(&a).put("n", &json!({"title": "plan"})).await.unwrap();
    world.sync([&a, &b]).await;
    assert_eq!(next().await, ["n"]);

    let edit = notes(&b)
        .patch("n", &json!({"title": "draft"}))
        .await
        .unwrap();
    assert_eq!(next().await, NONE);
    b.outbox().discard(entry(&b, &edit).await.id).await.unwrap();
    assert_eq!(next().await, ["n"]);

    let mut tx = b.transaction().await.unwrap();
    tx.put(&notes(&b), "dropped", &json!({"title": "plan"}))
        .await
        .unwrap();
    drop(tx);
    notes(&a).delete("n").await.unwrap();
    notes(&a)
        .put("m", &json!({"title": "planet"}))
        .await
        .unwrap();
    world.sync([&a]).await;
    b.repair(&world.server).await.unwrap();
    assert_eq!(next().await, ["m"]);
    assert_eq!(found(&b, "draft").await, NONE);
}

#[tokio::test]
async fn a_live_query_can_search_and_the_index_follows_the_schema() {
    let world = World::with_schema(schema(&[]));
    let replica = world.device("a").await;
    notes(&replica)
        .put("n", &json!({"title": "red", "body": "a green door"}))
        .await
        .unwrap();
    let sql = "SELECT key, highlight(notes$search, 1, '[', ']') FROM notes$search(words(?)) ORDER BY rank";
    for error in [
        notes(&replica).search("red", 1).await.unwrap_err(),
        replica.query(sql).bind("red").rows().await.unwrap_err(),
    ] {
        assert!(error.message().contains("no `search` fields"), "{error}");
    }
    replica.close().await.unwrap();

    let reopen = async |fields| {
        world
            .builder("a")
            .with_schema(schema(fields))
            .open()
            .await
            .unwrap()
    };
    let replica = reopen(&["title"]).await;
    assert_eq!(found(&replica, "red").await, ["n"]);
    replica.close().await.unwrap();
    let replica = reopen(&["body"]).await;
    assert_eq!(found(&replica, "red").await, NONE);

    let mut live = replica.query(sql).bind("gre").watch::<(String, String)>();
    assert_eq!(
        live.next().await.unwrap().unwrap(),
        [("n".into(), "a [green] door".into())]
    );
    notes(&replica).delete("n").await.unwrap();
    assert_eq!(soon(live.next()).await.unwrap().unwrap(), []);
    assert!(
        replica
            .query("DELETE FROM notes$search")
            .rows()
            .await
            .is_err()
    );
}
