//! Replicas of every released format, each with entries in every open state.

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

/// Gives each call's path as the id of what it made.
struct Api;

#[async_trait]
impl CallSender for Api {
    async fn send(&self, request: CallRequest) -> Result<CallResponse> {
        let body = json!({"id": 41, "path": request.path, "headers": request.headers});
        Ok(CallResponse::new(200, body.to_string()))
    }
}

/// Gives the world's server the changes in `log`, and makes the replica `a` from a dump.
async fn load(world: &World, log: &str, dump: &str) {
    for line in log.lines() {
        let change: Change = serde_json::from_str(line).unwrap();
        let op = Operation::put(
            change.table,
            change.key,
            change.payload.unwrap(),
            change.stamp,
        );
        let request = PushRequest::new(Scope::new("w"), vec![op]);
        world.server.push(request).await.unwrap();
    }
    let file = rusqlite::Connection::open(world.path("a")).unwrap();
    file.execute_batch(dump).unwrap();
}

#[tokio::test]
async fn a_replica_of_format_2_keeps_its_missing_records_and_the_steps_of_a_folded_entry() {
    let world = picky();
    let log = include_str!("../fixtures/format-2.jsonl");
    load(&world, log, include_str!("../fixtures/format-2.sql")).await;
    let a = world.device("a").await;
    let status = a.status().await.unwrap();
    assert_eq!((status.pending, status.missing), (4, 1));

    a.missing().put_back("notes", "kept").await.unwrap();
    world.sync([&a]).await;
    let expected = json!({
        "notes/folded": {"text": "fine"},
        "notes/kept": {"text": "edited"},
        "notes/n": {"votes": 2},
        "notes/put_back": {},
    });
    assert_eq!(json!(world.state().await), expected);
    assert!(
        a.collection::<serde_json::Value>("pins")
            .get("p")
            .await
            .unwrap()
            .is_some()
    );
    assert_eq!(
        a.status().await.unwrap().failed,
        1,
        "the second step of the folded entry"
    );
}

#[tokio::test]
async fn a_replica_of_format_1_opens_whole_and_its_outbox_arrives() {
    use EntryState::*;

    let world = World::with_schema(chat().with_table("notes", Table::new()));
    let log = include_str!("../fixtures/format-1.jsonl");
    load(&world, log, include_str!("../fixtures/format-1.sql")).await;

    let builder = Replica::builder(world.path("a")).with_clock(world.clock.clone());
    let a = builder.with_call_sender(Api).open().await.unwrap();
    let before = entries(&a, EntryFilter::all()).await;
    let states = Vec::from_iter(before.iter().map(|entry| entry.state));
    assert_eq!(states[..5], [Confirmed, Conflict, Failed, Sent, InFlight]);
    assert_eq!(states[5..], [Pending; 6]);
    assert_eq!(before[2].reason.as_deref(), Some("not today"));
    assert_eq!(
        a.setting("remote").await.unwrap().unwrap(),
        "https://sync.example.com"
    );
    let moved = a.query("SELECT key FROM messages WHERE thread = 't3' ORDER BY key");
    assert_eq!(moved.fetch::<String>().await.unwrap(), ["m1", "m3"]);
    assert!(
        !keys(&a).await.contains(&"messages/m2".into()),
        "its thread is deleted"
    );

    a.outbox().retry(before[2].id).await.unwrap();
    a.resolve("notes", "n", Resolution::Mine).await.unwrap();
    // The server was rebuilt, so its commits have other ids than the checkpoint names.
    let line = world.line();
    line.on_pull(async |server, request| server.pull(request.with_checkpoint(None)).await);
    a.sync(&line).await.unwrap();

    let expected = json!({
        "messages/m1": {"thread": "t3"},
        "messages/m3": {"thread": "t3", "n": 9_007_199_254_740_993_u64},
        "notes/failed": {"title": "refused"},
        "notes/in_flight": {"title": "unanswered"},
        "notes/n": {"title": "mine", "stars": 1},
        "notes/sent": {"title": "answered"},
        "threads/t1": {},
        "threads/t3": {},
    });
    assert_eq!(json!(world.state().await), expected);
    assert_eq!(json!(state(&a).await), expected);
    assert_eq!(world.log().await.len(), 15, "nothing was written twice");
    let after = entries(&a, EntryFilter::all()).await;
    assert!(after.iter().all(|entry| entry.state == Confirmed));
    let answer = |entry: &Entry| entry.response.clone().unwrap().body;
    assert!(answer(&after[9]).contains("X-Trip"));
    assert!(answer(&after[10]).contains("/expenses/41/submit"));
}

#[tokio::test]
async fn repeated_member_names_in_format_1_are_read_one_way_and_their_writes_arrive() {
    let world = World::new();
    let dump = include_str!("../fixtures/format-1.sql");
    let dump = dump.replace(
        r#"{"thread":"t3","n""#,
        r#"{"thread":"t2","thread":"t3","n""#,
    );
    assert!(dump.contains(r#""t2","thread""#));
    load(&world, "", &dump).await;

    let a = Replica::builder(world.path("a")).open().await.unwrap();
    let parent = a.query("SELECT thread FROM messages WHERE key = 'm3'");
    assert_eq!(parent.fetch::<String>().await.unwrap(), ["t3"]);
    for entry in entries(&a, EntryFilter::open()).await {
        if let Action::Put { payload, .. } = entry.action {
            assert_eq!(payload.repeated_name(), None);
        }
    }
}
