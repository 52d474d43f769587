//! Limits on what one member can do, in the parts that only this provider has.

use futures_util::future::join_all;
use serde_json::json;
use synclane_core::*;
use synclane_postgres::Writes;

use crate::support::*;

#[tokio::test]
async fn concurrent_reports_keep_a_user_within_the_cap() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    let report = async |n: usize| {
        let report = CursorReport::new(scope(), format!("device-{}", n % 50), 0);
        provider
            .report_cursor(report.with_user(Some("ann".into())))
            .await
            .unwrap();
    };
    join_all((0..200).map(report)).await;
    assert_eq!(
        db.value("SELECT count(*) FROM synclane.devices").await,
        Limits::DEVICES_PER_USER.to_string()
    );
}

#[tokio::test]
async fn small_pushes_that_write_much_do_not_share_one_commit() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    apply(
        &provider,
        vec![put("t", "a", json!({"text": "x".repeat(500_000)}), 1)],
    )
    .await;
    let edit = |n: u64| apply(&provider, vec![patch("t", "a", json!({"n": n}), n + 2)]);
    join_all((0..40).map(edit)).await;
    let largest = "SELECT max(last_version - first_version + 1) FROM synclane.commits";
    assert_eq!(db.value(largest).await, "17");
    // The pushes that had to wait kept their order.
    let values = "SELECT bool_and((payload::json ->> 'n')::int = version - 2)
                  FROM synclane.superseded WHERE version > 1";
    assert_eq!(db.value(values).await, "true");
}

#[tokio::test]
async fn server_code_overrides_the_highest_clock_and_replaces_no_write() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    let frozen = |key| {
        let mut op = put("t", key, json!({"x": 1}), Stamp::MAX_CLOCK);
        op.stamp.hlc = "~".into();
        op
    };
    apply(&provider, ["a", "b", "c"].map(frozen).into()).await;
    let writes = Writes::new(scope())
        .with_user("ann")
        .put("t", "a", payload(json!({"x": 2})))
        .patch("t", "b", Patch::new(Some(payload(json!({"x": 2}))), vec![]))
        .delete("t", "c");
    let mut tx = db.pool.begin().await.unwrap();
    provider.write(&mut tx, writes).await.unwrap();
    tx.commit().await.unwrap();

    let log = log(&provider).await;
    assert_eq!(json!(fold(&log)), json!({"t/a": {"x": 2}, "t/b": {"x": 2}}));
    assert!(
        log.iter().all(|change| change.replaced.is_empty()),
        "{log:?}"
    );
}

#[tokio::test]
async fn a_repeated_name_is_refused_in_a_large_import_and_read_by_its_last_value() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    let repeated = r#"{"x":1,"x":2}"#;
    let mut ops = Vec::from_iter((0..60).map(|key| put("t", &key.to_string(), json!({}), 1)));
    ops[0].payload = Some(repeated.parse().unwrap());
    let mut expected = vec![OpStatus::Applied; 60];
    expected[0] = OpStatus::Rejected;
    assert_eq!(statuses(&push(&provider, ops).await), expected);

    // Format 1 stored such payloads.
    db.sql(&format!(
        "UPDATE synclane.latest SET payload = '{repeated}' WHERE key = '1'"
    ))
    .await;
    let read = "SELECT payload ->> 'x' FROM synclane.records WHERE key = '1'";
    assert_eq!(db.value(read).await, "2");
}
