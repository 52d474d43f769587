//! Counters and sets in columns that SQL changes too.

use futures_util::future::join_all;
use serde_json::json;
use sqlx::Executor;
use synclane_core::*;

use super::*;

const COLUMNS: &str = "ALTER TABLE pages
        ADD bytes bigint NOT NULL DEFAULT 9007199254740992,
        ADD price numeric(12, 2),
        ADD labels text[],
        ADD marks jsonb;
    INSERT INTO pages (id, org) VALUES ('a', 'w')";

const COUNT: &str =
    "UPDATE pages SET views = views + 1, bytes = bytes + 1, price = coalesce(price, 0) + 0.2";

const COUNTERS: &str = "SELECT concat_ws(' ', views, bytes, price) FROM pages";

/// A row, and a provider that does not capture: SQL reaches the log only through a push.
async fn without_capture() -> (Database, PostgresProvider) {
    let (db, worker) = attach(&format!("{PAGES}{COLUMNS}"), ATTACH_PAGES).await;
    worker.dispose().await;
    let provider = db.provider("").await;
    (db, provider)
}

/// A patch by a device that has seen the row only as it was adopted.
fn deltas<const N: usize>(device: &str, deltas: [(&str, Delta); N]) -> Operation {
    let mut op = patch("pages", "a", json!({}), 2).with_base_version(1);
    op.deltas = deltas.map(|(name, delta)| (name.into(), delta)).into();
    by(device, op.with_policy(ConflictPolicy::Manual))
}

fn add(amount: &str) -> Delta {
    Delta::counter(Payload::parse(amount).unwrap())
}

fn increment(device: &str) -> Operation {
    deltas(
        device,
        [
            ("views", add("1")),
            ("bytes", add("1")),
            ("price", add("0.1")),
        ],
    )
}

/// Pushes as a device does, which sends the same operation again if the row stays locked.
async fn deliver(provider: &PostgresProvider, op: Operation) {
    until(true, async || {
        match provider
            .push(PushRequest::new(scope(), vec![op.clone()]))
            .await
        {
            Ok(response) => {
                assert!(
                    matches!(
                        response.results[0].status,
                        OpStatus::Applied | OpStatus::Duplicate
                    ),
                    "{response:?}"
                );
                true
            }
            Err(error) => {
                assert!(error.is_retryable(), "{error:?}");
                false
            }
        }
    })
    .await;
}

async fn assert_nothing_replaced(provider: &PostgresProvider) {
    for change in log(provider).await {
        assert_eq!(change.replaced, [], "{change:?}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn devices_and_sql_that_count_at_once_add_up() {
    let (db, worker) = attach(&format!("{PAGES}{COLUMNS}"), ATTACH_PAGES).await;
    let other = db.provider("").await;
    let devices = [("laptop", &worker), ("phone", &worker), ("tablet", &other)];
    let devices = devices.map(async |(device, provider)| {
        for _ in 0..10 {
            deliver(provider, increment(device)).await;
        }
    });
    let mut devices = std::pin::pin!(futures_util::future::maybe_done(join_all(devices)));
    // SQL keeps counting for as long as the devices do.
    let mut by_sql = 0_u64;
    while devices.as_mut().output_mut().is_none() {
        let mut statement = std::pin::pin!(db.sql(COUNT));
        tokio::select! {
            () = &mut statement => {}
            () = &mut devices => statement.await,
        }
        by_sql += 1;
    }

    let (count, tenths) = (30 + by_sql, 30 + 2 * by_sql);
    assert_eq!(
        db.value(COUNTERS).await,
        format!(
            "{count} {} {}.{}0",
            (1 << 53) + count,
            tenths / 10,
            tenths % 10
        )
    );
    assert_in_step(&db, &worker, &["w"]).await;
    assert_nothing_replaced(&worker).await;
}

#[tokio::test]
async fn an_increment_adds_to_sql_that_is_not_captured_yet_and_sql_does_not_replace_it() {
    let (db, provider) = without_capture().await;
    db.sql(COUNT).await;
    assert_eq!(log(&provider).await.len(), 1);
    apply(&provider, vec![increment("laptop")]).await;
    assert_eq!(db.value(COUNTERS).await, "2 9007199254740994 0.30");

    db.sql(COUNT).await;
    let worker = db.provider(ATTACH_PAGES).await;
    assert_in_step(&db, &worker, &["w"]).await;
    assert_eq!(db.value(COUNTERS).await, "3 9007199254740995 0.50");
    let log = log(&worker).await;
    assert_eq!(
        Vec::from_iter(log.iter().map(|change| change.stamp.device.as_str())),
        ["postgres", "postgres", "laptop", "postgres"]
    );
    assert_nothing_replaced(&worker).await;
}

#[tokio::test]
async fn an_increment_waits_for_sql_that_holds_the_row() {
    let (db, provider) = without_capture().await;
    let mut transaction = db.pool.begin().await.unwrap();
    transaction.execute(COUNT).await.unwrap();
    let commit = async {
        until(true, async || db.value(WAITING_FOR_LOCKS).await != "0").await;
        transaction.commit().await.unwrap();
    };
    tokio::join!(deliver(&provider, increment("laptop")), commit);
    assert_eq!(db.value(COUNTERS).await, "2 9007199254740994 0.30");
    assert_eq!(fold(&log(&provider).await), rows(&db, "w").await);
}

#[tokio::test]
async fn a_sum_that_its_column_cannot_hold_is_rejected_alone() {
    let (db, provider) = without_capture().await;
    // The second breaks the table's check, and the next two do not fit an integer.
    let amounts = ["5", "-6", "0.5", "2147483647", "-1"];
    let ops = amounts.map(|amount| deltas("laptop", [("views", add(amount))]));
    let results = push(&provider, ops.into()).await;
    use OpStatus::{Applied, Rejected};
    assert_eq!(
        statuses(&results),
        [Applied, Rejected, Rejected, Rejected, Applied]
    );
    assert_eq!(db.value("SELECT views FROM pages").await, "4");
    assert_eq!(fold(&log(&provider).await), rows(&db, "w").await);
}

#[tokio::test]
async fn sets_in_an_array_and_in_jsonb_keep_the_edits_of_devices_and_of_sql() {
    let (db, provider) = without_capture().await;
    let (odd, object) = (r#"a "b", {c}\é"#, json!({"long": 1, "z": [2]}));
    let edit = |device, insert: &[Value], remove: &[Value]| {
        let [insert, remove] =
            [insert, remove].map(|list| list.iter().cloned().map(payload).collect());
        let delta = Delta::set(insert, remove);
        deltas(device, [("labels", delta.clone()), ("marks", delta)])
    };
    apply(
        &provider,
        vec![edit("laptop", &[json!("old"), json!(odd)], &[])],
    )
    .await;
    db.sql(r#"UPDATE pages SET labels = labels || '{sql}', marks = marks || '["sql", {"long": 1, "z": [2]}]'"#).await;
    let ops = vec![
        edit("phone", &[json!("new"), json!(odd)], &[json!("old")]),
        // `jsonb` has stored this object with its members in another order.
        deltas(
            "tablet",
            [("marks", Delta::set(vec![], vec![payload(object)]))],
        ),
    ];
    apply(&provider, ops).await;

    let rows = rows(&db, "w").await;
    for column in ["labels", "marks"] {
        assert_eq!(
            rows["pages/a"][column],
            json!([odd, "sql", "new"]),
            "{column}"
        );
    }
    assert_eq!(fold(&log(&provider).await), rows);
    assert_nothing_replaced(&provider).await;
}
