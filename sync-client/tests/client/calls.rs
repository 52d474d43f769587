//! Queued calls to an application's API.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

type Answer = dyn Fn(&CallRequest, usize) -> Result<CallResponse> + Send + Sync;

/// Answers by a function of the request and of how many came before.
#[derive(Clone)]
struct Api {
    answer: Arc<Answer>,
    requests: Arc<Mutex<Vec<CallRequest>>>,
}

#[async_trait]
impl CallSender for Api {
    async fn send(&self, request: CallRequest) -> Result<CallResponse> {
        let mut requests = self.requests.lock();
        requests.push(request.clone());
        (self.answer)(&request, requests.len() - 1)
    }
}

async fn device(
    world: &World,
    answer: impl Fn(&CallRequest, usize) -> Result<CallResponse> + Send + Sync + 'static,
) -> (Replica, Api) {
    let api = Api {
        answer: Arc::new(answer),
        requests: Arc::default(),
    };
    (
        world
            .builder("a")
            .with_call_sender(api.clone())
            .open()
            .await
            .unwrap(),
        api,
    )
}

#[tokio::test(start_paused = true)]
async fn later_calls_wait_for_the_servers_id_and_every_attempt_has_one_key() {
    let world = World::new().paused();
    let (a, api) = device(&world, |_, earlier| match earlier {
        0 => Err(error(ErrorKind::Unavailable)),
        1 => Ok(CallResponse::new(200, "<!DOCTYPE html><p>Please sign in")),
        2 => Ok(CallResponse::new(500, "")),
        _ => Ok(CallResponse::new(201, r#"{"expense": {"id": 41}}"#)),
    })
    .await;
    let local = LocalId::random();
    a.call(Call::new("post", "/expenses").creating(&local, "/expense/id"))
        .await
        .unwrap();
    let submit = Call::new("POST", format!("/expenses/{local}/submit"))
        .with_json(&json!({ "ids": [local] }))
        .unwrap();
    let submit = a.call(submit.with_priority(9)).await.unwrap();
    a.connect(world.server.clone());
    let settled = soon(submit.settled()).await.unwrap();

    assert_eq!(settled.entries[0].response.as_ref().unwrap().status, 201);
    let requests = api.requests.lock().clone();
    assert!(
        requests[..4]
            .iter()
            .all(|r| r.idempotency_key == requests[0].idempotency_key && r.method == "POST")
    );
    assert_eq!(
        (
            requests[4].path.as_str(),
            requests[4].body.as_ref().unwrap().as_str()
        ),
        ("/expenses/41/submit", r#"{"ids":[41]}"#)
    );
    assert_ne!(requests[4].idempotency_key, requests[0].idempotency_key);
    assert_eq!(a.server_id(&local).await.unwrap().unwrap().as_str(), "41");
}

#[tokio::test]
async fn a_409_follows_the_calls_policy() {
    use ConflictPolicy::*;
    for (policy, state, attempts) in [
        (ServerWins, EntryState::Superseded, 1),
        (ClientWins, EntryState::Confirmed, 2),
        (Manual, EntryState::Conflict, 1),
    ] {
        let world = World::new();
        let status = |request: &CallRequest| if request.headers.is_empty() { 204 } else { 409 };
        let (a, api) = device(&world, move |request, _| {
            Ok(CallResponse::new(status(request), ""))
        })
        .await;
        let call = a
            .call(
                Call::new("PUT", "pages/1")
                    .with_header("If-Match", "\"v1\"")
                    .with_policy(policy),
            )
            .await
            .unwrap();
        world.sync([&a]).await;
        assert_eq!(
            (entry(&a, &call).await.state, api.requests.lock().len()),
            (state, attempts)
        );

        if policy == Manual {
            a.outbox()
                .retry(call.entries().next().unwrap())
                .await
                .unwrap();
            world.sync([&a]).await;
            assert_eq!(entry(&a, &call).await.state, EntryState::Confirmed);
        }
    }
}

#[tokio::test]
async fn a_refused_call_fails_and_holds_back_only_those_that_need_its_id() {
    let world = World::new();
    let answer = |request: &CallRequest, _| {
        Ok(CallResponse::new(
            if request.path == "bad" { 422 } else { 200 },
            "no amount",
        ))
    };
    let (a, api) = device(&world, answer).await;
    let local = LocalId::random();
    let refused = a
        .call(Call::new("POST", "bad").creating(&local, "/id"))
        .await
        .unwrap();
    let dependent = a
        .call(Call::new("DELETE", format!("bad/{local}")))
        .await
        .unwrap();
    a.call(Call::new("POST", "good")).await.unwrap();
    world.sync([&a]).await;
    let refused = entry(&a, &refused).await;
    assert!(refused.state == EntryState::Failed && refused.reason.unwrap().contains("no amount"));

    a.outbox().discard(refused.id).await.unwrap();
    a.outbox()
        .retry(dependent.entries().next().unwrap())
        .await
        .unwrap();
    world.sync([&a]).await;
    assert_eq!(
        entry(&a, &dependent).await.state,
        EntryState::Failed,
        "a local id never goes out"
    );
    assert_eq!(
        api.requests
            .lock()
            .iter()
            .map(|r| r.path.as_str())
            .collect::<Vec<_>>(),
        ["bad", "good"]
    );
}

#[tokio::test(start_paused = true)]
async fn an_api_that_is_down_keeps_calls_in_order_and_holds_up_no_record() {
    let world = World::new().paused();
    let answer =
        |_: &CallRequest, earlier| Ok(CallResponse::new(if earlier < 30 { 503 } else { 200 }, ""));
    let (a, api) = device(&world, answer).await;
    a.call(Call::new("POST", "first")).await.unwrap();
    a.call(Call::new("POST", "second")).await.unwrap();
    let write = notes(&a).put("n", &json!({})).await.unwrap();
    a.connect(world.server.clone());
    assert!(soon(write.settled()).await.unwrap().is_confirmed());
    assert_eq!(a.status().await.unwrap().pending, 2);

    tokio::time::sleep(Duration::from_secs(600)).await;
    assert!(a.status().await.unwrap().is_synced());
    assert_eq!(
        api.requests
            .lock()
            .iter()
            .position(|request| request.path == "second"),
        Some(31)
    );
}

#[tokio::test]
async fn a_call_that_could_leave_the_api_is_refused() {
    let a = World::new().device("a").await;
    for call in [
        Call::new("GET", "https://example.invalid/x"),
        Call::new("GET", "x").with_header("A", "b\r\nC: d"),
    ] {
        assert_eq!(a.call(call).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
}
