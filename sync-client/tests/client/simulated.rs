//! Faults that the simulation found with replaced servers, weak links and lost writes.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

#[tokio::test]
async fn a_server_is_recognized_and_accepted_over_a_link_that_breaks_on_large_pages() {
    let (world, other) = (World::new(), World::new());
    let (a, _) = world.two_with(json!({})).await;
    let stranger = other.device("stranger").await;
    fill(&stranger, "notes", 9).await;
    other.sync([&stranger]).await;
    let line = other.line();
    line.on_pull(async |server, request| match server.pull(request).await? {
        page if page.changes.len() > 1 => Err(error(ErrorKind::Unavailable)),
        page => Ok(page),
    });

    let refusal = a.sync(&line).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::UnknownServer);
    a.accept_new_server(NewServer::TakeItsState).await.unwrap();
    a.sync(&line).await.unwrap();
    assert_eq!(state(&a).await, other.state().await);
}

/// Without the start of the log, a replica could not tell a copy of its server from that
/// server restored, and would repeat its writes on the copy.
#[tokio::test]
async fn a_replica_sends_nothing_until_it_has_noted_the_start_of_the_log() {
    let world = World::new();
    world.two_with(json!({})).await;
    let late = world.device("late").await;
    notes(&late).put("mine", &json!({})).await.unwrap();
    let line = world.line();
    line.on_pull(async |server, request| match request.limit {
        1 => Err(error(ErrorKind::Backend)),
        _ => server.pull(request).await,
    });
    late.sync(&line).await.unwrap_err();
    assert!(line.pushes().is_empty());

    world.sync([&late]).await;
    assert_eq!(world.state().await["notes/mine"], json!({}));
}

#[tokio::test]
async fn a_wrong_server_that_answers_only_one_pull_is_not_taken_for_a_restore() {
    let world = World::new();
    let (a, b) = world.two_with(json!({})).await;
    notes(&b).delete("n").await.unwrap();
    world.sync([&b]).await;
    world.compact().await;

    let (line, is_first) = (world.line(), AtomicBool::new(true));
    line.on_pull(move |server, request| {
        let server = match is_first.swap(false, Ordering::SeqCst) {
            true => MemoryProvider::new(),
            false => server,
        };
        async move { server.pull(request).await }
    });
    a.sync(&line).await.unwrap();
    assert_eq!(note(&a).await, None);
    assert_eq!(a.status().await.unwrap().missing, 0);
    assert!(line.pushes().is_empty());
}

#[tokio::test]
async fn the_refused_part_of_a_transaction_can_be_discarded_on_a_provider_without_groups() {
    let world = World::new();
    let (a, line) = (world.device("a").await, world.line());
    line.set_info(ProviderInfo::new("plain", Mode::Direct));
    line.on_push(async |server, mut request| {
        for op in request.ops.iter_mut().filter(|op| op.key == "refused") {
            op.stamp.clock = Stamp::MAX_CLOCK + 1;
        }
        server.push(request).await
    });
    let mut tx = a.transaction().await.unwrap();
    for key in ["taken", "refused"] {
        tx.put(&notes(&a), key, &json!({})).await.unwrap();
    }
    tx.commit().await.unwrap();
    a.sync(&line).await.unwrap();

    let failed = entries(&a, EntryFilter::needing_decision()).await;
    a.outbox().discard(failed[0].id).await.unwrap();
    let all = entries(&a, EntryFilter::all()).await;
    let states: Vec<_> = all.iter().map(|entry| entry.state).collect();
    assert_eq!(states, [EntryState::Confirmed, EntryState::Discarded]);
}

#[tokio::test]
async fn a_delete_waits_for_a_move_that_hides_another_devices_move_under_it() {
    let world = World::with_schema(chat());
    let (a, b) = (world.device("a").await, world.device("b").await);
    let table = |replica: &Replica, name| replica.collection::<serde_json::Value>(name);
    table(&a, "threads").put("t", &json!({})).await.unwrap();
    let under = |thread| json!({ "thread": thread });
    table(&a, "messages").put("m", &under("x")).await.unwrap();
    world.sync([&a, &b]).await;

    table(&b, "messages").patch("m", &under("t")).await.unwrap();
    let yielding = table(&a, "messages").with_policy(ConflictPolicy::ServerWins);
    yielding.patch("m", &under("y")).await.unwrap();
    let delete = table(&a, "threads").delete("t").await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(world.state().await["messages/m"], under("t"));
    assert_eq!(entry(&a, &delete).await.state, EntryState::Failed);
}

#[tokio::test]
async fn an_edit_revives_nothing_when_its_create_lost_and_a_later_put_applied() {
    let world = World::new();
    let (a, b) = (world.device("a").await, world.device("b").await);
    notes(&b).put("n", &json!({"x": "b"})).await.unwrap();
    // Writes with different policies do not fold.
    use ConflictPolicy::{ClientWins, Lww, ServerWins};
    for (x, policy) in [ServerWins, ClientWins, Lww, ServerWins]
        .into_iter()
        .enumerate()
    {
        let notes = notes(&a).with_policy(policy);
        notes.put("n", &json!({ "x": x })).await.unwrap();
    }
    world.sync([&b]).await;
    let (line, mut info) = (world.line(), world.server.info().await.unwrap());
    info.limits.batch_ops = 1;
    line.set_info(info);
    line.on_push(async |server, request| match request.ops[0].stamp.clock {
        1 | 2 => server.push(request).await,
        _ => Err(error(ErrorKind::Unauthenticated)),
    });
    a.sync(&line).await.unwrap_err();

    world.sync([&b]).await;
    notes(&b).delete("n").await.unwrap();
    world.sync([&b, &a]).await;
    assert!(world.state().await.is_empty());
}

#[tokio::test]
async fn a_delete_is_held_when_it_takes_over_the_cascade_of_a_held_delete() {
    let world = World::with_schema(chat());
    let (a, b) = (world.device("a").await, world.device("b").await);
    let table = |replica: &Replica, name| replica.collection::<serde_json::Value>(name);
    let on = |message| json!({ "reply_to": message });
    table(&a, "messages").put("r", &on("x")).await.unwrap();
    table(&a, "threads").put("t", &json!({})).await.unwrap();
    let message = json!({"thread": "t"});
    table(&a, "messages").put("m", &message).await.unwrap();
    world.sync([&a, &b]).await;

    table(&b, "messages").patch("r", &on("m")).await.unwrap();
    let yielding = table(&a, "messages").with_policy(ConflictPolicy::ServerWins);
    yielding.patch("r", &on("y")).await.unwrap();
    let of_message = table(&a, "messages").delete("m").await.unwrap();
    let of_thread = table(&a, "threads").delete("t").await.unwrap();
    // From here on the reply shows under a parent that neither delete takes.
    yielding.put("r", &on("z")).await.unwrap();
    world.sync([&b, &a]).await;

    assert_eq!(world.state().await["messages/r"], on("m"));
    for delete in [of_message, of_thread] {
        assert_eq!(entry(&a, &delete).await.state, EntryState::Failed);
    }
}

#[tokio::test]
async fn a_delete_is_held_when_a_later_move_overtakes_it_and_ends_under_it() {
    let world = World::with_schema(chat());
    let (a, b) = (world.device("a").await, world.device("b").await);
    let table = |replica: &Replica, name| replica.collection::<serde_json::Value>(name);
    let on = |message| json!({ "reply_to": message });
    table(&a, "threads").put("t", &json!({})).await.unwrap();
    table(&a, "messages").put("r", &on("x")).await.unwrap();
    world.sync([&a, &b]).await;

    let delete = table(&a, "threads").delete("t").await.unwrap();
    let urgent = table(&a, "messages").with_priority(1);
    urgent.patch("r", &on("m")).await.unwrap();
    let (line, mut info) = (world.line(), world.server.info().await.unwrap());
    info.limits.batch_ops = 1;
    line.set_info(info);
    line.on_push(
        async |server, request| match request.ops[0].table == "threads" {
            true => Err(error(ErrorKind::Unauthenticated)),
            false => server.push(request).await,
        },
    );
    a.sync(&line).await.unwrap_err();

    let message = json!({"thread": "t"});
    table(&b, "messages").put("m", &message).await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(world.state().await["messages/r"], on("m"));
    assert_eq!(entry(&a, &delete).await.state, EntryState::Failed);
}

#[tokio::test]
async fn a_failed_delete_is_held_for_a_record_that_moved_under_it_meanwhile() {
    let world = World::with_schema(chat());
    let (a, b) = (world.device("a").await, world.device("b").await);
    let table = |replica: &Replica, name| replica.collection::<serde_json::Value>(name);
    let under = |thread| json!({ "thread": thread });
    table(&a, "threads").put("t", &json!({})).await.unwrap();
    for key in ["m", "n"] {
        table(&a, "messages").put(key, &under("x")).await.unwrap();
    }
    world.sync([&a, &b]).await;
    let delete = table(&a, "threads").delete("t").await.unwrap();
    table(&b, "messages").patch("m", &under("t")).await.unwrap();
    world.sync([&b, &a]).await;

    table(&b, "messages").patch("m", &under("x")).await.unwrap();
    table(&b, "messages").patch("n", &under("t")).await.unwrap();
    world.sync([&b, &a]).await;
    assert_eq!(a.outbox().retry_all().await.unwrap(), 1);
    world.sync([&a]).await;
    assert_eq!(world.state().await["messages/n"], under("t"));
    assert_eq!(entry(&a, &delete).await.state, EntryState::Failed);
}

/// The urgent write overtakes a message that waits for its thread, so its refusal would
/// usually not be final.
#[tokio::test]
async fn an_urgent_write_that_is_refused_does_not_starve_the_writes_that_the_server_defers() {
    let world = World::with_schema(chat());
    let (a, line) = (world.device("a").await, world.line());
    let table = |name| a.collection::<serde_json::Value>(name);
    table("threads").put("t", &json!({})).await.unwrap();
    let message = json!({"thread": "t"});
    table("messages").put("m", &message).await.unwrap();
    let urgent = table("threads").with_priority(1);
    let refused = urgent.put("refused", &json!({})).await.unwrap();
    line.on_push(async |server, request| {
        if request.ops[0].key != "refused" {
            return server.push(request).await;
        }
        let results = request.ops.into_iter().map(|op| {
            let kind = match op.key.as_str() {
                "refused" => ErrorKind::Forbidden,
                _ => ErrorKind::RateLimited,
            };
            OpResult::rejected(op.stamp.op_id, &error(kind))
        });
        Ok(PushResponse::new(results.collect(), Version::ZERO))
    });

    soon(a.sync(&line)).await.unwrap();
    assert_eq!(line.pushes()[0].ops.len(), 2);
    assert_eq!(entry(&a, &refused).await.state, EntryState::Failed);
    assert_eq!(world.state().await["messages/m"], message);
}

#[tokio::test]
async fn a_lost_field_is_reported_when_the_answer_is_lost_and_the_repeat_is_deferred() {
    let world = World::new();
    let (a, b) = world.two_with(json!({"x": 0, "y": 0})).await;
    let (yielding, edit) = (
        notes(&a).with_policy(ConflictPolicy::ServerWins),
        json!({"x": 1, "y": 1}),
    );
    let write = yielding.patch("n", &edit).await.unwrap();
    notes(&b).patch("n", &json!({"x": 2})).await.unwrap();
    world.sync([&b]).await;
    let line = world.line();
    line.on_push(async |server, request| {
        server.push(request).await?;
        Err(error(ErrorKind::Unauthenticated))
    });
    a.sync(&line).await.unwrap_err();

    let urgent = notes(&a).with_priority(1);
    urgent.put("other", &json!({})).await.unwrap();
    let line = world.line();
    line.on_push(async |server, mut request| {
        let deferred = request.ops.split_off(1).into_iter();
        let mut response = server.push(request).await?;
        let later = error(ErrorKind::RateLimited);
        (response.results).extend(deferred.map(|op| OpResult::rejected(op.stamp.op_id, &later)));
        Ok(response)
    });
    a.sync(&line).await.unwrap();
    assert_eq!(line.pushes()[0].ops.len(), 2);
    assert_eq!(entry(&a, &write).await.lost_fields, ["x"]);
}
