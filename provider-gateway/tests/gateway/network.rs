//! The client behind proxies and links that misbehave.

use std::time::Duration;

use futures_util::StreamExt;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

fn impatient(url: &str) -> GatewayProviderBuilder {
    GatewayProvider::builder(url)
        .with_poll_interval(BRIEF)
        .with_heartbeat_timeout(SECOND)
        .with_first_page_timeout(SECOND)
}

#[tokio::test]
async fn a_proxy_that_holds_streams_back_makes_a_subscription_poll() {
    // It holds back all, or all but the first page.
    for passing in [0, 1] {
        let server = Server::open().await;
        let proxy = Proxy::to(&server.url, Link::HoldsStreams(passing)).await;
        let client = impatient(&proxy.url).build().unwrap();
        let mut pages = client.subscribe(from(0));
        assert!(next(&mut pages).await.unwrap().changes.is_empty());
        for key in ["a", "b", "c", "d", "e"] {
            server.backend.write(key).await;
            assert_eq!(keys(&next(&mut pages).await.unwrap()), [key]);
        }
        assert!((1..=2).contains(&proxy.streams()), "{}", proxy.streams());
    }
}

#[tokio::test]
async fn a_stream_that_is_cut_or_goes_silent_resumes_without_gap_or_repeat() {
    for fault in [Link::Dead, Link::Cut] {
        let server = Server::open().await;
        let proxy = Proxy::to(&server.url, Link::Clear).await;
        let client = impatient(&proxy.url)
            .with_first_page_timeout(HOUR)
            .build()
            .unwrap();
        let mut pages = client.subscribe(from(0));
        next(&mut pages).await.unwrap();
        server.backend.write("before").await;
        assert_eq!(keys(&next(&mut pages).await.unwrap()), ["before"]);

        let bytes = proxy.bytes();
        proxy.set(fault);
        server.backend.write("meanwhile").await;
        until(async || proxy.bytes() > bytes).await;
        proxy.set(Link::Clear);
        assert_eq!(keys(&next(&mut pages).await.unwrap()), ["meanwhile"]);
        assert_eq!(proxy.streams(), 2);
    }
}

#[tokio::test]
async fn heartbeats_keep_a_quiet_stream_open() {
    let server = Server::start(Auth::none(), |builder| builder.with_heartbeat(BRIEF)).await;
    let proxy = Proxy::to(&server.url, Link::Clear).await;
    let client = GatewayProvider::builder(&proxy.url).with_heartbeat_timeout(SECOND * 2);
    let client = client.with_first_page_timeout(HOUR).build().unwrap();
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();
    assert!(
        tokio::time::timeout(SECOND * 3, pages.next())
            .await
            .is_err()
    );
    assert_eq!(proxy.streams(), 1);
}

#[tokio::test]
async fn a_network_that_drops_everything_is_unavailable_until_it_is_back() {
    let server = Server::open().await;
    let proxy = Proxy::to(&server.url, Link::Clear).await;
    let client = impatient(&proxy.url)
        .with_timeout(SECOND * 2)
        .build()
        .unwrap();
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();

    proxy.set(Link::Dead);
    let request = batch([put("a")]);
    let (pushed, page) = tokio::join!(client.push(request.clone()), next(&mut pages));
    assert_eq!([kind(pushed), kind(page)], [ErrorKind::Unavailable; 2]);
    assert!(pages.next().await.is_none());

    proxy.set(Link::Clear);
    client.push(request).await.unwrap();
    assert_eq!(
        keys(&next(&mut client.subscribe(from(0))).await.unwrap()),
        ["a"]
    );
}

#[tokio::test]
async fn a_transfer_that_outlasts_the_time_out_but_keeps_moving_completes() {
    let server = Server::open().await;
    let proxy = Proxy::to(&server.url, Link::Slow).await;
    let client = GatewayProvider::builder(&proxy.url)
        .with_timeout(SECOND * 2)
        .build()
        .unwrap();
    // At least three seconds each way.
    let ops = ["a", "b", "c"].map(|key| put_of(key, 420_000));
    client.push(batch(ops)).await.unwrap();
    assert_eq!(keys(&client.pull(from(0)).await.unwrap()), ["a", "b", "c"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_proxy_that_refuses_a_body_early_and_hangs_up_means_oversized() {
    let server = Server::open().await;
    let proxy = Proxy::to(&server.url, Link::RefusesOver(1 << 20)).await;
    let client = GatewayProvider::new(&proxy.url).unwrap();
    let ops: Vec<_> = (0..15)
        .map(|key| put_of(&key.to_string(), 500_000))
        .collect();
    // Whether the answer or the reset comes first is a race, so it is run often.
    for _ in 0..10 {
        let error = client.push(batch(ops.clone())).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Oversized, "{error:#}");
    }
    assert_eq!(
        client
            .push(batch(ops.into_iter().take(2)))
            .await
            .unwrap()
            .head
            .get(),
        2
    );
}

#[tokio::test]
async fn an_upload_that_is_only_cut_off_is_not_taken_for_oversized() {
    let server = Server::open().await;
    let proxy = Proxy::to(&server.url, Link::Clear).await;
    let client = GatewayProvider::new(&proxy.url).unwrap();
    client.info().await.unwrap();
    proxy.set(Link::Cut);
    assert_eq!(
        kind(client.push(batch([put_of("a", 500_000)])).await),
        ErrorKind::Unavailable
    );
}
