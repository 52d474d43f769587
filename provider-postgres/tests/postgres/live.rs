//! Subscribers of one process and commits of another.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use serde_json::json;
use synclane_core::*;
use synclane_postgres::PostgresProvider;

use crate::proxy::Proxy;
use crate::support::*;

/// A provider that learns of others' commits by notification alone.
async fn without_polling(url: &str) -> PostgresProvider {
    let builder = builder("").with_poll_interval(Duration::from_secs(3600));
    builder.connect(url).await.unwrap()
}

/// A subscription that has caught up, and waits.
async fn follow(provider: &PostgresProvider) -> PageStream<'_> {
    let mut pages = provider.subscribe(PullRequest::new(scope(), 0));
    next_page(&mut pages).await;
    until(Some(1.0), async || {
        gauge(provider, "postgres_listening").await
    })
    .await;
    // Lets it use up the wake-up that comes with the listening connection.
    let idle = tokio::time::timeout(Duration::from_millis(300), pages.next());
    assert!(idle.await.is_err());
    pages
}

/// Sooner than the minute after which a subscription pulls of its own accord.
async fn next_key(pages: &mut PageStream<'_>) -> String {
    let page = tokio::time::timeout(Duration::from_secs(45), next_page(pages));
    page.await.expect("a wake-up").changes[0].key.clone()
}

#[tokio::test]
async fn one_listening_connection_serves_all_subscribers() {
    let db = Database::new().await;
    let (reader, writer) = (without_polling(&db.url).await, db.provider("").await);
    let mut subscribers = futures_util::future::join_all((0..20).map(|_| follow(&reader))).await;
    apply(&writer, vec![put("t", "a", json!({}), 1)]).await;
    for pages in &mut subscribers {
        assert_eq!(next_key(pages).await, "a");
    }
    let listeners = "SELECT count(*) FROM pg_stat_activity
                     WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    assert_eq!(db.value(listeners).await, "1");
}

#[tokio::test]
async fn a_commit_made_while_the_notification_link_is_cut_still_arrives() {
    let db = Database::new().await;
    let proxy = Proxy::to(&db.url).await;
    let (reader, writer) = (without_polling(&proxy.url).await, db.provider("").await);
    let mut pages = follow(&reader).await;

    proxy.traffic.is_silent.store(true, SeqCst);
    apply(&writer, vec![put("t", "in the gap", json!({}), 1)]).await;
    until(1, async || proxy.traffic.swallowed.load(SeqCst)).await;
    assert!(pages.next().now_or_never().is_none());
    proxy.traffic.is_silent.store(false, SeqCst);
    proxy.traffic.cut.notify_waiters();
    assert_eq!(next_key(&mut pages).await, "in the gap");
}

#[tokio::test]
async fn subscribers_are_served_through_a_pooler_where_listen_is_silent() {
    let db = Database::new().await;
    db.sql("CREATE TABLE pages (id text PRIMARY KEY, org text)")
        .await;
    let schema = "tables.t = {}
        tables.pages.postgres = { table = 'pages', key = 'id', workspace = 'org' }";
    let proxy = Proxy::to(&db.url).await;
    proxy.traffic.is_silent.store(true, SeqCst);
    let reader = builder("").connect(&proxy.url).await.unwrap();
    let writer = builder(schema).connect(&proxy.url).await.unwrap();
    let mut pages = reader.subscribe(PullRequest::new(scope(), 0));
    next_page(&mut pages).await;

    for (table, key) in [("t", "a"), ("t", "b"), ("pages", "c")] {
        apply(&writer, vec![put(table, key, json!({}), 1)]).await;
        assert_eq!(next_key(&mut pages).await, key);
    }
    db.sql("INSERT INTO pages VALUES ('d', 'w')").await;
    assert_eq!(next_key(&mut pages).await, "d");

    let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
    let (compaction, members) = (writer.compaction().unwrap(), writer.membership().unwrap());
    writer
        .report_cursor(CursorReport::new(scope(), "d", 2))
        .await
        .unwrap();
    compaction.compact(&"w".into(), &policy).await.unwrap();
    members
        .set_member(&"w".into(), &"ann".into(), Role::Owner)
        .await
        .unwrap();
    assert_eq!(gauge(&reader, "postgres_listening").await, Some(0.0));
    assert_eq!(proxy.traffic.session_bound.load(SeqCst), 0);
}

#[tokio::test]
async fn disposing_ends_subscriptions_and_leaves_the_applications_pool_open() {
    let db = Database::new().await;
    let provider = builder("").connect_with(db.pool.clone()).await.unwrap();
    let mut pages = follow(&provider).await;
    provider.dispose().await;
    assert_eq!(
        pages.next().await.unwrap().unwrap_err().kind(),
        ErrorKind::Closed
    );
    let push = provider.push(PushRequest::new(scope(), vec![delete("t", "a", 1)]));
    assert_eq!(push.await.unwrap_err().kind(), ErrorKind::Closed);
    assert_eq!(db.value("SELECT 1").await, "1");
}
