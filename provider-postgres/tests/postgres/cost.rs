//! What calls cost, counted and not timed.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use synclane_core::*;

use crate::proxy::Proxy;
use crate::support::*;

fn puts(count: usize, clock: u64) -> Vec<Operation> {
    (0..count)
        .map(|key| put("t", &key.to_string(), json!({}), clock))
        .collect()
}

/// Rows of `table` that have been read, once every other session has ended and reported.
async fn rows_read(db: &Database, table: &str) -> u64 {
    let sessions = "SELECT count(*) FROM pg_stat_activity
                    WHERE datname = current_database() AND application_name = 'synclane'";
    until("0", async || db.value(sessions).await).await;
    let read = format!(
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = '{table}'"
    );
    db.value(&read).await.parse().unwrap()
}

#[tokio::test]
async fn a_batch_takes_the_same_round_trips_whatever_its_size() {
    let db = Database::new().await;
    let proxy = Proxy::to(&db.url).await;
    let provider = builder("").connect(&proxy.url).await.unwrap();
    for (count, clock) in [(1, 1), (1000, 2), (1000, 3)] {
        proxy.traffic.transaction_trips.store(0, SeqCst);
        apply(&provider, puts(count, clock)).await;
        assert_eq!(proxy.traffic.transaction_trips.load(SeqCst), 4);
    }
}

#[tokio::test]
async fn concurrent_pushes_share_commits() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    join_all(puts(64, 1).into_iter().map(|op| apply(&provider, vec![op]))).await;
    let transactions = "SELECT count(DISTINCT xmin::text) FROM synclane.latest";
    assert_eq!(db.value(transactions).await, "1");
    assert_eq!(log(&provider).await.len(), 64);
}

#[tokio::test]
async fn a_pull_loads_little_more_than_a_page() {
    let db = Database::new().await;
    let proxy = Proxy::to(&db.url).await;
    let mut limits = Limits::default();
    limits.page_bytes = 100_000;
    let provider = builder("")
        .with_limits(limits)
        .connect(&proxy.url)
        .await
        .unwrap();
    let text = json!({"text": "x".repeat(10_000)});
    apply(
        &provider,
        (0..100)
            .map(|key| put("t", &key.to_string(), text.clone(), 1))
            .collect(),
    )
    .await;
    proxy.traffic.bytes_read.store(0, SeqCst);
    let page = provider.pull(PullRequest::new(scope(), 0)).await.unwrap();
    assert_eq!((page.changes.len(), page.has_more), (9, true));
    assert!(proxy.traffic.bytes_read.load(SeqCst) < 120_000);
}

#[tokio::test]
async fn neither_a_scan_nor_a_push_reads_more_as_the_workspace_grows() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    // Statistics by which every workspace has one record, and any index would do.
    join_all((0..50).map(async |n| push_to(&provider, &n.to_string(), puts(1, 1)).await)).await;
    db.sql("ANALYZE").await;
    for clock in 1..=5 {
        apply(&provider, puts(1000, clock)).await;
    }
    let mut request = PullRequest::new(scope(), 0)
        .with_latest_only(true)
        .with_limit(100);
    for _ in 0..10 {
        let page = provider.pull(request.clone()).await.unwrap();
        assert_eq!(page.changes.len(), 100);
        request.advance(&page);
    }
    provider.dispose().await;
    assert_eq!(rows_read(&db, "superseded").await, 0);
    assert_eq!(rows_read(&db, "receipts").await, 0);
    // Twice for each record that was written again, and once for the scan.
    let read = rows_read(&db, "latest").await;
    assert!((9_000..10_000).contains(&read), "{read}");
}

#[tokio::test]
async fn compaction_takes_as_many_steps_as_it_needs() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    for clock in 1..=3 {
        apply(&provider, puts(900, clock)).await;
    }
    apply(
        &provider,
        (0..899)
            .map(|key| delete("t", &key.to_string(), 4))
            .collect(),
    )
    .await;
    let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
    let policy = policy.with_receipt_retention(Duration::ZERO);
    let done = provider
        .compaction()
        .unwrap()
        .compact(&"w".into(), &policy)
        .await
        .unwrap();
    assert_eq!((done.removed_changes, done.removed_tombstones), (2699, 899));
    assert_eq!(log(&provider).await.len(), 1);
    for table in ["receipts", "commits"] {
        assert_eq!(
            db.value(&format!("SELECT count(*) FROM synclane.{table}"))
                .await,
            "1"
        );
    }
}

#[tokio::test]
async fn a_batch_that_only_looks_new_is_judged_against_what_is_stored() {
    let db = Database::new().await;
    let (provider, memory) = (db.provider("").await, MemoryProvider::new());
    let new = |prefix: &str| {
        Vec::from_iter((0..60).map(|key| put("t", &format!("{prefix}{key}"), json!({}), 1)))
    };
    let first = new("a");
    let mut reused_id = put("t", "other", json!({}), 1);
    reused_id.stamp.op_id = first[0].stamp.op_id.clone();
    let mut spoilt_repeat = first[1].clone();
    spoilt_repeat.payload = Some("[]".parse().unwrap());
    let batches = [
        first.clone(),
        vec![delete("t", "a2", 2)],
        [new("b"), vec![first[3].clone()]].concat(),
        [new("c"), vec![put("t", "a2", json!({}), 1)]].concat(),
        [new("d"), vec![reused_id]].concat(),
        [new("e"), vec![spoilt_repeat]].concat(),
        first,
    ];
    for ops in batches {
        let request = PushRequest::new(scope(), ops);
        let expected = memory.push(request.clone()).await.unwrap();
        assert_eq!(provider.push(request).await.unwrap(), expected);
    }
}
