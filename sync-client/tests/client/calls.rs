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
    for path in 0..20 {
        a.call(Call::new("POST", path.to_string())).await.unwrap();
    }
    let write = notes(&a).put("n", &json!({})).await.unwrap();
    a.connect(world.server.clone());
    assert!(soon(write.settled()).await.unwrap().is_confirmed());
    assert_eq!(a.status().await.unwrap().pending, 20);

    tokio::time::sleep(Duration::from_secs(600)).await;
    assert!(a.status().await.unwrap().is_synced());
    let number = |request: &CallRequest| request.path.parse::<u8>().unwrap();
    let answered = Vec::from_iter(api.requests.lock()[30..].iter().map(number));
    // The first may be one that was trying whether only those before it were at fault.
    assert!(
        answered.len() == 20 && answered[1..].is_sorted(),
        "{answered:?}"
    );
}

#[tokio::test]
async fn a_call_that_never_gets_through_is_named_and_blocks_no_other() {
    let world = World::new();
    let status = |request: &CallRequest| if request.path == "slow" { 504 } else { 200 };
    let (a, _) = device(&world, move |request, _| {
        Ok(CallResponse::new(status(request), ""))
    })
    .await;
    let slow = a.call(Call::new("POST", "slow")).await.unwrap();
    let quick = a.call(Call::new("POST", "quick")).await.unwrap();
    for _ in 0..4 {
        a.sync(&world.server).await.unwrap_err();
    }
    assert_eq!(entry(&a, &quick).await.state, EntryState::Confirmed);
    let slow = entry(&a, &slow).await;
    assert!(slow.state == EntryState::Pending && slow.reason.unwrap().contains("504"));
}

#[tokio::test]
async fn calls_to_one_path_keep_their_order_when_one_between_them_is_discarded() {
    let world = World::new();
    let (a, api) = device(&world, |_, _| Ok(CallResponse::new(200, ""))).await;
    let mut calls = Vec::new();
    for priority in 1..=3 {
        let call = Call::new("PUT", "page").with_json(&priority).unwrap();
        calls.extend(
            a.call(call.with_priority(priority))
                .await
                .unwrap()
                .entries(),
        );
    }
    a.outbox().discard(calls[1]).await.unwrap();
    world.sync([&a]).await;
    let body = |request: &CallRequest| request.body.as_ref().unwrap().as_str().to_owned();
    assert_eq!(
        Vec::from_iter(api.requests.lock().iter().map(body)),
        ["1", "3"]
    );
}

#[tokio::test]
async fn a_corrected_call_creates_the_id_of_one_that_was_discarded() {
    let world = World::new();
    let (a, _) = device(&world, |_, _| Ok(CallResponse::new(200, r#"{"id":7}"#))).await;
    let local = LocalId::random();
    let create = || a.call(Call::new("POST", "things").creating(&local, "/id"));
    let first = create().await.unwrap().entries().next().unwrap();
    assert_eq!(create().await.unwrap_err().kind(), ErrorKind::Invalid);
    a.outbox().discard(first).await.unwrap();
    create().await.unwrap();
    world.sync([&a]).await;
    assert_eq!(a.server_id(&local).await.unwrap().unwrap().as_str(), "7");
    assert_eq!(create().await.unwrap_err().kind(), ErrorKind::Invalid);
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

#[tokio::test(start_paused = true)]
async fn calls_that_hang_never_starve_record_writes() {
    struct Hanging;

    #[async_trait]
    impl CallSender for Hanging {
        async fn send(&self, _: CallRequest) -> Result<CallResponse> {
            std::future::pending().await
        }
    }

    let world = World::new().paused();
    let a = world
        .builder("a")
        .with_call_sender(Hanging)
        .open()
        .await
        .unwrap();
    for path in ["a", "b", "c"] {
        a.call(Call::new("POST", path)).await.unwrap();
    }
    a.connect(world.server.clone());
    tokio::time::sleep(Duration::from_secs(3600)).await;
    notes(&a).put("n", &json!({})).await.unwrap();
    tokio::time::sleep(Duration::from_secs(300)).await;
    assert_eq!(world.logged_keys().await, ["n"]);
}
