use synclane_core::*;

use crate::site::*;

#[tokio::test]
async fn records_from_before_a_reference_cascade_by_it() {
    let site = Site::new();
    let ops = [put("messages", "m", r#"{"old":"a","new":"b"}"#, 1)];
    apply(&site.open_with(chat("old")).await, ops).await;

    let provider = site.open_with(chat("new")).await;
    assert_eq!(site.count("links"), 1);
    apply(&provider, [delete("threads", "a", 1)]).await;
    assert_eq!(live_keys(&provider).await, ["m"]);
    apply(&provider, [delete("threads", "b", 1)]).await;
    assert_eq!(live_keys(&provider).await, [""; 0]);
    assert_eq!(site.count("links"), 0);
}

#[tokio::test]
async fn a_writer_with_no_schema_keeps_the_index_right() {
    let site = Site::new();
    let early = site.open().await;
    let gateway = site.open_with(chat("t")).await;
    let message =
        |key, thread, clock| put("messages", key, &format!(r#"{{"t":"{thread}"}}"#), clock);
    apply(
        &gateway,
        [message("kept", "a", 1), message("moved", "a", 1)],
    )
    .await;

    apply(&early, [message("moved", "b", 2)]).await;
    apply(&site.open().await, [message("added", "a", 1)]).await;
    assert_eq!(site.count("links"), 3);

    apply(&gateway, [delete("threads", "a", 1)]).await;
    assert_eq!(live_keys(&gateway).await, ["moved"]);
    apply(&gateway, [delete("threads", "b", 1)]).await;
    assert_eq!(live_keys(&gateway).await, [""; 0]);
}

#[tokio::test]
async fn two_schemas_at_once_each_cascade_by_their_own_references() {
    let site = Site::new();
    let (old, new) = (
        site.open_with(chat("old")).await,
        site.open_with(chat("new")).await,
    );
    apply(&new, [put("messages", "m1", r#"{"old":"a"}"#, 1)]).await;
    apply(&old, [put("messages", "m2", r#"{"new":"b"}"#, 1)]).await;

    apply(&old, [delete("threads", "a", 1)]).await;
    assert_eq!(live_keys(&old).await, ["m2"]);
    apply(&new, [delete("threads", "b", 1)]).await;
    assert_eq!(live_keys(&new).await, [""; 0]);
}

#[tokio::test]
async fn fifty_thousand_children_go_with_their_parent() {
    let site = Site::new();
    let provider = site.open_with(chat("t")).await;
    for thousand in 0..50 {
        let children = (0..1000).map(|n| put("messages", thousand * 1000 + n, r#"{"t":"a"}"#, 1));
        apply(&provider, children).await;
    }
    assert_eq!(apply(&provider, [delete("threads", "a", 1)]).await, 100_001);
    assert_eq!(
        site.count("records JOIN log USING (position) WHERE payload IS NULL"),
        50_001
    );

    let late = provider
        .push(batch([put("messages", 49_999, "{}", 1)]))
        .await
        .unwrap();
    assert_eq!(late.results[0].status, OpStatus::Superseded);
}
