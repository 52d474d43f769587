//! Reading and writing, and what reaches another device.

use serde::{Deserialize, Serialize};
use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct OldNote {
    title: String,
    style: OldStyle,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct OldStyle {
    color: String,
}

#[tokio::test]
async fn writes_show_at_once_and_reach_another_device() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"title": "Hi", "done": false})).await;
    assert_eq!(note(&b).await, Some(json!({"title": "Hi", "done": false})));

    notes(&a).patch("n", &json!({"done": true})).await.unwrap();
    notes(&b)
        .apply("n", Patch::new(None, vec!["title".into()]))
        .await
        .unwrap();
    assert_eq!(note(&b).await, Some(json!({"done": false})));
    world.sync([&a, &b, &a]).await;
    assert_eq!(note(&a).await, Some(json!({"done": true})));
    assert_eq!(state(&a).await, state(&b).await);

    notes(&b).delete("n").await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(note(&a).await, None);
    assert!(a.status().await.unwrap().is_synced());
}

#[tokio::test]
async fn an_old_build_keeps_the_fields_it_does_not_know() {
    let world = World::new();
    let (new, old) = world
        .two_with(json!({"title": "Hi", "tags": [1], "style": {"color": "red", "size": 2}}))
        .await;
    let line = world.line();
    let typed = old.collection::<OldNote>("notes");
    typed
        .update("n", |note| note.style.color = "blue".into())
        .await
        .unwrap();
    old.sync(&line).await.unwrap();
    world.sync([&new]).await;

    assert_eq!(
        line.ops()[0].payload.as_ref().unwrap().as_str(),
        r#"{"style":{"color":"blue","size":2}}"#
    );
    assert_eq!(
        note(&new).await,
        Some(json!({"title": "Hi", "tags": [1], "style": {"color": "blue", "size": 2}}))
    );
    assert_eq!(
        typed.update("n", |_| ()).await.unwrap().entries().count(),
        0
    );
}

#[tokio::test]
async fn a_record_that_cannot_be_decoded_blocks_nothing() {
    let world = World::new();
    let (new, old) = world.two_with(json!({"title": 7})).await;
    notes(&new)
        .put("m", &json!({"title": "Hi", "style": {"color": "red"}}))
        .await
        .unwrap();
    world.sync([&new, &old]).await;

    let typed = old.collection::<OldNote>("notes");
    let listing = typed.list().await.unwrap();
    assert_eq!((listing.len(), listing[0].0.as_str()), (1, "m"));
    assert_eq!(
        (listing.undecodable()[0].0.as_str(), listing.last_key()),
        ("n", Some("n"))
    );
    let error = typed.get("n").await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Decode && error.message().contains("notes/n"),
        "{error}"
    );
}

#[tokio::test]
async fn awkward_values_arrive_unchanged() {
    let text = r#"{"a\u0000b":"c\u0000d","word":"NULL","big":9007199254740993,"one":1.0,"huge":1e400,"half":"\ud800"}"#;
    let indexed = Table::new()
        .with_index(["a\0b", "big"])
        .with_index(["it's \"odd\""]);
    let world = World::with_schema(Schema::new().with_table("notes", indexed));
    let (a, b) = (world.device("a").await, world.device("b").await);
    let key = "'; DROP TABLE x; -- \u{1F600}";
    a.collection::<Payload>("notes")
        .put(key, &text.parse().unwrap())
        .await
        .unwrap();
    world.sync([&a, &b]).await;
    b.collection::<Payload>("notes")
        .patch(key, &json!({"more": null}))
        .await
        .unwrap();
    world.sync([&b, &a]).await;

    let got = a
        .collection::<Payload>("notes")
        .get(key)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(got.as_str(), text.replace('}', r#","more":null}"#));
}

#[tokio::test]
async fn what_a_provider_would_refuse_is_refused_at_once() {
    let refuse = |note: &Payload| {
        if note.as_str().contains("bad") {
            Err("it is bad".into())
        } else {
            Ok(())
        }
    };
    let world =
        World::with_schema(Schema::new().with_table("notes", Table::new().with_validator(refuse)));
    let a = world.device("a").await;
    let half = "x".repeat(300 << 10);
    notes(&a).put("n", &json!({ "a": half })).await.unwrap();
    let deep = (0..64).fold(json!({}), |inner, _| json!({ "a": inner }));

    for (result, kind, cause) in [
        (
            notes(&a).put("m", &json!([1])).await,
            ErrorKind::Invalid,
            "not a JSON object",
        ),
        (notes(&a).put("m", &deep).await, ErrorKind::Invalid, "64"),
        (
            notes(&a).put("", &json!({})).await,
            ErrorKind::Invalid,
            "empty",
        ),
        (
            notes(&a).put("a\0", &json!({})).await,
            ErrorKind::Invalid,
            "NUL",
        ),
        (
            notes(&a).put(&"k".repeat(513), &json!({})).await,
            ErrorKind::Invalid,
            "512",
        ),
        (
            notes(&a).patch("n", &json!({ "b": half })).await,
            ErrorKind::Oversized,
            "524288",
        ),
        (
            notes(&a).patch("n", &json!({"b": "bad"})).await,
            ErrorKind::Invalid,
            "it is bad",
        ),
        (
            notes(&a).patch("n", &json!(3)).await,
            ErrorKind::Invalid,
            "not a JSON object",
        ),
        (
            notes(&a).patch("m", &json!({"b": 1})).await,
            ErrorKind::NotFound,
            "notes/m",
        ),
        (
            a.collection("other").put("m", &json!({})).await,
            ErrorKind::Invalid,
            "not in the schema",
        ),
    ] {
        let error = result.unwrap_err();
        assert!(
            error.kind() == kind && error.message().contains(cause),
            "{error:?} for {cause}"
        );
    }
    assert_eq!(a.status().await.unwrap().pending, 1);
}

#[tokio::test]
async fn a_transaction_reads_its_writes_and_becomes_a_group() {
    let world = World::new();
    let a = world.device("a").await;
    let mut tx = a.transaction().await.unwrap();
    tx.put(&notes(&a), "n", &json!({"count": 1})).await.unwrap();
    tx.update(&notes(&a), "n", |note| note["count"] = 2.into())
        .await
        .unwrap();
    tx.put(&notes(&a), "m", &json!([])).await.unwrap_err();
    tx.put(&notes(&a), "m", &json!({})).await.unwrap();
    assert_eq!(
        tx.get(&notes(&a), "n").await.unwrap(),
        Some(json!({"count": 2}))
    );
    assert_eq!(tx.list(&notes(&a)).await.unwrap().len(), 2);
    assert_eq!(note(&a).await, None, "others see nothing before the commit");
    let handle = tx.commit().await.unwrap();
    world.sync([&a]).await;

    assert!(handle.settled().await.unwrap().is_confirmed());
    let log = world.log().await;
    assert_eq!(log.len(), 3);
    assert!(
        log.iter()
            .all(|change| change.group.is_some() && change.group == log[0].group)
    );
}

#[tokio::test]
async fn a_dropped_transaction_leaves_nothing() {
    let world = World::new();
    let a = world.device("a").await;
    let mut tx = a.transaction().await.unwrap();
    tx.put(&notes(&a), "n", &json!({})).await.unwrap();
    drop(tx);

    notes(&a).put("m", &json!({})).await.unwrap();
    assert_eq!(keys(&a).await, ["notes/m"]);
    assert_eq!(a.status().await.unwrap().pending, 1);
}

#[tokio::test]
async fn a_transaction_is_held_to_the_size_of_a_group_and_a_batch_is_not() {
    let world = World::new();
    let a = world.device("a").await;
    let mut tx = a.transaction().await.unwrap();
    let error = tx
        .put_many(&notes(&a), (0..1001).map(|i| (i.to_string(), json!({}))))
        .await
        .unwrap_err();
    assert!(
        error.kind() == ErrorKind::Oversized && error.message().contains("1000"),
        "{error}"
    );
    tx.commit().await.unwrap();
    fill(&a, "more", 2500).await;
    world.sync([&a]).await;
    assert_eq!(world.log().await.len(), 3500);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_updates_do_not_lose_each_other() {
    let world = World::new();
    let (a, _) = world.two_with(json!({"count": 0})).await;
    a.connect(world.server.clone());
    let add =
        |note: &mut serde_json::Value| note["count"] = (note["count"].as_i64().unwrap() + 1).into();
    let tasks: Vec<_> = (0..40)
        .map(|_| notes(&a))
        .map(|notes| tokio::spawn(async move { notes.update("n", add).await }))
        .collect();
    for task in tasks {
        assert!(
            soon(task.await.unwrap().unwrap().settled())
                .await
                .unwrap()
                .is_confirmed()
        );
    }
    assert_eq!(world.state().await["notes/n"], json!({"count": 40}));
}

#[tokio::test]
async fn a_wrong_clock_does_not_keep_an_edit_from_winning() {
    for wrong in [NOW - 3_600_000, 0] {
        let world = World::new();
        let (a, _) = world.two_with(json!({"by": "a"})).await;
        let slow = world
            .builder("slow")
            .with_clock(Clock::at(wrong))
            .open()
            .await
            .unwrap();
        let first = a.sort_key().await.unwrap();
        notes(&a).put("m", &json!({})).await.unwrap();
        world.sync([&a, &slow]).await;
        notes(&slow).put("n", &json!({"by": "slow"})).await.unwrap();
        world.sync([&slow, &a]).await;

        assert_eq!(note(&a).await, Some(json!({"by": "slow"})));
        assert!(slow.sort_key().await.unwrap() > first);
    }
}

#[tokio::test]
async fn the_clock_does_not_go_back_across_a_restart() {
    let world = World::new();
    let before = world.device("a").await.sort_key().await.unwrap();
    let set_back = world
        .builder("a")
        .with_clock(Clock::at(NOW - 3_600_000))
        .open()
        .await
        .unwrap();
    assert!(set_back.sort_key().await.unwrap() > before);
}

#[tokio::test]
async fn equal_clocks_are_settled_alike_in_either_order() {
    for a_goes_first in [true, false] {
        let world = World::new();
        let (a, b) = world.two_with(json!({})).await;
        notes(&a).put("n", &json!({"by": "a"})).await.unwrap();
        world.clock.skip(DAY);
        notes(&b).put("n", &json!({"by": "b"})).await.unwrap();
        world
            .sync(if a_goes_first {
                [&a, &b, &a]
            } else {
                [&b, &a, &b]
            })
            .await;
        assert_eq!(
            [note(&a).await, note(&b).await],
            [Some(json!({"by": "b"})), Some(json!({"by": "b"}))]
        );
    }
}

#[tokio::test]
async fn a_losing_write_in_another_servers_log_changes_nothing() {
    let world = World::new();
    let a = world.device("a").await;
    let line = world.line();
    line.on_pull(async |_, request| {
        let change = |version: u64, hlc: &str, payload: Option<&str>| {
            let payload = payload.map(|json| json.parse().unwrap());
            Change::new(
                version.into(),
                RecordKey::new("notes", "n"),
                payload,
                Stamp::new("d", hlc, hlc, 1),
            )
        };
        let log = [
            change(1, "b", Some(r#"{"won":true}"#)),
            change(2, "a", None),
            change(3, "c", Some("[1]")),
        ];
        Ok(Page::new(
            log.into_iter()
                .filter(|change| change.version > request.cursor)
                .collect(),
            3.into(),
            false,
        ))
    });
    a.sync(&line).await.unwrap();
    assert_eq!(note(&a).await, Some(json!({"won": true})));
}

#[tokio::test]
async fn records_keep_their_project() {
    let world = World::new();
    let all = world.device("all").await;
    let red = world
        .builder("red")
        .with_filter(Filter::all().with_project("red"))
        .open()
        .await
        .unwrap();
    notes(&all)
        .with_project("blue")
        .put("b", &json!({}))
        .await
        .unwrap();
    notes(&red).put("r", &json!({})).await.unwrap();
    world.sync([&all, &red, &all]).await;
    assert_eq!(keys(&red).await, ["notes/r"]);

    notes(&all)
        .patch("r", &json!({"seen": true}))
        .await
        .unwrap();
    let moved = notes(&all).with_project("blue").put("r", &json!({})).await;
    assert_eq!(moved.unwrap_err().kind(), ErrorKind::Invalid);
    let outside = notes(&red).put("b", &json!({})).await.unwrap();
    world.sync([&all, &red]).await;
    assert_eq!(
        state(&red).await,
        [("notes/r".to_owned(), json!({"seen": true}))].into()
    );
    assert_eq!(
        entry(&red, &outside).await.code,
        Some(ErrorCode::Unauthorized)
    );
}

#[tokio::test]
async fn an_update_keeps_unknown_fields_inside_arrays() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct List {
        items: Vec<Item>,
        tags: std::collections::BTreeSet<String>,
    }
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Item {
        #[serde(skip_serializing_if = "Option::is_none")]
        id: Option<u8>,
        n: u8,
    }

    let world = World::new();
    let a = world.device("a").await;
    let (one, two) = (json!({"n": 1, "new": "a"}), json!({"n": 2, "new": "b"}));
    let plain = json!([one, two]);
    let named = json!([{"id": 1, "n": 1, "new": "a"}, {"id": 2, "n": 2, "new": "b"}]);
    type Edit = fn(&mut List);
    let swap_and_renumber: Edit = |list| {
        list.items.reverse();
        list.items.iter_mut().for_each(|item| item.n += 10);
    };
    let edits: [(_, Edit, _); 7] = [
        (
            &plain,
            |list| list.items.insert(0, Item { id: None, n: 0 }),
            json!([{"n": 0}, one, two]),
        ),
        (&plain, |list| list.items.reverse(), json!([two, one])),
        (&plain, |list| _ = list.items.remove(0), json!([two])),
        (
            &plain,
            |list| list.items[1].n = 7,
            json!([one, {"n": 7, "new": "b"}]),
        ),
        (&plain, swap_and_renumber, json!([{"n": 12}, {"n": 11}])),
        (
            &named,
            swap_and_renumber,
            json!([{"id": 2, "n": 12, "new": "b"}, {"id": 1, "n": 11, "new": "a"}]),
        ),
        (
            &named,
            |list| list.items[1].id = Some(3),
            json!([named[0], {"id": 3, "n": 2}]),
        ),
    ];
    for (before, edit, items) in edits {
        let stored = json!({"items": before, "tags": ["z", "a"]});
        notes(&a).put("n", &stored).await.unwrap();
        let editing = move |list: &mut List| {
            edit(list);
            list.tags.remove("a");
        };
        a.collection::<List>("notes")
            .update("n", editing)
            .await
            .unwrap();
        assert_eq!(note(&a).await, Some(json!({"items": items, "tags": ["z"]})));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_writes_apply_in_the_order_in_which_they_were_made() {
    let world = World::new();
    let a = world.device("a").await;
    // On a worker, where the task that was spawned last runs first.
    let writing = tokio::spawn(async move {
        let (notes, values) = (notes(&a), [1, 2, 3].map(|n| json!({ "n": n })));
        for _ in 0..50 {
            let [one, two, three] = values.each_ref().map(|value| notes.put("n", value));
            futures_util::try_join!(one, two, three).unwrap();
            assert_eq!(note(&a).await, Some(json!({"n": 3})));
        }
    });
    writing.await.unwrap();
}
