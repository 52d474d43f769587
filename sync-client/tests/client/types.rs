//! An application's own types: in the rows of queries, and as they change between its versions.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use synclane_core::ErrorKind;

use crate::support::*;

#[tokio::test]
async fn rows_decode_as_their_type_asks() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Row {
        done: Option<bool>,
        tags: Vec<String>,
        title: String,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Count {
        count: u32,
    }
    let world = World::new();
    let replica = world.device("a").await;
    let todo = json!({"title": "[1]", "done": true, "tags": ["x"], "n": 5});
    replica.collection("todos").put("t", &todo).await.unwrap();
    let select = |columns| replica.query(format!("SELECT {columns} FROM todos"));

    let named = select(
        "payload ->> 'done' AS done, payload -> 'tags' AS tags, payload ->> 'title' AS title",
    );
    let row = Row {
        done: Some(true),
        tags: vec!["x".into()],
        title: "[1]".into(),
    };
    assert_eq!(named.fetch::<Row>().await.unwrap(), [row]);
    let tuple = select("key, payload -> 'done', payload -> 'n', 1 = 2, payload");
    let rows = tuple
        .fetch::<(String, bool, u8, bool, Value)>()
        .await
        .unwrap();
    assert_eq!(rows, [("t".into(), true, 5, false, todo)]);
    assert_eq!(
        select("json_group_array(key)")
            .fetch::<Vec<String>>()
            .await
            .unwrap(),
        [["t"]]
    );
    assert_eq!(
        select("count(*) AS count").fetch::<Count>().await.unwrap(),
        [Count { count: 1 }]
    );
    assert_eq!(
        select("key").fetch::<(String,)>().await.unwrap(),
        [("t".into(),)]
    );
    assert_eq!(
        select("2").fetch::<bool>().await.unwrap_err().kind(),
        ErrorKind::Decode
    );
    assert!(select("1, 2, 3").fetch::<(u8, u8)>().await.is_err());
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Old {
    title: String,
    stars: u8,
}

#[tokio::test]
async fn one_record_of_another_type_does_not_fail_a_live_query() {
    let world = World::new();
    let replica = world.device("a").await;
    let notes = replica.collection("notes");
    notes.put("a", &json!({"title": 1})).await.unwrap();
    notes
        .put("b", &json!({"title": "fits", "stars": 1}))
        .await
        .unwrap();
    let mut live = replica
        .query("SELECT payload FROM notes ORDER BY key")
        .watch_each::<Old>();
    let rows = live.next().await.unwrap().unwrap();
    assert!(rows[0].as_ref().unwrap_err().to_string().contains("row 1"));
    assert_eq!(rows[1].as_ref().unwrap().title, "fits");
}

#[tokio::test]
async fn fields_are_added_renamed_and_removed_while_an_older_device_has_queued_edits() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct New {
        #[serde(alias = "title")]
        name: String,
        #[serde(default)]
        pinned: bool,
    }
    let world = World::new();
    let (old, new) = (world.device("old").await, world.device("new").await);
    let (olds, news) = (
        old.collection::<Old>("notes"),
        new.collection::<New>("notes"),
    );
    olds.put(
        "n",
        &Old {
            title: "Hi".into(),
            stars: 1,
        },
    )
    .await
    .unwrap();
    world.sync([&old, &new]).await;

    olds.update("n", |note| note.stars = 2).await.unwrap();
    news.update("n", |note| {
        (note.name, note.pinned) = ("Hello".into(), true)
    })
    .await
    .unwrap();
    world.sync([&new, &old, &new]).await;
    assert_eq!(
        world.state().await["notes/n"],
        json!({"title": "Hello", "stars": 2, "pinned": true})
    );
    assert_eq!(olds.get("n").await.unwrap().unwrap().title, "Hello");
    assert_eq!(news.get("n").await.unwrap().unwrap().name, "Hello");
}

#[tokio::test]
async fn an_update_keeps_the_stored_name_of_a_field_at_any_depth() {
    #[derive(Serialize, Deserialize)]
    struct Node {
        #[serde(alias = "label", skip_serializing_if = "Option::is_none")]
        name: Option<String>,
        #[serde(default, alias = "kids")]
        children: Vec<Node>,
    }
    let world = World::new();
    let replica = world.device("a").await;
    let tree = json!({"extra": 1, "label": "root", "kids": [{"extra": 2, "label": "leaf"}]});
    replica.collection("trees").put("t", &tree).await.unwrap();
    let edit = |root: &mut Node| (root.name, root.children[0].name) = (None, Some("twig".into()));
    replica
        .collection::<Node>("trees")
        .update("t", edit)
        .await
        .unwrap();
    let expected = json!({"extra": 1, "kids": [{"extra": 2, "label": "twig"}]});
    assert_eq!(state(&replica).await["trees/t"], expected);
}

#[tokio::test]
async fn an_update_that_its_own_type_could_not_read_is_refused() {
    #[derive(Serialize, Deserialize)]
    struct Reading {
        value: f64,
    }
    let world = World::new();
    let replica = world.device("a").await;
    let readings = replica.collection::<Reading>("readings");
    readings.put("r", &Reading { value: 1.5 }).await.unwrap();
    let error = readings
        .update("r", |reading| reading.value = f64::NAN)
        .await
        .unwrap_err();
    assert!(error.to_string().contains("cannot read"), "{error}");
    assert_eq!(state(&replica).await["readings/r"]["value"], 1.5);
}
