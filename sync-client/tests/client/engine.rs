//! The engine against a network and a server that misbehave.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use synclane_client::*;
use synclane_core::*;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

/// Has pushes commit at once, and their replies wait for a permit each.
fn hold_replies(line: &Line) -> Arc<Semaphore> {
    let replies = Arc::new(Semaphore::new(0));
    let permits = Arc::clone(&replies);
    line.on_push(move |server, request| {
        let permits = Arc::clone(&permits);
        async move {
            let reply = server.push(request).await;
            permits.acquire().await.unwrap().forget();
            reply
        }
    });
    replies
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_does_not_undo_a_newer_version() {
    let world = World::new().paused();
    let (a, b) = world.two_with(json!({})).await;
    let line = world.line();
    let replies = hold_replies(&line);
    a.connect(line);
    let write = notes(&a).put("n", &json!({"by": "a"})).await.unwrap();
    until(&a, |status| status.cursor.get() == 2).await;
    world.sync([&b]).await;
    notes(&b).put("n", &json!({"by": "b"})).await.unwrap();
    world.sync([&b]).await;
    until(&a, |status| status.cursor.get() == 3).await;
    assert_eq!(note(&a).await, Some(json!({"by": "b"})));

    replies.add_permits(1);
    assert!(soon(write.settled()).await.unwrap().is_confirmed());
    assert_eq!(note(&a).await, Some(json!({"by": "b"})));
}

#[tokio::test(start_paused = true)]
async fn an_edit_during_the_flight_of_another_survives_and_is_no_conflict() {
    let world = World::new().paused();
    let a = world.device("a").await;
    let line = world.line();
    let replies = hold_replies(&line);
    a.connect(line);
    let manual = notes(&a).with_policy(ConflictPolicy::Manual);
    manual.put("n", &json!({"text": "one"})).await.unwrap();
    until(&a, |status| status.in_flight == 1).await;
    let second = manual.patch("n", &json!({"text": "two"})).await.unwrap();
    replies.add_permits(1);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(note(&a).await, Some(json!({"text": "two"})));

    replies.add_permits(1);
    assert!(soon(second.settled()).await.unwrap().is_confirmed());
    assert_eq!(world.state().await["notes/n"], json!({"text": "two"}));
}

#[tokio::test]
async fn the_echo_of_a_create_does_not_bring_back_what_was_since_deleted() {
    let world = World::new();
    let a = world.device("a").await;
    world.sync([&a]).await;
    let line = world.line();
    line.on_pull(async |server, request| {
        let page = server.pull(request).await?;
        if page.changes.is_empty() {
            Ok(page)
        } else {
            Err(error(ErrorKind::Unavailable))
        }
    });
    notes(&a).put("n", &json!({})).await.unwrap();
    a.sync(&line).await.unwrap_err();
    notes(&a).delete("n").await.unwrap();

    line.mend();
    line.on_push(async |_, _| Err(error(ErrorKind::Unavailable)));
    a.sync(&line).await.unwrap_err();
    assert_eq!(
        (a.status().await.unwrap().cursor.get(), note(&a).await),
        (1, None)
    );
    world.sync([&a]).await;
    assert!(note(&a).await.is_none() && world.state().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_long_partition_fails_nothing_and_heals_by_itself() {
    let world = World::new().paused();
    let a = world
        .builder("a")
        .with_max_attempts(2)
        .open()
        .await
        .unwrap();
    let line = world.line();
    a.connect(line.clone());
    until(&a, |status| status.connection == Connection::Live).await;
    line.set_down(true);
    let write = notes(&a).put("n", &json!({})).await.unwrap();
    sleep(MINUTE * 120).await;
    assert_eq!(a.status().await.unwrap().connection, Connection::Offline);
    let tries = line.greetings();
    assert!(
        tries[1..]
            .windows(2)
            .all(|pair| pair[1] - pair[0] <= Duration::from_secs(15))
    );
    assert!(tries.len() < 1000, "{} tries do not back off", tries.len());

    line.set_down(false);
    let settled = soon(write.settled()).await.unwrap();
    assert!(settled.is_confirmed() && settled.entries[0].attempts == 0);
    assert_eq!(
        until(&a, |status| status.connection == Connection::Live)
            .await
            .problem,
        None
    );
}

#[tokio::test(start_paused = true)]
async fn word_that_the_network_is_back_ends_the_wait() {
    let world = World::new().paused();
    let a = world.device("a").await;
    let line = world.line();
    line.set_down(true);
    a.connect(line.clone());
    sleep(MINUTE * 5).await;
    let (write, told) = (
        notes(&a).put("n", &json!({})).await.unwrap(),
        Instant::now(),
    );
    line.set_down(false);
    a.network_is_back();
    assert!(write.settled().await.unwrap().is_confirmed());
    assert_eq!(told.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_breaks_its_batch_is_found_backs_off_and_fails_in_the_end() {
    let world = World::new().paused();
    let a = world
        .builder("a")
        .with_max_attempts(14)
        .open()
        .await
        .unwrap();
    fill(&a, "notes", 100).await;
    let (line, mut events) = (world.line(), a.events());
    line.on_push(
        async |server, request| match request.ops.iter().any(|op| op.key == "k000042") {
            true => Err(error(ErrorKind::Backend)),
            false => server.push(request).await,
        },
    );
    a.connect(line.clone());
    until(&a, |status| status.pending == 1).await;
    assert!(line.pushes().len() < 30);
    assert!(world.logged_keys().await.is_sorted());

    sleep(MINUTE * 120).await;
    let failed = entries(&a, EntryFilter::open()).await.remove(0);
    assert_eq!(
        (failed.state, failed.attempts, failed.code),
        (EntryState::Failed, 14, Some(ErrorCode::ServerError))
    );
    let waits = taken(&mut events)
        .into_iter()
        .filter_map(|event| match event {
            Event::Retry {
                entry: Some(_),
                wait,
                ..
            } => Some(wait),
            _ => None,
        });
    let waits: Vec<_> = waits.collect();
    assert!(
        waits[0] <= Duration::from_secs(1) && (MINUTE * 15..=MINUTE * 30).contains(&waits[12]),
        "{waits:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_that_errs_on_everything_is_not_asked_about_each_entry() {
    let world = World::new().paused();
    let a = world.device("a").await;
    fill(&a, "notes", 500).await;
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::Backend)));
    assert_eq!(a.sync(&line).await.unwrap_err().kind(), ErrorKind::Backend);
    assert!(line.pushes().len() < 20);

    line.mend();
    a.sync(&line).await.unwrap();
    assert!(
        a.status().await.unwrap().is_synced(),
        "an explicit sync does not wait out a back-off"
    );
}

#[tokio::test(start_paused = true)]
async fn an_engine_that_is_stopped_during_a_retry_sends_the_entry_later_and_once() {
    let world = World::new().paused();
    let a = world.device("a").await;
    let line = world.line();
    line.on_push(async |server, request| {
        server.push(request).await.and(std::future::pending().await)
    });
    a.connect(line.clone());
    let write = notes(&a).put("n", &json!({})).await.unwrap();
    sleep(MINUTE * 3).await;
    assert_eq!(
        (line.pushes().len(), a.status().await.unwrap().in_flight),
        (2, 1),
        "a hung call goes out again"
    );
    let id = write.entries().next().unwrap();
    drop((a, write));

    let a = world.device("a").await;
    world.sync([&a]).await;
    assert_eq!(
        a.outbox().get(id).await.unwrap().unwrap().state,
        EntryState::Confirmed
    );
    assert_eq!(world.log().await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_honoured() {
    let world = World::new().paused();
    let a = world.device("a").await;
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::RateLimited).with_retry_after(MINUTE * 10)));
    a.connect(line.clone());
    let write = notes(&a).put("n", &json!({})).await.unwrap();
    sleep(MINUTE).await;
    line.mend();
    a.network_is_back();
    sleep(MINUTE * 8).await;
    assert_eq!(line.pushes().len(), 1);
    assert!(soon(write.settled()).await.unwrap().is_confirmed());
}

#[tokio::test]
async fn batches_shrink_under_a_size_limit_and_only_what_is_too_large_alone_fails() {
    let world = World::new();
    let a = world.device("a").await;
    for i in 0..30 {
        let text = "x".repeat(if i == 10 { 200_000 } else { 20_000 });
        notes(&a)
            .put(&format!("{i:02}"), &json!({ "text": text }))
            .await
            .unwrap();
    }
    let line = world.line();
    line.on_push(
        async |server, request| match serde_json::to_vec(&request).unwrap().len() {
            ..100_000 => server.push(request).await,
            _ => Err(error(ErrorKind::Oversized)),
        },
    );
    a.sync(&line).await.unwrap();
    assert_eq!(world.log().await.len(), 29);
    let failed = entries(&a, EntryFilter::open()).await;
    assert_eq!(
        (failed.len(), failed[0].code),
        (1, Some(ErrorCode::Oversized))
    );
}

#[tokio::test]
async fn answers_that_cannot_be_true_settle_nothing_and_move_no_cursor() {
    let world = World::new();
    let (a, _) = world.two_with(json!({})).await;
    fill(&a, "notes", 2).await;
    let line = world.line();
    type Results = fn(&PushRequest) -> Vec<OpId>;
    let results: [Results; 3] = [
        |push| match &push.ops[..] {
            [first, second] => vec![second.stamp.op_id.clone(), first.stamp.op_id.clone()],
            _ => vec![OpId::random()],
        },
        |_| vec![],
        |push| vec![push.ops[0].stamp.op_id.clone(), OpId::random()],
    ];
    for results in results {
        line.on_push(move |_, request| async move {
            let applied = results(&request)
                .into_iter()
                .map(|id| OpResult::applied(id, 1.into()));
            Ok(PushResponse::new(applied.collect(), 1.into()))
        });
        assert_eq!(a.sync(&line).await.unwrap_err().kind(), ErrorKind::Protocol);
    }
    let late = Change::new(
        9.into(),
        RecordKey::new("notes", "n"),
        None,
        Stamp::new("d", "o", "h", 9),
    );
    for page in [
        Page::new(vec![], 0.into(), false),
        Page::new(vec![], 1.into(), true),
        Page::new(vec![late], 5.into(), false),
    ] {
        line.on_pull(move |_, _| std::future::ready(Ok(page.clone())));
        assert_eq!(a.sync(&line).await.unwrap_err().kind(), ErrorKind::Protocol);
    }
    let status = a.status().await.unwrap();
    assert_eq!(
        (
            status.pending,
            status.in_flight,
            status.failed,
            status.cursor.get()
        ),
        (2, 0, 0, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn one_who_may_not_write_keeps_receiving_and_loses_nothing() {
    let world = World::new().paused();
    let (a, b) = world.two_with(json!({})).await;
    let line = world.line();
    line.on_push(async |_, _| Err(error(ErrorKind::Forbidden)));
    a.connect(line.clone());
    let write = notes(&a).put("mine", &json!({})).await.unwrap();
    sleep(MINUTE * 10).await;
    notes(&b).put("theirs", &json!({})).await.unwrap();
    world.sync([&b]).await;
    let status = until(&a, |status| status.cursor.get() == 2).await;
    assert_eq!(
        (status.connection, status.failed),
        (Connection::Unauthorized, 0)
    );

    line.mend();
    assert!(soon(write.settled()).await.unwrap().is_confirmed());
}

#[tokio::test]
async fn queued_writes_are_not_sent_as_another_user() {
    let world = World::new();
    let a = world.device("a").await;
    let line = world.line();
    let signed_in = async |user: &str| {
        let mut info = world.server.info().await.unwrap();
        info.user = Some(user.into());
        line.set_info(info);
        a.sync(&line).await
    };
    signed_in("first").await.unwrap();
    notes(&a).put("n", &json!({})).await.unwrap();
    assert_eq!(
        signed_in("second").await.unwrap_err().kind(),
        ErrorKind::WrongUser
    );
    assert!(line.pushes().is_empty());
    assert_eq!(
        world
            .builder("a")
            .with_user("second")
            .open()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::WrongUser
    );

    signed_in("first").await.unwrap();
    assert_eq!(line.pushes()[0].user, Some("first".into()));
}

#[tokio::test]
async fn events_and_runs_tell_what_happened() {
    let world = World::new();
    let a = world.device("a").await;
    let mut events = a.events();
    notes(&a).put("n", &json!({})).await.unwrap();
    let run = a.sync(&world.server).await.unwrap();
    assert_eq!((run.pushed, run.pulled), (1, 1));
    let names: Vec<_> = taken(&mut events).iter().map(Event::name).collect();
    let expected = "captured scan_started scan_progressed scan_finished push_started push_finished pull_applied statistics";
    assert_eq!(names.join(" "), expected);

    for _ in 0..210 {
        world.sync([&a]).await;
    }
    assert_eq!(a.runs().await.unwrap().len(), 200);
}

#[tokio::test]
async fn a_sync_while_connected_is_done_by_the_background_engine() {
    let world = World::new();
    let a = world.device("a").await;
    let (line, unused) = (world.line(), world.line());
    a.connect(line.clone());
    until(&a, |status| status.connection == Connection::Live).await;
    fill(&a, "notes", 50).await;
    soon(a.sync(&unused)).await.unwrap();
    assert!(a.status().await.unwrap().is_synced() && unused.greetings().is_empty());

    line.set_down(true);
    assert_eq!(
        soon(a.sync(&unused)).await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    a.disconnect().await;
    assert_eq!(
        a.status().await.unwrap().connection,
        Connection::Disconnected
    );
}

#[tokio::test(start_paused = true)]
async fn upkeep_does_not_wait_for_what_the_subscription_holds() {
    /// Its subscription takes a while to start, under a lock that reports need too.
    struct Locking(MemoryProvider, tokio::sync::Mutex<()>);

    #[async_trait]
    impl SyncProvider for Locking {
        async fn push(&self, request: PushRequest) -> Result<PushResponse> {
            self.0.push(request).await
        }

        async fn pull(&self, request: PullRequest) -> Result<Page> {
            self.0.pull(request).await
        }

        fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
            Box::pin(futures_util::FutureExt::flatten_stream(async {
                let _held = self.1.lock().await;
                tokio::time::sleep(Duration::from_secs(5)).await;
                self.0.subscribe(request)
            }))
        }

        async fn report_cursor(&self, report: CursorReport) -> Result<()> {
            let _held = self.1.lock().await;
            self.0.report_cursor(report).await
        }
    }

    let world = World::new().paused();
    let (a, b) = world.two_with(json!({})).await;
    notes(&b).put("n", &json!({"edits": 1})).await.unwrap();
    world.sync([&b]).await;
    a.connect(Locking(world.server.clone(), Default::default()));
    tokio::time::sleep(Duration::from_secs(10)).await;
    notes(&b).put("n", &json!({"edits": 2})).await.unwrap();
    world.sync([&b]).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(note(&a).await, Some(json!({"edits": 2})));
}

#[tokio::test]
async fn the_summary_says_synced_only_when_connected_with_nothing_left() {
    let world = World::with_schema(Schema::new().with_table("notes", Table::new()));
    let replica = world
        .builder("a")
        .with_schema(Schema::new())
        .open()
        .await
        .unwrap();
    let summary = async || replica.status().await.unwrap().summary();
    replica
        .collection("notes")
        .put("n", &json!({}))
        .await
        .unwrap();
    assert_eq!(summary().await.text, "Not connected, 1 change waiting");

    replica.connect(world.server.clone());
    until(&replica, |status| {
        status.summary().state == SyncState::Synced
    })
    .await;
    replica
        .collection("unknown")
        .put("u", &json!({}))
        .await
        .unwrap();
    until(&replica, |status| status.failed == 1).await;
    assert_eq!(summary().await.to_string(), "1 change not synced");
    assert_eq!(summary().await.state, SyncState::NeedsAttention);
}
