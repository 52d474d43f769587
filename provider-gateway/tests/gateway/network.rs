//! The client behind proxies and links that misbehave.

use std::time::Duration;

use futures_util::StreamExt;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

fn with_short_timeouts(url: &str) -> GatewayProviderBuilder {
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
        let client = with_short_timeouts(&proxy.url).build().unwrap();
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
        let client = with_short_timeouts(&proxy.url)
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
    let client = with_short_timeouts(&proxy.url)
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
        assert!(error.is_retryable());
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

/// Runs `call`, and says how many different values `bytes_transferred` had meanwhile.
async fn progress_steps<T>(
    client: &GatewayProvider,
    call: impl Future<Output = Result<T>>,
) -> usize {
    let mut seen = std::collections::BTreeSet::new();
    let mut call = std::pin::pin!(call);
    loop {
        seen.insert(client.bytes_transferred());
        if let Ok(outcome) = tokio::time::timeout(BRIEF, &mut call).await {
            return outcome.map(|_| seen.len()).unwrap();
        }
    }
}

#[tokio::test]
async fn slow_pushes_and_pulls_show_their_progress_and_streams_show_none() {
    for compress in [false, true] {
        let server = Server::start(Auth::none(), |builder| builder.with_heartbeat(BRIEF)).await;
        let proxy = Proxy::to(&server.url, Link::Slow).await;
        let client = GatewayProvider::builder(&proxy.url).with_compression(compress);
        let client = client.with_first_page_timeout(HOUR).build().unwrap();
        client.info().await.unwrap();
        assert_eq!(client.bytes_transferred(), 0);

        // Text that does not compress well, and takes over a second each way.
        let mut random = fastrand::Rng::with_seed(1);
        let ops = ["a", "b"].map(|key| {
            let text: String = (0..400_000).map(|_| random.alphanumeric()).collect();
            let payload = format!(r#"{{"text":"{text}"}}"#).parse().unwrap();
            Operation::put("notes", key, payload, put(key).stamp)
        });
        assert!(progress_steps(&client, client.push(batch(ops))).await > 3);
        let pushed = client.bytes_transferred();
        assert!((500_000..802_000).contains(&pushed), "{pushed}");
        assert!(progress_steps(&client, client.pull(from(0))).await > 3);
        let total = client.bytes_transferred();
        assert!((800_000..802_000).contains(&(total - pushed)), "{total}");

        let mut pages = client.subscribe(from(2));
        next(&mut pages).await.unwrap();
        server.backend.write("c").await;
        next(&mut pages).await.unwrap();
        assert_eq!(client.bytes_transferred(), total);
    }
}

#[tokio::test]
async fn an_event_that_outlasts_the_time_outs_but_keeps_moving_arrives_on_its_stream() {
    let server = Server::open().await;
    let ops = ["a", "b", "c"].map(|key| put_of(key, 420_000));
    server.backend.push(batch(ops)).await.unwrap();
    let proxy = Proxy::to(&server.url, Link::Slow).await;
    let client = GatewayProvider::builder(&proxy.url).with_first_page_timeout(SECOND * 2);
    let client = client.build().unwrap();
    let page = next(&mut client.subscribe(from(0))).await.unwrap();
    assert_eq!(keys(&page), ["a", "b", "c"]);
    assert_eq!((proxy.streams(), client.bytes_transferred()), (1, 0));
}

#[tokio::test]
async fn a_proxy_that_refuses_only_streams_makes_a_subscription_poll() {
    for status in [200, 400, 403] {
        let server = Server::open().await;
        let page = (
            axum::http::StatusCode::from_u16(status).unwrap(),
            "No streams",
        );
        let app = axum::Router::new().route("/api/sync/stream", axum::routing::get(page));
        let url = host(app.fallback_service(server.gateway.router::<()>())).await;
        server.backend.write("a").await;
        let client = GatewayProvider::new(url).unwrap();
        assert_eq!(
            keys(&next(&mut client.subscribe(from(0))).await.unwrap()),
            ["a"]
        );
    }
}

#[tokio::test]
async fn nothing_is_pushed_to_a_server_that_was_replaced_while_the_stream_was_down() {
    // Either the stream is cut, or none gets through and the subscription polls.
    for link in [Link::Clear, Link::HoldsStreams(0)] {
        let server = Server::open().await;
        let empty = server.backend.memory.backup();
        server.backend.write("a").await;
        let proxy = Proxy::to(&server.url, link).await;
        let client = with_short_timeouts(&proxy.url).build().unwrap();
        let mut pages = client.subscribe(from(0));
        assert_eq!(keys(&next(&mut pages).await.unwrap()), ["a"]);
        if link == Link::Clear {
            // The next stream is held back, so the subscription stays without one.
            proxy.set(Link::HoldsStreams(0));
            let reconnected = until(async || proxy.streams() == 2);
            tokio::select! {
                () = reconnected => {}
                page = pages.next() => panic!("{page:?}"),
            }
        }
        client.push(batch([put("b")])).await.unwrap();

        server.backend.memory.restore(empty);
        server.backend.write("other").await;
        let request = batch([put("c")]);
        assert_eq!(
            kind(client.push(request.clone()).await),
            ErrorKind::Unavailable
        );
        assert_eq!(
            keys(&server.backend.pull(from(0)).await.unwrap()),
            ["other"]
        );

        // Once the subscriber has been told, it is free to push.
        assert_eq!(kind(next(&mut pages).await), ErrorKind::HistoryDiverged);
        client.push(request).await.unwrap();
    }
}

#[tokio::test]
async fn a_stream_that_reconnects_sends_the_checkpoint_of_its_last_page() {
    let server = Server::open().await;
    let empty = server.backend.memory.backup();
    let proxy = Proxy::to(&server.url, Link::Clear).await;
    let client = with_short_timeouts(&proxy.url).with_first_page_timeout(HOUR);
    let client = client.with_heartbeat_timeout(SECOND * 2).build().unwrap();
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();
    server.backend.write("a").await;
    next(&mut pages).await.unwrap();

    // Another history of the same length. The silent stream times out.
    server.backend.memory.restore(empty);
    server.backend.memory.push(batch([put("b")])).await.unwrap();
    assert_eq!(kind(next(&mut pages).await), ErrorKind::HistoryDiverged);
    assert_eq!(client.bytes_transferred(), 0, "it polled");
}
