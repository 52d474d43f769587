//! Running a gateway: time-outs, shutdown, health, metrics and periodic compaction.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use synclane_core::*;
use synclane_gateway::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

async fn dial(server: &Server, text: &str) -> TcpStream {
    let address = server.url.trim_start_matches("http://");
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(text.as_bytes()).await.unwrap();
    socket
}

async fn hasty() -> Server {
    let timeout = Duration::from_secs(1);
    Server::start(Auth::none(), |builder| builder.with_client_timeout(timeout)).await
}

#[tokio::test]
async fn a_client_that_stalls_in_its_request_is_cut_off() {
    let server = hasty().await;
    let head = "POST /api/sync/push HTTP/1.1\r\nhost: localhost\r\n";
    let half_a_body = format!("{head}content-length: 100\r\n\r\n{{");
    let mut sockets = Vec::new();
    for text in ["", head, &half_a_body] {
        sockets.push(dial(&server, text).await);
    }
    let mut answer = String::new();
    for mut socket in sockets {
        soon(socket.read_to_string(&mut answer)).await.unwrap();
    }
    assert!(
        answer.starts_with("HTTP/1.1 408") && answer.contains("errorCode"),
        "{answer}"
    );
}

#[tokio::test]
async fn a_client_that_stops_reading_is_cut_off_but_a_quiet_stream_is_not() {
    let server = hasty().await;
    let mut quiet =
        Events::open(server.get("/api/sync/stream?workspaceId=w&cursor=0&tables=t")).await;
    quiet.page().await;
    let request = "GET /api/sync/stream?workspaceId=w&cursor=0 HTTP/1.1\r\nhost: localhost\r\n\r\n";
    let _deaf = dial(&server, request).await;
    until(async || server.metric("open_streams").await == 2.0).await;

    // More than the system's buffers hold.
    let big = put_of("a", 500_000);
    for key in 0..40 {
        let mut op = put(&key.to_string());
        op.payload = big.payload.clone();
        server.backend.push(batch([op])).await.unwrap();
    }
    until(async || server.metric("open_streams").await == 1.0).await;
    while quiet.page().await.next_cursor.get() < 40 {}
}

#[tokio::test]
async fn a_client_that_reads_slowly_is_not_cut_off() {
    let timeout = Duration::from_secs(2);
    let server = Server::start(Auth::none(), |builder| builder.with_client_timeout(timeout)).await;
    // More than the system's buffers hold.
    let ops = (0..16).map(|key| put_of(&key.to_string(), 500_000));
    server.backend.push(batch(ops)).await.unwrap();

    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let address = server.url.trim_start_matches("http://").parse().unwrap();
    let mut socket = socket.connect(address).await.unwrap();
    let body = serde_json::to_string(&from(0)).unwrap();
    let request = format!(
        "POST /api/sync/pull HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(request.as_bytes()).await.unwrap();

    // Slowly for two time-outs and a half, and then at full speed.
    let mut answer = vec![0; 1 << 20];
    for piece in answer.chunks_mut(20 << 10) {
        soon(socket.read_exact(piece)).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    soon(socket.read_to_end(&mut answer)).await.unwrap();
    let answer = String::from_utf8(answer).unwrap();
    let page: Page = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
    assert_eq!(page.changes.len(), 16);
}

#[tokio::test]
async fn shutdown_ends_streams_and_lets_a_push_finish() {
    let backend = Arc::new(Spy::default());
    let (listener, url) = listen().await;
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let gateway = Gateway::builder(backend.clone(), Auth::none()).with_shutdown_grace(HOUR);
    let serving = gateway
        .build()
        .unwrap()
        .serve(listener, async { drop(stopped.await) });
    let serving = tokio::spawn(serving);

    let mut events =
        Events::open(http().get(format!("{url}/api/sync/stream?workspaceId=w&cursor=0"))).await;
    events.page().await;
    let gate = backend.gate.lock().await;
    let client = GatewayProvider::new(&url).unwrap();
    let pushing = tokio::spawn(async move { client.push(batch([put("a")])).await });
    until(async || backend.pushes.load(SeqCst) == 1).await;

    drop(stop);
    assert_eq!(events.error().await["errorKind"], "unavailable");
    assert!(!serving.is_finished());
    drop(gate);
    assert_eq!(pushing.await.unwrap().unwrap().head.get(), 1);
    soon(serving).await.unwrap().unwrap();
}

#[tokio::test]
async fn shutdown_does_not_wait_for_ever() {
    let server = Server::start(Auth::none(), |builder| builder.with_shutdown_grace(BRIEF)).await;
    let _gate = server.backend.gate.lock().await;
    let client = server.client();
    let pushing = tokio::spawn(async move { client.push(batch([put("a")])).await });
    until(async || server.backend.pushes.load(SeqCst) == 1).await;
    server.gateway.close();
    soon(server.task).await.unwrap().unwrap();
    assert_eq!(kind(pushing.await.unwrap()), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_refused_connection_is_unavailable() {
    // Bound, so that the port stays ours, but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for scheme in ["http", "https"] {
        let client =
            GatewayProvider::new(format!("{scheme}://{}", socket.local_addr().unwrap())).unwrap();
        assert_eq!(
            kind(client.push(batch([put("a")])).await),
            ErrorKind::Unavailable
        );
        assert_eq!(
            kind(next(&mut client.subscribe(from(0))).await),
            ErrorKind::Unavailable
        );
    }
}

#[tokio::test]
async fn health_and_metrics_tell_the_truth_about_the_backend() {
    let server = Server::open().await;
    let client = server.client();
    client
        .push(batch([put("a"), put("b"), put("")]))
        .await
        .unwrap();
    client.health().await.unwrap();
    for (series, value) in [
        ("backend_up", 1.0),
        ("spies", 1.0),
        (r#"operations_total{status="applied"}"#, 2.0),
        (r#"operations_total{status="rejected"}"#, 1.0),
        (
            r#"request_duration_seconds_bucket{route="/api/sync/push",le="+Inf"}"#,
            1.0,
        ),
    ] {
        assert_eq!(server.metric(series).await, value, "{series}");
    }

    server
        .backend
        .fail_with(Error::new(ErrorKind::Backend, "a password"));
    assert!(
        !refused(server.get("/healthz"), 503, "SERVER_ERROR")
            .await
            .contains("password")
    );
    assert_eq!(kind(client.health().await), ErrorKind::Unavailable);
    assert_eq!(server.metric("backend_up").await, 0.0);
    server.backend.fail_with(None);
    client.health().await.unwrap();
}

#[tokio::test]
async fn metrics_can_be_put_behind_a_token() {
    let server = Server::start(Auth::jwt(jwt()), |builder| {
        builder.with_metrics_token("scraper")
    })
    .await;
    refused(server.get("/metrics"), 401, "UNAUTHORIZED").await;
    for wrong in ["scrape", "scraped", &token("owner")] {
        refused(
            server.get("/metrics").bearer_auth(wrong),
            401,
            "UNAUTHORIZED",
        )
        .await;
    }
    assert_eq!(
        send(server.get("/metrics").bearer_auth("scraper"))
            .await
            .status(),
        200
    );
}

#[tokio::test]
async fn compaction_runs_again_and_again() {
    let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
    let set = |builder: GatewayBuilder| {
        builder
            .with_retention(policy)
            .with_compaction_interval(BRIEF)
    };
    let server = Server::start(Auth::none(), set).await;
    for (key, removed) in [("a", 1.0), ("b", 2.0)] {
        let delete = Operation::delete("notes", key, put(key).stamp);
        server.backend.push(batch([delete])).await.unwrap();
        until(async || server.metric("compacted_total").await == removed).await;
    }
    assert_eq!(
        server.backend.pull(from(0)).await.unwrap().horizon,
        Some(2.into())
    );
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let builder = || Gateway::builder(Arc::new(MemoryProvider::new()), Auth::none());
    for builder in [
        builder().with_heartbeat(Duration::ZERO),
        builder().with_client_timeout(Duration::MAX),
        builder().with_compaction_interval(Duration::ZERO),
        builder().with_rate_limit(RateLimit::per_second(0)),
        builder().with_metrics_token(" "),
    ] {
        assert_eq!(kind(builder.build()), ErrorKind::Invalid);
    }
}
