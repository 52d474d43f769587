//! `synclane sync`, run once at a time, over links that break, filter, throttle or crawl.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::json;
use synclane::gateway::GatewayProvider;

use crate::support::*;

/// Notes of random text, which compression cannot make small.
fn incompressible(count: usize) -> Records {
    let (mut dice, mut records) = (dice(), sample("note", 0..count, 0));
    for record in records.values_mut() {
        record["text"] = String::from_iter((0..400).map(|_| dice.alphanumeric())).into();
    }
    records
}

/// Runs `sync` until it succeeds, and fails the test if that takes more than `attempts`.
async fn sync_until_done(site: &Site, db: &str, attempts: usize) {
    let mut said = Vec::new();
    for _ in 0..attempts {
        let mut sync = site.command(&format!("sync --db {db}"));
        let output = soon("the sync ends", sync.output()).await.unwrap();
        if output.status.success() {
            return;
        }
        said = output.stderr;
    }
    panic!("no sync got through: {}", String::from_utf8_lossy(&said));
}

async fn pending_and_failed(site: &Site) -> (u64, u64) {
    let status = site.open("a.db").await.status().await.unwrap();
    (status.pending, status.failed)
}

#[tokio::test]
async fn syncs_get_everything_up_and_down_a_link_that_breaks_every_connection_early() {
    let site = Site::new();
    let server = site.serve().await;
    let (link, records) = (Link::to(&server.url).await, incompressible(1500));
    link.break_after(150_000);
    for db in ["a.db", "b.db"] {
        site.init(db, &link.url).await;
    }
    site.run(&site.import_line("a.db", &records)).await;

    sync_until_done(&site, "a.db", 20).await;
    assert_logged_once(&log(&client(&server.url)).await, &records);
    sync_until_done(&site, "b.db", 20).await;
    assert_same(&shown(&site.open("b.db").await).await, &records);
}

#[tokio::test]
async fn a_record_that_a_filter_blocks_holds_up_no_other_and_is_not_given_up() {
    let site = Site::new();
    let server = site.serve().await;
    let filter = proxy(
        &server.url,
        async |request| match String::from_utf8_lossy(&request.body).contains("DROP TABLE") {
            true => (StatusCode::FORBIDDEN, Html("<h1>Blocked</h1>")).into_response(),
            false => request.forward().await,
        },
    );
    site.init("a.db", &filter.await).await;
    // These are too few bytes to be compressed, so the filter can read them.
    let mut records = sample("note", 0..9, 1);
    records.get_mut("note-000004").unwrap()["text"] = "DROP TABLE notes".into();
    site.run(&site.import_line("a.db", &records)).await;

    Process::fail(&mut site.command("sync --db a.db")).await;
    let mut others = records.clone();
    others.remove("note-000004");
    assert_logged_once(&log(&client(&server.url)).await, &others);
    assert_eq!(pending_and_failed(&site).await, (1, 0));

    site.init("a.db", &server.url).await;
    site.run("sync --db a.db").await;
    assert_logged_once(&log(&client(&server.url)).await, &records);
}

#[tokio::test]
async fn no_error_page_of_a_proxy_fails_a_write_whatever_its_status() {
    let site = Site::new();
    let server = site.serve().await;
    let records = sample("note", 0..3, 10);
    site.init("a.db", &server.url).await;
    site.run(&site.import_line("a.db", &records)).await;
    for status in [400, 401, 403, 404, 405, 409, 410, 413, 422, 500, 502] {
        let status = StatusCode::from_u16(status).unwrap();
        let url = proxy(&server.url, move |request| async move {
            match request.route() {
                "push" => (status, Html("<h1>Not today</h1>")).into_response(),
                _ => request.forward().await,
            }
        });
        site.init("a.db", &url.await).await;
        Process::fail(&mut site.command("sync --db a.db")).await;
        assert_eq!(pending_and_failed(&site).await, (3, 0), "{status}");
    }

    site.init("a.db", &server.url).await;
    site.run("sync --db a.db").await;
    assert_logged_once(&log(&client(&server.url)).await, &records);
}

#[tokio::test]
async fn one_sync_waits_out_a_short_retry_after_on_every_route() {
    for status in [
        StatusCode::TOO_MANY_REQUESTS,
        StatusCode::SERVICE_UNAVAILABLE,
    ] {
        let site = Site::new();
        let server = site.serve().await;
        let refused = Arc::new(Mutex::new(HashSet::new()));
        let routes = refused.clone();
        let url = proxy(&server.url, move |request| {
            let is_first = routes.lock().insert(request.route().to_owned());
            async move {
                match is_first {
                    true => (status, [("retry-after", "1")], Html("<h1>Wait</h1>")).into_response(),
                    false => request.forward().await,
                }
            }
        });
        site.init("a.db", &url.await).await;
        site.run("put --db a.db notes n {}").await;
        site.run("sync --db a.db").await;
        assert_eq!(log(&client(&server.url)).await.len(), 1);
        assert!(refused.lock().contains("push"), "{refused:?}");
    }
}

#[tokio::test]
async fn a_download_that_outlasts_the_timeouts_is_not_cut_off_while_it_moves() {
    const TIMEOUT: Duration = Duration::from_secs(3);
    let site = Site::new();
    let server = site.serve().await;
    // With a single record, a smaller page would be no way out.
    let records = Records::from([("n".into(), json!({ "text": "x".repeat(2000) }))]);
    publish(&client(&server.url), &records).await;
    let url = proxy(&server.url, async |request| {
        if request.route() != "pull" || request.json()["cursor"] != 0 {
            return request.forward().await;
        }
        let (head, body) = request.forward().await.into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        let pieces = Vec::from_iter(body.chunks(body.len() / 40).map(<[u8]>::to_vec));
        let dripping = stream::iter(pieces).then(async |piece| {
            tokio::time::sleep(TIMEOUT / 20).await;
            Ok::<_, std::io::Error>(piece)
        });
        Response::from_parts(head, Body::from_stream(dripping))
    });
    let gateway = GatewayProvider::builder(url.await).with_timeout(TIMEOUT);
    let replica = site.builder("a.db").with_call_timeout(TIMEOUT);
    let replica = replica.open().await.unwrap();
    replica.sync(&gateway.build().unwrap()).await.unwrap();
    assert_same(&shown(&replica).await, &records);
}
