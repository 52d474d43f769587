//! One-shot sync on links that break, filter or crawl, and signing out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde_json::json;
use synclane_core::*;

use crate::support::*;

#[tokio::test]
async fn one_sync_gets_through_a_link_that_breaks_on_large_requests() {
    let world = World::new();
    let (a, b, line) = (
        world.device("a").await,
        world.device("b").await,
        world.line(),
    );
    fill(&a, "notes", 300).await;
    line.on_push(async |server, request| match request.ops.len() {
        ..40 => server.push(request).await,
        _ => Err(error(ErrorKind::Unavailable)),
    });
    line.on_pull(async |server, request| match server.pull(request).await? {
        page if page.changes.len() < 40 => Ok(page),
        _ => Err(error(ErrorKind::Unavailable)),
    });
    a.sync(&line).await.unwrap();
    b.sync(&line).await.unwrap();
    assert_eq!(keys(&b).await.len(), 300);
}

#[tokio::test(start_paused = true)]
async fn syncs_remember_what_was_too_large_when_each_failure_takes_long() {
    let world = World::new().paused();
    let (a, line) = (world.device("a").await, world.line());
    fill(&a, "notes", 40).await;
    line.on_push(async |server, request| match request.ops.len() {
        ..10 => server.push(request).await,
        _ => std::future::pending().await,
    });
    for _ in 0..10 {
        let _ = a.sync(&line).await;
    }
    assert_eq!(world.log().await.len(), 40);
}

#[tokio::test]
async fn one_sync_gets_past_a_record_that_a_filter_blocks_and_fails_nothing() {
    for refusal in [
        error(ErrorKind::Protocol),
        error(ErrorKind::Oversized).with_retryable(true),
    ] {
        let world = World::new();
        let a = world
            .builder("a")
            .with_max_attempts(1)
            .open()
            .await
            .unwrap();
        fill(&a, "notes", 200).await;
        let (line, kind) = (world.line(), refusal.kind());
        line.on_push(move |server, request| {
            let refusal = refusal.clone();
            async move {
                match request.ops.iter().any(|op| op.key == "k000042") {
                    true => Err(refusal),
                    false => server.push(request).await,
                }
            }
        });
        assert_eq!(a.sync(&line).await.unwrap_err().kind(), kind);
        let status = a.status().await.unwrap();
        assert_eq!(
            (world.log().await.len(), status.pending, status.failed),
            (199, 1, 0)
        );
        world.sync([&a]).await;
        assert_eq!(world.log().await.len(), 200);
    }
}

#[tokio::test]
async fn what_the_server_defers_goes_again_at_once_and_in_order() {
    let world = World::new();
    let (a, line) = (world.device("a").await, world.line());
    fill(&a, "notes", 50).await;
    line.on_push(async |server, mut request| {
        let rest = request.ops.split_off(request.ops.len().min(7));
        let mut response = server.push(request).await?;
        let defer =
            |op: Operation| OpResult::rejected(op.stamp.op_id, &error(ErrorKind::RateLimited));
        response.results.extend(rest.into_iter().map(defer));
        Ok(response)
    });
    a.sync(&line).await.unwrap();
    let logged = world.logged_keys().await;
    assert!(logged.len() == 50 && logged.is_sorted());
}

#[tokio::test]
async fn all_failed_entries_can_be_retried_at_once() {
    let world = World::new();
    let (a, line) = (world.device("a").await, world.line());
    fill(&a, "notes", 3).await;
    line.on_push(async |_, _| Err(error(ErrorKind::Invalid)));
    a.sync(&line).await.unwrap();
    assert_eq!(a.outbox().retry_all().await.unwrap(), 3);
    world.sync([&a]).await;
    assert_eq!(world.log().await.len(), 3);
}

/// Takes an hour for each pull, and counts how often it was told to forget its token.
#[derive(Clone)]
struct Slow {
    server: MemoryProvider,
    bytes: Arc<AtomicU64>,
    forgotten: Arc<AtomicU64>,
}

#[async_trait]
impl SyncProvider for Slow {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.server.push(request).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        for _ in 0..60 {
            tokio::time::sleep(Duration::from_secs(60)).await;
            self.bytes.fetch_add(1, Ordering::SeqCst);
        }
        self.server.pull(request).await
    }

    fn bytes_transferred(&self) -> u64 {
        self.bytes.load(Ordering::SeqCst)
    }

    async fn forget_credentials(&self) {
        self.forgotten.fetch_add(1, Ordering::SeqCst);
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_that_still_moves_is_not_cut_off_but_signing_out_ends_it() {
    let world = World::new().paused();
    world.two_with(json!({})).await;
    let slow = Slow {
        server: world.server.clone(),
        bytes: Arc::default(),
        forgotten: Arc::default(),
    };
    let c = world.device("c").await;
    c.sync(&slow).await.unwrap();
    assert_eq!(note(&c).await, Some(json!({})));

    c.connect(slow.clone());
    tokio::time::sleep(Duration::from_secs(1)).await;
    c.credentials_changed();
    tokio::time::sleep(Duration::from_millis(1)).await;
    assert_eq!(slow.forgotten.load(Ordering::SeqCst), 1);
}
