//! A stream from its first page to its end.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

fn stream(server: &Server, query: &str) -> reqwest::RequestBuilder {
    server.get(&format!("/api/sync/stream?workspaceId=w&{query}"))
}

#[tokio::test]
async fn a_stream_starts_at_once_beats_and_asks_not_to_be_held_back() {
    let server = Server::start(Auth::none(), |builder| builder.with_heartbeat(BRIEF)).await;
    server
        .backend
        .push(batch([put_of("a", 5000)]))
        .await
        .unwrap();
    let response = send(stream(&server, "cursor=0").header("accept-encoding", "gzip")).await;
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    assert_eq!(response.headers()["x-accel-buffering"], "no");
    assert!(!response.headers().contains_key("content-encoding"));

    let mut events = Events::open(stream(&server, "cursor=now")).await;
    let first = events.block().await.unwrap();
    assert!(
        first.starts_with("event: changes\nid: 1\ndata: {\"changes\":[],"),
        "{first}"
    );
    assert_eq!(events.block().await.unwrap(), ": heartbeat");
    server.backend.write("b").await;
    assert_eq!(keys(&events.page().await), ["b"]);
}

#[tokio::test]
async fn a_browser_resumes_with_its_old_url_and_the_last_event_id() {
    let server = Server::open().await;
    server.backend.write("a").await;
    let checkpoint = server
        .backend
        .pull(from(0))
        .await
        .unwrap()
        .checkpoint
        .unwrap();
    server.backend.write("b").await;
    server.backend.write("c").await;
    for query in [&format!("cursor=1&checkpoint={checkpoint}"), "cursor=now"] {
        let mut events = Events::open(stream(&server, query).header("last-event-id", "2")).await;
        assert_eq!(keys(&events.page().await), ["c"]);
    }
}

#[tokio::test]
async fn an_error_is_a_status_before_the_first_page_and_an_event_after_it() {
    let server = Server::open().await;
    refused(stream(&server, "cursor=5"), 409, "CONFLICT").await;

    let client = server.client();
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();
    let mut events = Events::open(stream(&server, "cursor=0")).await;
    events.page().await;
    server
        .backend
        .fail_with(Error::new(ErrorKind::Backend, "a password"));
    let error = events.error().await;
    assert_eq!(error["errorCode"], "SERVER_ERROR");
    assert!(!error.to_string().contains("password"));
    assert_eq!(kind(next(&mut pages).await), ErrorKind::Backend);
    assert!(pages.next().await.is_none());

    server.backend.fail_with(None);
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();
    server.backend.write("a").await;
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["a"]);
}

#[tokio::test]
async fn a_removed_member_loses_the_stream_and_the_others_keep_theirs() {
    // With many users the gateway reads the list of members, and not each role.
    for others in [1, 8] {
        let server = Server::guarded().await;
        let mut kept = Vec::new();
        for user in (0..others).map(|index| format!("user{index}")) {
            server.backend.admit(&user, Role::Viewer).await;
            kept.push(Events::open(stream(&server, "cursor=0").bearer_auth(token(&user))).await);
        }
        let client = server.client_of("editor");
        let mut pages = client.subscribe(from(0));
        next(&mut pages).await.unwrap();

        let (workspace, user) = ("w".into(), "editor".into());
        server
            .backend
            .memory
            .remove_member(&workspace, &user)
            .await
            .unwrap();
        assert_eq!(kind(next(&mut pages).await), ErrorKind::Forbidden);
        server.backend.write("a").await;
        for events in &mut kept {
            events.page().await;
            assert_eq!(keys(&events.page().await), ["a"]);
        }
    }
}

#[tokio::test]
async fn streams_end_when_nobody_can_say_who_is_a_member() {
    let (is_down, seen) = tokio::sync::watch::channel(false);
    let roles = move |_, _| {
        std::future::ready(match *seen.borrow() {
            true => Err(Error::new(ErrorKind::Backend, "no members today")),
            false => Ok(Some(Role::Viewer)),
        })
    };
    let server = Server::start(Auth::jwt(jwt()), |builder| builder.with_roles(roles)).await;
    let mut events = Events::open(stream(&server, "cursor=0").bearer_auth(token("ada"))).await;
    events.page().await;
    is_down.send_replace(true);
    assert_eq!(events.error().await["errorKind"], "unavailable");
}

#[tokio::test]
async fn a_stream_ends_with_its_token_and_a_subscription_goes_on_with_the_next() {
    let server = Server::guarded().await;
    let short_lived = || jwt().mint("viewer", Duration::from_secs(3)).unwrap();
    let source = move |request: TokenRequest| async move {
        Ok(Some(if request.refused {
            Token::new(token("viewer"))
        } else {
            short_lived().with_expiry(SystemClock.now().plus(HOUR))
        }))
    };
    let client = GatewayProvider::builder(&server.url).with_token_source(Arc::new(source));
    let client = client.build().unwrap();
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();

    let request = stream(&server, "cursor=0").bearer_auth(short_lived().secret());
    let mut events = Events::open(request).await;
    events.page().await;
    assert_eq!(events.error().await["errorKind"], "unauthenticated");

    server.backend.write("a").await;
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["a"]);
    let series = r#"requests_total{route="/api/sync/stream",status="200"}"#;
    assert_eq!(server.metric(series).await, 3.0);
}

#[tokio::test]
async fn a_filter_too_long_for_a_url_is_polled() {
    let server = Server::open().await;
    let client = GatewayProvider::builder(&server.url)
        .with_poll_interval(BRIEF)
        .build()
        .unwrap();
    let tables = (0..999)
        .map(|index| format!("t{index:060}"))
        .chain(["notes".into()]);
    let mut pages = client.subscribe(from(0).with_tables(tables));
    next(&mut pages).await.unwrap();
    server.backend.write("a").await;
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["a"]);
}
