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

/// Waits until every session of a provider has ended, and so has reported what it read.
async fn sessions_ended(db: &Database) {
    let sessions = "SELECT count(*) FROM pg_stat_activity
                    WHERE datname = current_database() AND application_name = 'synclane'";
    until("0", async || db.value(sessions).await).await;
}

/// Rows of `table` that have been read.
async fn rows_read(db: &Database, table: &str) -> u64 {
    sessions_ended(db).await;
    let read = format!(
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = '{table}'"
    );
    db.value(&read).await.parse().unwrap()
}

/// How many rows and index entries of the log and the grants are read to follow `request` to
/// the head, and how many changes that gives.
async fn cost_of(db: &Database, request: PullRequest) -> (u64, usize) {
    let total = async || -> u64 {
        sessions_ended(db).await;
        let read = "SELECT sum(read) FROM (
                SELECT relname, idx_tup_read AS read FROM pg_stat_user_indexes
                UNION ALL SELECT relname, seq_tup_read FROM pg_stat_user_tables) counts
            WHERE relname IN ('latest', 'superseded', 'access')";
        db.value(read).await.parse().unwrap()
    };
    let before = total().await;
    let provider = db.provider("").await;
    let pages = pages_of(&provider, request).await;
    provider.dispose().await;
    let changes = pages.iter().map(|page| page.changes.len()).sum();
    (total().await - before, changes)
}

/// Writes through a provider of its own, and returns the head afterwards.
async fn write_with_realms(db: &Database, ops: impl Iterator<Item = Operation>) -> Version {
    let provider = db.provider(REALMS).await;
    for ops in Vec::from_iter(ops).chunks(1000) {
        apply(&provider, ops.to_vec()).await;
    }
    let head = provider.head(&scope()).await.unwrap();
    provider.dispose().await;
    head
}

#[tokio::test]
async fn a_user_who_is_up_to_date_reads_no_more_for_having_more_realms() {
    let db = Database::new().await;
    let mut costs = Vec::new();
    for realms in [0..10, 10..2000] {
        let key = realms.end.to_string();
        let lists = realms.map(|key| list(&key.to_string(), "ann"));
        let head = write_with_realms(&db, lists).await;
        let request = PullRequest::new(scope(), head).with_user(Some("ann".into()));
        assert_eq!(cost_of(&db, request.clone()).await, (0, 0));
        write_with_realms(&db, [todo(&key, "0", 1)].into_iter()).await;
        costs.push(cost_of(&db, request).await);
    }
    assert_eq!(costs, [(2, 1), (2, 1)]);
}

#[tokio::test]
async fn a_user_who_sees_little_reads_no_more_as_the_workspace_grows() {
    let db = Database::new().await;
    write_with_realms(&db, [list("a", "ann"), list("b", "bob")].into_iter()).await;
    // Statistics by which all changes are in one realm, so that its index seems useless.
    let todos = |keys: std::ops::Range<usize>, clock| {
        keys.map(move |key| todo(&key.to_string(), "a", clock))
    };
    write_with_realms(&db, todos(0..2000, 1).chain(todos(1000..2000, 2))).await;
    db.sql("ANALYZE").await;
    write_with_realms(&db, (0..20).map(|key| todo(&format!("b{key}"), "b", 1))).await;
    write_with_realms(&db, todos(2000..5000, 1).chain(todos(3000..5000, 2))).await;

    let log = PullRequest::new(scope(), 0).with_user(Some("bob".into()));
    let mut backfill = log.clone();
    let provider = db.provider("").await;
    let first = provider.pull(log.clone()).await.unwrap();
    provider.dispose().await;
    backfill.advance(&first);
    let realm = first.changes[0].realm.clone().unwrap();
    backfill.realms.as_mut().unwrap().backfill = vec![Backfill::new(realm, Version::ZERO)];

    // The first 256 changes show that Bob sees little. After them, only his own are read.
    for request in [log.clone(), log.with_latest_only(true)] {
        let (read, changes) = cost_of(&db, request).await;
        assert!(changes == 21 && read < 256 + 3 * 21, "{read} for {changes}");
    }
    let (read, _) = cost_of(&db, backfill).await;
    assert!((21..3 * 21).contains(&read), "{read}");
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
