//! Sizes, rates and compression.

use std::io::Write;

use serde_json::json;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

#[tokio::test]
async fn the_largest_batch_that_the_limits_admit_gets_through() {
    let server = Server::open().await;
    let limits = Limits::default();
    let op = |index: usize, bytes| {
        let mut op = put_of(&format!("{index:04}"), bytes)
            .with_base_version(u64::MAX)
            .with_policy(ConflictPolicy::ClientWins)
            .with_group(format!("{index:04}"))
            .with_project("p");
        op.stamp.clock = Stamp::MAX_CLOCK;
        op
    };
    let room = limits.batch_bytes / limits.batch_ops - op(0, 0).size();
    let spare = limits.batch_bytes % limits.batch_ops;
    let request = batch((0..limits.batch_ops).map(|i| op(i, room + usize::from(i < spare))));
    assert_eq!(
        request.ops.iter().map(Operation::size).sum::<usize>(),
        limits.batch_bytes
    );
    let response = server.client().push(request).await.unwrap();
    assert_eq!(response.results.len(), limits.batch_ops);
    assert!(
        response
            .results
            .iter()
            .all(|result| result.status.is_success())
    );
}

#[tokio::test]
async fn a_body_past_the_limit_is_refused_however_it_comes() {
    let server = Server::open().await;
    let huge = || vec![b' '; 10 << 20];
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(&huge()).unwrap();
    let unstated = futures_util::stream::iter([Ok::<_, std::io::Error>(huge())]);
    let push = || server.post("push", "");
    for request in [
        push().body(huge()),
        push().body(reqwest::Body::wrap_stream(unstated)),
        push()
            .body(packer.finish().unwrap())
            .header("content-encoding", "gzip"),
        server.post("pull", " ".repeat(1100 << 10)),
        server.post("stream", " ".repeat(1100 << 10)),
        server.post("update-cursor", " ".repeat(300 << 10)),
        server.post("push", json!({ "scope": scope(), "ops": vec![0; 1001] })),
    ] {
        assert!(
            refused(request, 413, "OVERSIZED")
                .await
                .contains("the limit is")
        );
    }
}

#[tokio::test]
async fn bodies_are_compressed_both_ways_but_not_on_loopback() {
    let traffic = async |compression: Option<bool>| {
        let server = Server::open().await;
        let proxy = Proxy::to(&server.url, Link::Clear).await;
        let builder = GatewayProvider::builder(&proxy.url);
        let builder = compression
            .into_iter()
            .fold(builder, GatewayProviderBuilder::with_compression);
        let (client, op) = (builder.build().unwrap(), put_of("a", 200_000));
        client.push(batch([op.clone()])).await.unwrap();
        assert_eq!(
            client.pull(from(0)).await.unwrap().changes[0].payload,
            op.payload
        );
        proxy.bytes()
    };
    assert!(traffic(Some(true)).await < 20_000);
    assert!(traffic(None).await > 400_000);

    let server = Server::open().await;
    let declining = server
        .get("/openapi.json")
        .header("accept-encoding", "br, gzip;q=0");
    assert!(
        !send(declining)
            .await
            .headers()
            .contains_key("content-encoding")
    );
}

#[tokio::test]
async fn a_user_past_the_rate_is_told_when_to_return_and_others_carry_on() {
    let limit = RateLimit::per_second(1).with_burst(2);
    let server = Server::start(Auth::jwt(jwt()), |builder| builder.with_rate_limit(limit)).await;
    let editor = server.client_of("editor");
    let error = soon(async {
        loop {
            if let Err(error) = editor.info().await {
                break error;
            }
        }
    });
    let error = error.await;
    assert_eq!(error.kind(), ErrorKind::RateLimited);
    server.client_of("owner").info().await.unwrap();
    tokio::time::sleep(error.retry_after().unwrap()).await;
    editor.info().await.unwrap();
}

#[tokio::test]
async fn a_user_has_only_so_many_streams_and_gets_closed_ones_back() {
    let server = Server::start(Auth::jwt(jwt()), |builder| builder.with_streams_per_user(1)).await;
    let stream = |user| {
        server
            .get("/api/sync/stream?workspaceId=w&cursor=0")
            .bearer_auth(token(user))
    };
    let first = Events::open(stream("editor")).await;
    let second = send(stream("editor")).await;
    assert_eq!(second.status(), 429);
    assert!(second.headers().contains_key("retry-after"));
    Events::open(stream("viewer")).await;
    drop(first);
    until(async || send(stream("editor")).await.status() == 200).await;
}

#[tokio::test]
async fn a_huge_operation_id_is_not_repeated_for_each_member_of_its_group() {
    // With an operation check the gateway rejects it, and without one the provider does.
    let accept_all = |_: Option<&Identity>, _: &Scope, _: &Operation| Ok(());
    let checking = Server::start(Auth::none(), |builder| {
        builder.with_operation_check(accept_all)
    });
    for server in [checking.await, Server::open().await] {
        let mut ops: Vec<_> = (0..100).map(|_| put("a").with_group("g")).collect();
        ops[0].stamp.op_id = "x".repeat(100_000).into();
        let request = json!(batch(ops)).to_string();
        let answer = send(server.post("push", &request))
            .await
            .text()
            .await
            .unwrap();
        assert_eq!(answer.matches("rejected").count(), 100);
        assert!(answer.len() < 2 * request.len(), "{} bytes", answer.len());
    }
}
