//! SQL and live queries.

use std::time::Duration;

use serde_json::{Value, json};
use synclane_core::*;

use crate::support::*;

#[tokio::test]
async fn each_table_is_a_view() {
    let world = World::new();
    let a = world.device("a").await;
    notes(&a)
        .put(
            "n",
            &json!({"title": "it's", "done": true, "tags": ["x", "y"]}),
        )
        .await
        .unwrap();
    notes(&a).put("gone", &json!({})).await.unwrap();
    world.sync([&a]).await;
    notes(&a).delete("gone").await.unwrap();

    let fetch = async |sql| a.query(sql).fetch::<Value>().await.unwrap();
    assert_eq!(fetch("SELECT count(*) FROM notes").await, [json!(1)]);
    assert_eq!(
        fetch("SELECT key, payload ->> 'title' AS title FROM NOTES").await,
        [json!({"key": "n", "title": "it's"})]
    );
    assert_eq!(
        fetch("SELECT value FROM notes, json_each(payload, '$.tags')").await,
        [json!("x"), json!("y")]
    );
    assert_eq!(
        fetch("SELECT * FROM not_yet").await,
        [(); 0].map(|()| json!(0))
    );
    let sql = "SELECT payload FROM notes WHERE payload ->> 'done' = ? AND payload ->> 'title' = ?";
    let bound = a
        .query(sql)
        .bind(true)
        .bind("it's")
        .fetch::<Value>()
        .await
        .unwrap();
    assert_eq!(bound, [note(&a).await.unwrap()]);
}

#[tokio::test]
async fn a_query_can_only_read_the_views() {
    let world = World::new();
    let (a, _) = world.two_with(json!({})).await;
    let copy = world.path("copy");
    for sql in [
        "DELETE FROM notes".to_owned(),
        "DELETE FROM sync$records".into(),
        "SELECT * FROM sync$outbox".into(),
        "SELECT payload FROM sync$records".into(),
        "DROP VIEW notes".into(),
        "CREATE TEMP TABLE notes2 (a)".into(),
        "PRAGMA user_version = 9".into(),
        "BEGIN".into(),
        "SELECT 1; SELECT 2".into(),
        "SELEC 1".into(),
        "SELECT ?".into(),
        String::new(),
        format!("ATTACH '{}' AS other", copy.display()),
        format!("VACUUM INTO '{}'", copy.display()),
    ] {
        let error = a.query(&sql).rows().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{sql}: {error:#}");
    }
    assert!(!copy.exists());
    assert_eq!(
        a.query("SELECT key FROM notes")
            .fetch::<String>()
            .await
            .unwrap(),
        ["n"]
    );
}

#[tokio::test]
async fn the_schemas_indexes_are_used() {
    let messages = Table::new()
        .with_reference("thread_id", "threads")
        .with_index(["author", "index"]);
    let world = World::with_schema(
        Schema::new()
            .with_table("threads", Table::new())
            .with_table("messages", messages),
    );
    let a = world.device("a").await;
    for filter in [
        "thread_id = 't'",
        "author = 'me' ORDER BY \"index\"",
        "payload ->> 'author' = 'me'",
    ] {
        let plan = a.query(format!(
            "EXPLAIN QUERY PLAN SELECT payload FROM messages WHERE {filter}"
        ));
        let plan = format!("{:?}", plan.rows().await.unwrap().rows);
        assert!(
            plan.contains("sync$index messages")
                && plan.contains("<expr>=?")
                && !plan.contains("B-TREE"),
            "{plan}"
        );
    }
    let error = a.query("SELECT * FROM mesages").rows().await.unwrap_err();
    assert!(error.message().contains("not in the schema"), "{error}");
}

#[tokio::test]
async fn a_live_query_follows_local_and_remote_writes() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    a.connect(world.server.clone());
    b.connect(world.server.clone());
    let mut count = b
        .query("WITH n AS (SELECT * FROM notes) SELECT count(*) FROM n")
        .watch::<u32>();
    let mut one = notes(&b).watch("n");
    assert_eq!(count.next().await.unwrap().unwrap(), [0]);
    assert_eq!(one.next().await.unwrap().unwrap(), None);

    notes(&b).put("m", &json!({})).await.unwrap();
    assert_eq!(soon(count.next()).await.unwrap().unwrap(), [1]);
    notes(&a).put("n", &json!({"from": "afar"})).await.unwrap();
    assert_eq!(soon(count.next()).await.unwrap().unwrap(), [2]);
    assert_eq!(
        soon(one.next()).await.unwrap().unwrap(),
        Some(json!({"from": "afar"}))
    );

    b.close().await.unwrap();
    assert!(soon(count.next()).await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_slow_consumer_gets_the_latest_and_nothing_that_did_not_change() {
    let world = World::new().paused();
    let a = world.device("a").await;
    let mut all = notes(&a).watch_all();
    assert!(all.next().await.unwrap().unwrap().is_empty());
    for i in 0..20 {
        notes(&a).put(&i.to_string(), &json!({})).await.unwrap();
    }
    assert_eq!(all.next().await.unwrap().unwrap().len(), 20);

    notes(&a).put("0", &json!({})).await.unwrap();
    a.collection("other").put("0", &json!({})).await.unwrap();
    world.sync([&a]).await;
    assert!(
        tokio::time::timeout(Duration::from_secs(600), all.next())
            .await
            .is_err()
    );
}

#[tokio::test]
async fn an_endless_query_stops_when_it_is_dropped() {
    let world = World::new();
    let a = world.device("a").await;
    let endless = a.query(
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n",
    );
    assert!(
        tokio::time::timeout(Duration::from_millis(50), endless.rows())
            .await
            .is_err()
    );
    // Closing waits for every reader.
    soon(a.close()).await.unwrap();
}

#[tokio::test]
async fn tables_whose_names_differ_only_in_case_are_never_mixed_up() {
    let world = World::new();
    let a = world.device("a").await;
    let count = a.query("SELECT count(*) FROM notes");
    assert_eq!(count.fetch::<u32>().await.unwrap(), [0]);
    fill(&a, "Notes", 1).await;
    assert_eq!(count.fetch::<u32>().await.unwrap(), [1]);
    fill(&a, "notes", 2).await;
    assert_eq!(count.fetch::<u32>().await.unwrap(), [2]);
    let other = a.query("SELECT count(*) AS notes FROM Notes");
    assert_eq!(other.fetch::<u32>().await.unwrap(), [1]);
    for unclear in ["SELECT 1 FROM NOTES", "SELECT 1 FROM notes JOIN Notes"] {
        let error = a.query(unclear).rows().await.unwrap_err();
        assert!(error.message().contains("Notes and notes"), "{error}");
    }
    a.collection::<()>("Notes").delete("k000000").await.unwrap();
    let any_case = a.query("SELECT count(*) FROM NOTES");
    assert_eq!(any_case.fetch::<u32>().await.unwrap(), [2]);
}

#[tokio::test]
async fn live_queries_that_are_not_being_read_hold_nothing_up() {
    let world = World::new();
    let a = world.device("a").await;
    fill(&a, "notes", 2000).await;
    let query = a.query("SELECT count(*) FROM notes a, notes b WHERE a.key < b.key");
    let mut watches = Vec::from_iter((0..12).map(|_| query.watch::<u32>()));
    for watch in &mut watches {
        let _ = futures_util::poll!(std::pin::pin!(watch.next()));
    }
    assert_eq!(soon(note(&a)).await, None);
    soon(a.close()).await.unwrap();
}

#[tokio::test]
async fn a_queued_write_that_is_not_being_awaited_holds_nothing_up() {
    let world = World::new();
    let a = world.device("a").await;
    let (notes, empty) = (notes(&a), json!({}));
    let transaction = a.transaction().await.unwrap();
    let mut neglected = std::pin::pin!(notes.put("first", &empty));
    assert!(futures_util::poll!(&mut neglected).is_pending());
    drop(transaction);
    notes.put("second", &empty).await.unwrap();
    neglected.await.unwrap();
    assert_eq!(keys(&a).await, ["notes/first", "notes/second"]);
}

#[tokio::test]
async fn a_repeated_member_name_is_refused_here_and_read_one_way_from_a_server() {
    let world = World::with_schema(chat());
    let a = world.device("a").await;
    let twice = Payload::parse(r#"{"thread":"old","thread":"new"}"#).unwrap();
    let refused = a.collection("messages").put("m", &twice).await.unwrap_err();
    assert!(refused.kind() == ErrorKind::Invalid && refused.message().contains("thread"));

    let line = world.line();
    let (key, stamp) = (
        RecordKey::new("messages", "m"),
        Stamp::new("d", "o", "h", 1),
    );
    let page = Page::new(
        vec![Change::new(1.into(), key, Some(twice), stamp)],
        1.into(),
        false,
    );
    line.on_pull(move |_, _| std::future::ready(Ok(page.clone())));
    a.sync(&line).await.unwrap();
    let shown = a
        .query("SELECT thread FROM messages")
        .fetch::<String>()
        .await;
    assert_eq!(shown.unwrap(), ["new"]);
}
