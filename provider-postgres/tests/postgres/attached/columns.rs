//! Real tables: their types, names, keys and changes.

use serde_json::json;
use synclane_core::OpStatus::{Applied, Rejected};
use synclane_core::*;

use super::*;

#[tokio::test]
async fn every_type_goes_both_ways_unchanged_under_any_settings() {
    let db = Database::new().await;
    db.sql(&format!(
        r#"CREATE SCHEMA "My App"; CREATE TYPE "My App".mood AS ENUM ('calm', 'cross');
        CREATE DOMAIN required AS text NOT NULL DEFAULT 'd';
        CREATE TABLE "My App"."Odd ""Things""?" (
            "Key" uuid PRIMARY KEY, "org id" bigint, price numeric(30, 2), big bigint, ratio float8,
            at timestamptz, day date, span interval, doc json, bin jsonb, tags text[], grid int[],
            "select" "My App".mood, blob bytea, nothing text, t required, r boolean, "v?$1" varchar(3),
            twice numeric GENERATED ALWAYS AS (price * 2) STORED);
        ALTER DATABASE {0} SET bytea_output = escape; ALTER DATABASE {0} SET extra_float_digits = -3"#,
        db.name
    ))
    .await;
    let schema = r#"tables.things.postgres = { table = '"My App"."Odd ""Things""?"', key = 'Key', workspace = 'org id' }"#;
    let provider = db.provider(schema).await;
    let fields = r#""price":12345678901234567890.10,"big":9007199254740993,"ratio":0.30000000000000004,
        "at":"2024-02-29T12:00:00.123456+00:00","day":"2024-02-29","span":"P1DT2H","doc":{"b":1.0,"a":[null]},
        "bin":"a string","tags":["a,b",null,"NULL"],"grid":[[1,2],[3,4]],"select":"cross","blob":"\\x00ff",
        "nothing":null,"r":true,"v?$1":"abc""#;
    let (key, copy) = (
        "0e0f6f0a-0000-4000-8000-00000000000a",
        "0e0f6f0a-0000-4000-8000-00000000000b",
    );
    let op = |key: &str| {
        Operation::put(
            "things",
            key,
            format!("{{{fields}}}").parse().unwrap(),
            stamp(1),
        )
    };
    let too_long = patch("things", key, json!({"v?$1": "abcd"}), 2);
    let results = push_to(
        &provider,
        "7",
        vec![op(key), op(&key.to_uppercase()), op("k"), too_long],
    )
    .await;
    assert_eq!(
        statuses(&results),
        [Applied, Rejected, Rejected, Rejected],
        "{results:?}"
    );
    assert_eq!(
        statuses(&push_to(&provider, "07", vec![op(copy)]).await),
        [Rejected]
    );

    db.sql(&format!(
        r#"SET TimeZone = 'Asia/Tokyo'; UPDATE "My App"."Odd ""Things""?" SET "Key" = '{copy}'"#
    ))
    .await;
    captured(&db).await;
    let log = log_of(&provider, "7").await;
    assert_eq!(log.len(), 3);
    for (change, key) in [(&log[0], key), (&log[2], copy)] {
        let whole = format!(
            r#"{{"Key":"{key}","org id":7,{fields},"t":"d","twice":24691357802469135780.20}}"#
        );
        assert!(
            change
                .live_payload()
                .unwrap()
                .same_value(&whole.parse().unwrap()),
            "{change:?}"
        );
    }
}

#[tokio::test]
async fn keys_may_repeat_across_workspaces_and_tables_may_be_partitioned() {
    let sql = "CREATE TABLE pages (id integer, org text, title text, PRIMARY KEY (org, id)) PARTITION BY LIST (org);
        CREATE TABLE pages_w PARTITION OF pages FOR VALUES IN ('w');
        CREATE TABLE pages_rest PARTITION OF pages DEFAULT;
        INSERT INTO pages SELECT n, org FROM generate_series(1, 600) n, unnest('{w,x}'::text[]) org";
    let (db, provider) = attach(sql, ATTACH_PAGES).await;
    let titled = |key| put("pages", key, json!({"title": "mine"}), 9);
    let results = push(
        &provider,
        vec![
            titled("1"),
            titled("-5"),
            titled("01"),
            titled("99999999999"),
        ],
    )
    .await;
    assert_eq!(statuses(&results), [Applied, Applied, Rejected, Rejected]);
    for sql in [
        "DELETE FROM pages WHERE org = 'x' AND id = 2",
        "UPDATE pages SET org = 'x' WHERE id = 2",
        "TRUNCATE pages_rest",
    ] {
        db.sql(sql).await;
        assert_in_step(&db, &provider, &["w", "x"]).await;
    }
}

#[tokio::test]
async fn hidden_columns_never_leave_and_read_only_ones_are_never_written() {
    let sql = format!(
        "{PAGES} ALTER TABLE pages ADD secret text DEFAULT 'hunter2'; INSERT INTO pages VALUES ('a', 'w', 'A', 7)"
    );
    let schema = ATTACH_PAGES.replace(" }", ", hidden = ['secret'], read_only = ['views'] }");
    let (db, provider) = attach(&sql, &schema).await;
    let ops = vec![
        put("pages", "a", json!({"title": "B", "views": 0}), 2),
        patch("pages", "a", json!({"views": 8}), 3),
        patch("pages", "a", json!({"secret": "mine"}), 3),
        patch("pages", "a", json!({"title": null}), 3),
    ];
    let mut results = Vec::new();
    for op in ops {
        results.extend(push(&provider, vec![op]).await);
    }
    assert_eq!(statuses(&results), [Applied, Rejected, Rejected, Rejected]);
    assert_eq!(results[1].code, Some(ErrorCode::Unauthorized));
    assert_eq!(db.value("SELECT p FROM pages p").await, "(a,w,B,7,hunter2)");

    // Under another name the column would no longer be hidden, so the table stops.
    db.sql("UPDATE pages SET secret = 'hunter22'").await;
    db.sql("ALTER TABLE pages RENAME secret TO token; UPDATE pages SET title = 'C'")
        .await;
    until(Some(1.0), async || {
        gauge(&provider, "postgres_broken_tables").await
    })
    .await;
    let refused = provider.push(PushRequest::new(scope(), vec![delete("pages", "a", 9)]));
    assert!(refused.await.unwrap_err().is_retryable());
    db.sql("ALTER TABLE pages RENAME token TO secret").await;
    captured(&db).await;
    let log = log(&provider).await;
    assert_eq!(
        (log.len(), &fold(&log)["pages/a"]["title"]),
        (3, &json!("C"))
    );
    assert!(!format!("{log:?} {results:?}").contains("hunter2"));
}

#[tokio::test]
async fn columns_that_are_added_changed_or_dropped_reach_every_record() {
    let (db, provider) = attach(
        &format!("{PAGES} INSERT INTO pages VALUES ('a', 'w')"),
        ATTACH_PAGES,
    )
    .await;
    for sql in [
        "ALTER TABLE pages ADD colour text DEFAULT 'red'",
        "ALTER TABLE pages ALTER views TYPE integer USING views + 1",
        "ALTER TABLE pages DROP title",
        "DROP TABLE pages; CREATE TABLE pages (id text PRIMARY KEY, org text, colour text); INSERT INTO pages VALUES ('b', 'w')",
    ] {
        db.sql(sql).await;
        assert_in_step(&db, &provider, &["w"]).await;
    }
    apply(
        &provider,
        vec![put("pages", "c", json!({"colour": "blue"}), 1)],
    )
    .await;
    assert_eq!(
        db.value("SELECT colour FROM pages WHERE id = 'c'").await,
        "blue"
    );
}

#[tokio::test]
async fn a_row_past_the_limit_is_reported_and_blocks_nothing() {
    let (db, provider) = pages().await;
    // Large enough to be stored out of line, where the WAL leaves it out unless it changes.
    let text = |hashes| {
        format!("(SELECT string_agg(md5(n::text), '') FROM generate_series(1, {hashes}) n)")
    };
    db.sql(&format!(
        "INSERT INTO pages VALUES ('huge', 'w', {}), ('large', 'w', {})",
        text(20_000),
        text(1000)
    ))
    .await;
    db.sql("UPDATE pages SET views = 1").await;
    captured(&db).await;
    assert_eq!(
        fold(&log(&provider).await)["pages/large"],
        rows(&db, "w").await["pages/large"]
    );
    assert_eq!(gauge(&provider, "postgres_unsynced_rows").await, Some(1.0));
    assert_eq!(
        db.value("SELECT key FROM synclane.unsynced_rows").await,
        "huge"
    );
    let results = push(
        &provider,
        vec![
            put("pages", "huge", json!({}), 9),
            put("pages", "small", json!({}), 1),
        ],
    )
    .await;
    assert_eq!(
        (results[0].code, results[1].status),
        (Some(ErrorCode::Oversized), Applied)
    );

    db.sql("UPDATE pages SET title = 'short' WHERE id = 'huge'")
        .await;
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(gauge(&provider, "postgres_unsynced_rows").await, Some(0.0));
}

#[tokio::test]
async fn sql_writes_reach_a_record_that_has_the_highest_clock() {
    let (db, provider) = pages().await;
    let mut op = put("pages", "a", json!({}), Stamp::MAX_CLOCK);
    op.stamp.hlc = "~".into();
    apply(&provider, vec![op]).await;
    for sql in [
        "UPDATE pages SET views = 1",
        "DELETE FROM pages",
        "INSERT INTO pages VALUES ('a', 'w')",
    ] {
        db.sql(sql).await;
        assert_in_step(&db, &provider, &["w"]).await;
    }
    assert_eq!(gauge(&provider, "postgres_unsynced_rows").await, Some(0.0));
}

#[tokio::test]
async fn a_json_column_that_repeats_a_name_syncs_with_the_last_value() {
    let repeated = r#"{"a":1,"a":[{"b":1,"b":2}]}"#;
    let sql = format!(
        "{PAGES} ALTER TABLE pages ADD data json DEFAULT '{repeated}';
         INSERT INTO pages VALUES ('by SQL', 'w')"
    );
    let (db, provider) = attach(&sql, ATTACH_PAGES).await;
    apply(&provider, vec![put("pages", "by default", json!({}), 1)]).await;
    // A device can put back what it got, and that leaves the column's text alone.
    for change in log(&provider).await {
        let payload = change.payload.unwrap();
        assert!(
            payload.as_str().contains(r#""data":{"a":[{"b":2}]}"#),
            "{payload:?}"
        );
        apply(
            &provider,
            vec![Operation::put("pages", change.key, payload, stamp(2))],
        )
        .await;
    }
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(log(&provider).await.len(), 4);
    assert_eq!(
        db.value("SELECT DISTINCT data::text FROM pages").await,
        repeated
    );
}

#[tokio::test]
async fn a_column_that_is_added_stays_on_the_server_unless_it_is_listed() {
    let sql = format!("{PAGES} INSERT INTO pages VALUES ('a', 'w', 'A')");
    let schema = ATTACH_PAGES.replace(" }", ", columns = ['title'] }");
    let (db, provider) = attach(&sql, &schema).await;
    db.sql("ALTER TABLE pages ADD secret text DEFAULT 'hunter2'; UPDATE pages SET views = 7")
        .await;
    captured(&db).await;
    let ops = vec![
        put("pages", "a", json!({"title": "B"}), 2),
        patch("pages", "a", json!({"secret": "mine"}), 3),
    ];
    assert_eq!(statuses(&push(&provider, ops).await), [Applied, Rejected]);
    assert_eq!(db.value("SELECT p FROM pages p").await, "(a,w,B,7,hunter2)");
    let log = log(&provider).await;
    assert_eq!(
        fold(&log)["pages/a"],
        json!({"id": "a", "org": "w", "title": "B"})
    );
    assert!(!format!("{log:?}").contains("hunter2"));
}
