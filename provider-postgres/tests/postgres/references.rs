//! Cascades while the schema changes, and while processes disagree on it.

use serde_json::json;

use crate::support::*;

const PLAIN: &str = "tables = { threads = {}, messages = {} }";
const BY_THREAD: &str = "tables = { threads = {}, messages.references.thread = 'threads' }";
const BY_TOPIC: &str = "tables = { threads = {}, messages.references.topic = 'threads' }";

#[tokio::test]
async fn a_changed_reference_cascades_to_records_from_before_it() {
    let db = Database::new().await;
    let message = |key, thread, topic| {
        put(
            "messages",
            key,
            json!({"thread": thread, "topic": topic}),
            1,
        )
    };
    let messages = vec![
        message("a", "1", "9"),
        message("b", "2", "9"),
        message("c", "9", "2"),
    ];
    apply(&db.provider(PLAIN).await, messages).await;

    let provider = db.provider(BY_THREAD).await;
    apply(&provider, vec![delete("threads", "1", 1)]).await;
    assert_eq!(keys(&provider).await, ["messages/b", "messages/c"]);
    apply(
        &db.provider(BY_TOPIC).await,
        vec![delete("threads", "2", 1)],
    )
    .await;
    assert_eq!(keys(&provider).await, ["messages/b"]);
}

#[tokio::test]
async fn a_process_with_no_schema_keeps_the_references_up_to_date() {
    let db = Database::new().await;
    let provider = db.provider(BY_THREAD).await;
    let message = |key, thread, clock| put("messages", key, json!({"thread": thread}), clock);
    apply(
        &provider,
        vec![message("stays", "1", 1), message("leaves", "1", 1)],
    )
    .await;

    let command = db.provider("").await;
    apply(
        &command,
        vec![message("joins", "1", 1), message("leaves", "2", 2)],
    )
    .await;
    let links = "SELECT string_agg(parent_key || key, ' ' ORDER BY key) FROM synclane.links";
    assert_eq!(db.value(links).await, "1joins 2leaves 1stays");
    apply(&provider, vec![delete("threads", "1", 1)]).await;
    assert_eq!(keys(&provider).await, ["messages/leaves"]);
}

#[tokio::test]
async fn a_cascade_reaches_children_pushed_in_the_same_commit() {
    let db = Database::new().await;
    let provider = db.provider(BY_THREAD).await;
    tokio::join!(
        apply(
            &provider,
            vec![put("messages", "a", json!({"thread": "1"}), 1)]
        ),
        apply(&provider, vec![delete("threads", "1", 1)]),
    );
    assert_eq!(log(&provider).await.len(), 3);
    assert_eq!(keys(&provider).await, [""; 0]);
}

#[tokio::test]
async fn a_cascade_spares_a_child_that_left_in_the_same_commit() {
    let db = Database::new().await;
    let provider = db.provider(BY_THREAD).await;
    let message = |thread, clock| vec![put("messages", "a", json!({"thread": thread}), clock)];
    apply(&provider, message("1", 1)).await;
    tokio::join!(
        apply(&provider, message("2", 2)),
        apply(&provider, vec![delete("threads", "1", 1)]),
    );
    assert_eq!(fold(&log(&provider).await)["messages/a"]["thread"], "2");
    apply(&provider, vec![delete("threads", "2", 1)]).await;
    assert_eq!(keys(&provider).await, NOTHING);
}
