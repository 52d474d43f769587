//! Deletes that take what refers to them.

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

fn threads(replica: &Replica) -> Collection<Value> {
    replica.collection("threads")
}

fn messages(replica: &Replica) -> Collection<Value> {
    replica.collection("messages")
}

const ALL: [&str; 5] = [
    "messages/m",
    "messages/other",
    "messages/reply",
    "threads/7",
    "threads/u",
];
const SPARED: [&str; 2] = ["messages/other", "threads/u"];

/// The thread `7` has a message with a reply, which refer to each other; `u` has another.
async fn populated(world: &World) -> (Replica, Replica) {
    let (a, b) = (world.device("a").await, world.device("b").await);
    threads(&a).put("7", &json!({})).await.unwrap();
    threads(&a).put("u", &json!({})).await.unwrap();
    messages(&a)
        .put("m", &json!({"thread": 7, "reply_to": "reply"}))
        .await
        .unwrap();
    messages(&a)
        .put("reply", &json!({"reply_to": "m"}))
        .await
        .unwrap();
    messages(&a)
        .put("other", &json!({"thread": "u"}))
        .await
        .unwrap();
    world.sync([&a, &b]).await;
    (a, b)
}

#[tokio::test]
async fn a_cascade_shows_at_once_and_takes_children_that_the_deleter_never_saw() {
    let world = World::with_schema(chat());
    let (a, b) = populated(&world).await;
    threads(&a).delete("7").await.unwrap();
    assert_eq!(keys(&a).await, SPARED);
    let orphan = messages(&a).put("late", &json!({"reply_to": "m"})).await;
    assert_eq!(orphan.unwrap_err().kind(), ErrorKind::NotFound);

    messages(&b)
        .put("unseen", &json!({"reply_to": "reply"}))
        .await
        .unwrap();
    world.sync([&b]).await;
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::Unavailable)));
    a.sync(&line).await.unwrap_err();
    assert_eq!(
        keys(&a).await,
        SPARED,
        "a child that arrives under the pending delete is hidden too"
    );

    world.sync([&a, &b]).await;
    assert_eq!([keys(&a).await, keys(&b).await], [SPARED, SPARED]);
}

#[tokio::test]
async fn a_cascade_is_undone_if_its_delete_loses_or_is_discarded() {
    let world = World::with_schema(chat());
    let (a, b) = populated(&world).await;
    let delete = threads(&a).delete("7").await.unwrap();
    a.outbox()
        .discard(delete.entries().next().unwrap())
        .await
        .unwrap();
    assert_eq!(keys(&a).await, ALL);

    threads(&a)
        .with_policy(ConflictPolicy::ServerWins)
        .delete("7")
        .await
        .unwrap();
    threads(&b)
        .patch("7", &json!({"keep": true}))
        .await
        .unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(keys(&a).await, ALL);
}

#[tokio::test]
async fn a_child_that_was_moved_away_first_is_spared_whatever_the_priorities() {
    let world = World::with_schema(chat());
    let (a, b) = populated(&world).await;
    messages(&a)
        .patch("m", &json!({"thread": "u"}))
        .await
        .unwrap();
    threads(&a).with_priority(9).delete("7").await.unwrap();
    world.sync([&a, &b]).await;
    assert_eq!(
        keys(&b).await,
        [
            "messages/m",
            "messages/other",
            "messages/reply",
            "threads/u"
        ]
    );
}

#[tokio::test]
async fn a_parent_that_is_created_again_starts_without_children() {
    let world = World::with_schema(chat());
    let (a, b) = populated(&world).await;
    threads(&a).delete("7").await.unwrap();
    threads(&a).put("7", &json!({})).await.unwrap();
    messages(&a)
        .put("m", &json!({"thread": "7"}))
        .await
        .unwrap();
    let expected = ["messages/m", "messages/other", "threads/7", "threads/u"];
    assert_eq!(keys(&a).await, expected);
    world.sync([&a, &b]).await;
    assert_eq!([keys(&a).await, keys(&b).await], [expected, expected]);
}

#[tokio::test]
async fn a_write_under_a_parent_that_was_deleted_elsewhere_is_lost_and_reported() {
    for is_compacted in [false, true] {
        let world = World::with_schema(chat());
        let (a, b) = populated(&world).await;
        let late = messages(&a)
            .put("late", &json!({"thread": "7"}))
            .await
            .unwrap();
        messages(&a)
            .put("later", &json!({"reply_to": "late"}))
            .await
            .unwrap();
        threads(&b).delete("7").await.unwrap();
        world.sync([&b]).await;
        if is_compacted {
            world.compact().await;
        }
        world.sync([&a]).await;
        assert_eq!(keys(&a).await, SPARED, "compacted: {is_compacted}");
        assert!(entry(&a, &late).await.has_lost());
    }
}

#[tokio::test]
async fn children_do_not_come_back_between_the_pages_of_a_large_cascade() {
    let world = World::with_schema(chat());
    let a = world.device("a").await;
    let mut batch = a.batch().await.unwrap();
    batch.put(&threads(&a), "t", &json!({})).await.unwrap();
    batch
        .put_many(
            &messages(&a),
            (0..2500).map(|i| (i.to_string(), json!({"thread": "t"}))),
        )
        .await
        .unwrap();
    batch.commit().await.unwrap();
    world.sync([&a]).await;

    threads(&a).delete("t").await.unwrap();
    let (line, observer) = (world.line(), a.clone());
    line.on_pull(move |server, request| {
        let observer = observer.clone();
        async move {
            assert_eq!(messages(&observer).list().await.unwrap().len(), 0);
            server.pull(request.with_limit(500)).await
        }
    });
    a.sync(&line).await.unwrap();
    assert!(line.pulls().len() > 5 && keys(&a).await.is_empty());
}

#[tokio::test]
async fn a_child_waits_for_a_parent_that_a_resolution_brought_back() {
    let world = World::with_schema(chat());
    let (a, b) = (world.device("a").await, world.device("b").await);
    let threads = a.collection("threads").with_policy(ConflictPolicy::Manual);
    b.collection("threads").put("t", &json!({})).await.unwrap();
    world.sync([&b, &a]).await;
    b.collection::<()>("threads").delete("t").await.unwrap();
    threads.put("t", &json!({"title": "kept"})).await.unwrap();
    world.sync([&b, &a]).await;

    a.resolve("threads", "t", Resolution::Mine).await.unwrap();
    let urgent = a.collection("messages").with_priority(10);
    urgent.put("m", &json!({"thread": "t"})).await.unwrap();
    world.sync([&a, &b]).await;
    assert_eq!(keys(&b).await, ["messages/m", "threads/t"]);
}

/// Checks that the delete waits for a decision, and that `m` has survived it.
async fn assert_held(world: &World, replica: &Replica, delete: &WriteHandle) {
    let held = entry(replica, delete).await;
    assert_eq!(
        (held.state, held.code),
        (EntryState::Failed, Some(ErrorCode::Conflict))
    );
    assert!(held.reason.unwrap().contains("messages/m"));
    assert_eq!(Vec::from_iter(world.state().await.into_keys()), ALL);
}

#[tokio::test]
async fn a_delete_is_held_if_the_move_that_would_spare_a_child_loses() {
    for policy in [
        ConflictPolicy::Lww,
        ConflictPolicy::ServerWins,
        ConflictPolicy::Manual,
    ] {
        let world = World::with_schema(chat());
        let (a, b) = populated(&world).await;
        let moving = messages(&a).with_policy(policy);
        moving.put("m", &json!({"thread": "u"})).await.unwrap();
        let delete = threads(&a).delete("7").await.unwrap();
        world.clock.skip(DAY / 24);
        messages(&b)
            .patch("m", &json!({"text": "edited"}))
            .await
            .unwrap();
        world.sync([&b, &a]).await;
        if policy == ConflictPolicy::Manual {
            a.resolve("messages", "m", Resolution::Theirs)
                .await
                .unwrap();
            world.sync([&a]).await;
        }
        assert_held(&world, &a, &delete).await;
        a.outbox().retry_all().await.unwrap();
        world.sync([&a]).await;
        assert_held(&world, &a, &delete).await;

        a.outbox().retry(entry(&a, &delete).await.id).await.unwrap();
        world.sync([&a]).await;
        assert_eq!(keys(&a).await, SPARED);
    }
}

#[tokio::test]
async fn a_delete_is_held_if_a_stale_write_undoes_a_move_that_the_deleter_saw() {
    let world = World::with_schema(chat());
    let (a, b) = populated(&world).await;
    let c = world.device("c").await;
    messages(&a)
        .patch("m", &json!({"thread": "u"}))
        .await
        .unwrap();
    world.sync([&a, &c]).await;
    let delete = threads(&c).delete("7").await.unwrap();
    world.clock.skip(DAY / 24);
    messages(&b)
        .put("m", &json!({"thread": 7, "text": "stale"}))
        .await
        .unwrap();
    world.sync([&b, &c]).await;
    assert_held(&world, &c, &delete).await;
}

#[tokio::test]
async fn a_delete_does_not_heal_before_the_move_that_it_relied_on() {
    for was_sent in [false, true] {
        let world = World::with_schema(chat());
        let (a, b) = populated(&world).await;
        let backup = world.server.backup();
        messages(&a)
            .patch("m", &json!({"thread": "u"}))
            .await
            .unwrap();
        world.sync([&a, &b]).await;
        let delete = threads(&b).delete("7").await.unwrap();
        if was_sent {
            world.sync([&b]).await;
        }
        world.server.restore(backup);
        world.sync([&b]).await;
        assert_held(&world, &b, &delete).await;

        world.sync([&a, &b]).await;
        b.outbox().retry_all().await.unwrap();
        world.sync([&b]).await;
        assert_eq!(keys(&b).await.len(), ALL.len() - 1);
    }
}

#[tokio::test]
async fn a_devices_own_move_and_delete_heal_with_no_decision() {
    let world = World::with_schema(chat());
    let (a, _) = populated(&world).await;
    let backup = world.server.backup();
    messages(&a)
        .patch("m", &json!({"thread": "u"}))
        .await
        .unwrap();
    threads(&a).delete("7").await.unwrap();
    world.sync([&a]).await;
    let before = world.state().await;
    world.server.restore(backup);
    world.sync([&a]).await;
    assert_eq!(world.state().await, before);
}
