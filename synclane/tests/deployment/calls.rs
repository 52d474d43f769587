//! Queued calls, sent over HTTP to an API whose first reply to each is lost.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::{Value, json};
use synclane::gateway::HttpCallSender;
use synclane::{Call, ConflictPolicy, EntryState, LocalId, Replica, WriteHandle};

use crate::support::*;

#[derive(Clone)]
struct Api {
    link: Link,
    books: Arc<Mutex<Books>>,
}

#[derive(Default)]
struct Books {
    /// The idempotency key of each request.
    keys: Vec<String>,
    effects: Vec<String>,
    replies: HashMap<String, Value>,
}

/// Takes any request once for each key, unless it is conditional.
async fn answer(
    State(api): State<Api>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> Result<Json<Value>, StatusCode> {
    let key = headers["idempotency-key"].to_str().unwrap().to_owned();
    {
        let mut books = api.books.lock();
        books.keys.push(key.clone());
        if let Some(reply) = books.replies.get(&key) {
            return Ok(Json(reply.clone()));
        }
        if headers.contains_key("if-match") {
            return Err(StatusCode::CONFLICT);
        }
        let reply = json!({ "id": 41 + books.effects.len() });
        books.effects.push(format!("{method} {uri} {body}"));
        books.replies.insert(key, reply);
    }
    api.link.hang_up();
    std::future::pending().await
}

impl Api {
    async fn start() -> Self {
        let (link, books) = (Link::new().await, Arc::default());
        let api = Self { link, books };
        let url = host(Router::new().fallback(answer).with_state(api.clone())).await;
        api.link.lead_to(&url);
        api
    }

    async fn device(&self, site: &Site) -> Replica {
        let sender = HttpCallSender::new(format!("{}/v1", self.link.url)).unwrap();
        let builder = site.builder("a.db").with_call_sender(sender);
        builder.open().await.unwrap()
    }

    fn effects(&self) -> Vec<String> {
        self.books.lock().effects.clone()
    }
}

async fn outcome(call: &WriteHandle) -> EntryState {
    let settled = soon("the call is settled", call.settled()).await;
    settled.unwrap().entries[0].state
}

#[tokio::test]
async fn calls_take_effect_once_and_get_the_servers_ids_across_lost_replies_and_a_restart() {
    let (site, api) = (Site::new(), Api::start().await);
    let server = site.serve().await;
    let (replica, expense) = (api.device(&site).await, LocalId::random());
    let create = Call::new("POST", "/expenses").with_json(&json!({ "cents": 1250 }));
    let report = Call::new("POST", "/reports").with_json(&json!({ "expenses": [expense] }));
    for call in [
        create.unwrap().creating(&expense, "/id"),
        Call::new("PUT", format!("/expenses/{expense}/submitted")),
        report.unwrap(),
    ] {
        replica.call(call).await.unwrap();
    }

    replica.sync(&client(&server.url)).await.unwrap_err();
    assert_eq!(api.effects().len(), 1);
    assert_eq!(replica.server_id(&expense).await.unwrap(), None);
    replica.close().await.unwrap();

    let replica = api.device(&site).await;
    replica.connect(client(&server.url));
    let status = status_when(&replica, |status| status.pending == 0).await;
    assert!(!status.needs_decision());
    let effects = [
        r#"POST /v1/expenses {"cents":1250}"#,
        "PUT /v1/expenses/41/submitted ",
        r#"POST /v1/reports {"expenses":[41]}"#,
    ];
    assert_eq!(api.effects(), effects);
    let keys = api.books.lock().keys.clone();
    let attempts: Vec<_> = keys.chunk_by(String::eq).map(<[_]>::len).collect();
    assert_eq!(attempts, [2, 2, 2], "{keys:?}");
}

#[tokio::test]
async fn a_409_drops_a_call_or_repeats_it_unconditionally_or_waits_as_its_policy_says() {
    let (site, api) = (Site::new(), Api::start().await);
    let server = site.serve().await;
    let replica = api.device(&site).await;
    replica.connect(client(&server.url));
    let stale = async |path, policy| {
        let call = Call::new("PUT", path).with_header("If-Match", "\"v1\"");
        replica.call(call.with_policy(policy)).await.unwrap()
    };

    let dropped = stale("dropped", ConflictPolicy::ServerWins).await;
    let waiting = stale("waiting", ConflictPolicy::Manual).await;
    let forced = stale("forced", ConflictPolicy::ClientWins).await;
    assert_eq!(outcome(&dropped).await, EntryState::Superseded);
    assert_eq!(outcome(&waiting).await, EntryState::Conflict);
    assert_eq!(outcome(&forced).await, EntryState::Confirmed);
    assert_eq!(api.effects(), ["PUT /v1/forced "]);

    let entry = waiting.entries().next().unwrap();
    replica.outbox().retry(entry).await.unwrap();
    assert_eq!(outcome(&waiting).await, EntryState::Confirmed);
    assert_eq!(api.effects(), ["PUT /v1/forced ", "PUT /v1/waiting "]);
}
