//! From plain SQL to devices.

use serde_json::json;
use synclane_core::*;

use super::*;
use crate::cluster::{Cluster, unique_name};

/// The keys of each group in `log`.
fn groups(log: &[Change]) -> Vec<Vec<&str>> {
    let groups = log.chunk_by(|a, b| a.group.is_some() && a.group == b.group);
    groups
        .map(|group| group.iter().map(|change| &*change.key).collect())
        .collect()
}

#[tokio::test]
async fn rows_that_were_there_before_are_adopted_while_writes_go_on() {
    let db = Database::new().await;
    db.sql(PAGES).await;
    db.sql("INSERT INTO pages SELECT n, (ARRAY['w', 'x', NULL])[n % 3 + 1] FROM generate_series(1, 2500) n").await;
    let provider = db.provider(ATTACH_PAGES).await;
    for n in 1..30 {
        db.sql(&format!(
            "UPDATE pages SET views = {n} WHERE id = '{}'; DELETE FROM pages WHERE id = '{}'",
            n * 83,
            n * 71
        ))
        .await;
    }
    assert_in_step(&db, &provider, &["w", "x"]).await;
    assert!(keys(&provider).await.len() > 800);
}

#[tokio::test]
async fn a_transaction_that_was_open_when_its_table_was_attached_is_not_missed() {
    let (db, first) = attach(
        &format!("{PAGES} CREATE TABLE tags (LIKE pages INCLUDING ALL)"),
        ATTACH_PAGES,
    )
    .await;
    first.dispose().await;
    let mut open = db.pool.begin().await.unwrap();
    sqlx::query("INSERT INTO tags VALUES ('early', 'w')")
        .execute(&mut *open)
        .await
        .unwrap();
    let provider = db
        .provider(&(ATTACH_PAGES.replace("pages", "tags") + ATTACH_PAGES))
        .await;
    db.sql("INSERT INTO tags VALUES ('late', 'w')").await;
    until(["tags/late"], async || keys(&provider).await).await;
    open.commit().await.unwrap();
    until(["tags/early", "tags/late"], async || keys(&provider).await).await;
}

#[tokio::test]
async fn each_transaction_is_a_group_up_to_the_limit() {
    let (db, provider) = pages().await;
    db.sql("INSERT INTO pages VALUES ('a', 'w'), ('b', 'w'), ('other', 'x')")
        .await;
    db.sql("INSERT INTO pages VALUES ('c', 'w'); INSERT INTO pages VALUES ('d', 'w')")
        .await;
    db.sql("BEGIN; INSERT INTO pages VALUES ('undone', 'w'); ROLLBACK")
        .await;
    db.sql("INSERT INTO pages SELECT n, 'w' FROM generate_series(1, 1200) n")
        .await;
    assert_in_step(&db, &provider, &["w", "x"]).await;
    let log = log(&provider).await;
    let groups = groups(&log);
    assert_eq!(groups[..2], [["a", "b"], ["c", "d"]]);
    assert_eq!(
        Vec::from_iter(groups.iter().map(Vec::len)),
        [2, 2, 1000, 200]
    );
}

#[tokio::test]
async fn devices_never_see_part_of_a_transaction() {
    let seed = "INSERT INTO pages SELECT n, 'w', '', 1000 FROM generate_series(0, 9) n";
    let (db, provider) = attach(&format!("{PAGES} {seed}"), ATTACH_PAGES).await;
    for n in 0..300 {
        let update = |id, by| format!("UPDATE pages SET views = views + {by} WHERE id = '{id}';");
        db.sql(&(update(n % 10, 1) + &update(n * n % 7, -1))).await;
    }
    assert_in_step(&db, &provider, &["w"]).await;
    let log = log(&provider).await;
    let mut end = 10;
    for group in groups(&log[end..]) {
        end += group.len();
        let state = fold(&log[..end]);
        let total: i64 = state
            .values()
            .map(|page| page["views"].as_i64().unwrap())
            .sum();
        assert_eq!(total, 10_000, "at version {end}");
    }
    assert!(end > 10);
}

#[tokio::test]
async fn a_changed_key_or_workspace_moves_the_record() {
    let (db, provider) = pages().await;
    for sql in [
        "INSERT INTO pages VALUES ('a', 'w'), ('b', 'w'), ('c', 'w')",
        "UPDATE pages SET id = 'renamed' WHERE id = 'a'",
        "UPDATE pages SET org = 'x' WHERE id = 'b'",
        "UPDATE pages SET org = NULL WHERE id = 'c'",
        "UPDATE pages SET org = 'w', id = id || '2'",
        "DELETE FROM pages WHERE id = 'b2'; INSERT INTO pages VALUES ('a', 'w')",
        "TRUNCATE pages; INSERT INTO pages VALUES ('a', 'x')",
    ] {
        db.sql(sql).await;
        assert_in_step(&db, &provider, &["w", "x"]).await;
    }
}

#[tokio::test]
async fn a_truncate_of_a_large_table_deletes_every_record() {
    let fill = "INSERT INTO pages SELECT n, 'w' FROM generate_series(1, 1500) n";
    let (db, provider) = attach(&format!("{PAGES} {fill}"), ATTACH_PAGES).await;
    db.sql("TRUNCATE pages").await;
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(log(&provider).await.len(), 3000);
}

#[tokio::test]
async fn a_delete_takes_along_rows_by_foreign_key_and_records_by_the_schema() {
    let sql = format!(
        "{PAGES} CREATE TABLE tags (id text PRIMARY KEY, org text, page text REFERENCES pages ON DELETE CASCADE);
         INSERT INTO pages VALUES ('p', 'w'); INSERT INTO tags VALUES ('t', 'w', 'p')"
    );
    let tags = ATTACH_PAGES.replace("pages", "tags");
    let schema =
        format!("{ATTACH_PAGES}{tags}tables.notes.references = {{ page = 'pages', on = 'notes' }}");
    let (db, provider) = attach(&sql, &schema).await;
    let notes = vec![
        put("notes", "n", json!({"page": "p"}), 1),
        put("notes", "reply", json!({"on": "n"}), 1),
    ];
    apply(&provider, notes).await;
    db.sql("DELETE FROM pages").await;
    captured(&db).await;
    assert_eq!(
        groups(&log(&provider).await[4..]),
        [["p", "t", "n", "reply"]]
    );
    assert_eq!(keys(&provider).await, [""; 0]);
}

#[tokio::test]
async fn another_process_takes_over_and_nothing_is_doubled() {
    let (db, first) = pages().await;
    let second = db.provider(ATTACH_PAGES).await;
    for n in 0..40 {
        db.sql(&format!("INSERT INTO pages VALUES ('{n}', 'w')"))
            .await;
        if n == 20 {
            captured(&db).await;
            first.dispose().await;
        }
    }
    assert_in_step(&db, &second, &["w"]).await;
    assert_eq!(log(&second).await.len(), 40);
}

#[tokio::test]
async fn the_slot_advances_while_attached_tables_are_idle() {
    let (db, provider) = pages().await;
    provider.dispose().await;
    db.sql("CREATE TABLE other AS SELECT generate_series(1, 20000)")
        .await;
    let command = db.provider("").await;
    assert!(gauge(&command, "postgres_capture_lag_bytes").await > Some(500_000.0));
    let _provider = db.provider(ATTACH_PAGES).await;
    captured(&db).await;
    until(true, async || {
        gauge(&command, "postgres_capture_lag_bytes").await < Some(100_000.0)
    })
    .await;
}

#[tokio::test]
async fn a_lost_slot_or_publication_leads_to_a_comparison() {
    let fill = "INSERT INTO pages VALUES ('same', 'w'), ('edited', 'w')";
    let (db, mut provider) = attach(&format!("{PAGES} {fill}"), ATTACH_PAGES).await;
    for loss in [
        "SELECT pg_drop_replication_slot(synclane.slot_name())",
        "DROP PUBLICATION synclane",
    ] {
        provider.dispose().await;
        db.sql(&format!("LOCK TABLE synclane.capture_lock; {loss}"))
            .await;
        db.sql(
            "UPDATE pages SET views = views + 1 WHERE id = 'edited';
             DELETE FROM pages WHERE id = 'same' AND (SELECT count(*) FROM pages) > 2;
             INSERT INTO pages SELECT max(views), 'w' FROM pages",
        )
        .await;
        provider = db.provider(ATTACH_PAGES).await;
        assert_in_step(&db, &provider, &["w"]).await;
    }
    assert_eq!(log(&provider).await.len(), 2 + 2 + 3);
}

#[tokio::test]
async fn a_worker_that_waits_for_a_workspace_lets_the_table_be_altered() {
    let (db, provider) = pages().await;
    let mut open = db.pool.begin().await.unwrap();
    let writes = synclane_postgres::Writes::new(scope());
    provider.write(&mut open, writes).await.unwrap();
    db.sql("INSERT INTO pages VALUES ('a', 'w')").await;
    let waiting = "SELECT count(*) FROM pg_stat_activity
                   WHERE datname = current_database() AND wait_event = 'transactionid'";
    until("1", async || db.value(waiting).await).await;
    db.sql("SET LOCAL lock_timeout = '45s'; ALTER TABLE pages ADD colour text")
        .await;
    open.commit().await.unwrap();
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn a_comparison_gets_through_a_table_that_keeps_calling_for_another() {
    let db = Database::new().await;
    db.sql(
        "CREATE TABLE pages (id integer, org text, PRIMARY KEY (org, id)) PARTITION BY LIST (org);
         CREATE TABLE pages_w PARTITION OF pages FOR VALUES IN ('w');
         CREATE TABLE scratch PARTITION OF pages DEFAULT;
         INSERT INTO pages SELECT generate_series(1, 5000), 'w'",
    )
    .await;
    let provider = db.provider(ATTACH_PAGES).await;
    let truncate = async {
        loop {
            db.sql("TRUNCATE scratch").await;
        }
    };
    let adopted = until("5000", async || {
        db.value("SELECT count(*) FROM synclane.records").await
    });
    tokio::select! { () = adopted => {}, () = truncate => {} }
    // Only a later walk can find these: a partition brings its rows with no notice.
    db.sql(
        "CREATE TABLE pages_a (LIKE pages); INSERT INTO pages_a VALUES (1, 'a');
         ALTER TABLE pages ATTACH PARTITION pages_a FOR VALUES IN ('a')",
    )
    .await;
    assert_in_step(&db, &provider, &["a", "w"]).await;
}

#[tokio::test]
async fn a_long_backlog_and_a_huge_transaction_lose_nothing() {
    let fill = "INSERT INTO pages SELECT generate_series(1, 1000), 'w'";
    let (db, mut provider) = attach(&format!("{PAGES} {fill}"), ATTACH_PAGES).await;
    // In each, the last statement lies past what the worker takes in at once.
    for work in [
        "FOR n IN 1..3500 LOOP
             SET LOCAL synchronous_commit = off;
             UPDATE pages SET views = n WHERE id = (n % 500)::text; COMMIT;
         END LOOP;
         INSERT INTO pages VALUES ('last', 'w');",
        "FOR n IN 1..101 LOOP UPDATE pages SET views = n WHERE id <> 'last'; END LOOP;
         UPDATE pages SET id = 'renamed' WHERE id = 'last';",
    ] {
        provider.dispose().await;
        db.sql(&format!("DO $$ BEGIN {work} END $$")).await;
        provider = db.provider(ATTACH_PAGES).await;
        assert_in_step(&db, &provider, &["w"]).await;
    }
}

#[tokio::test]
async fn a_slot_that_postgres_has_invalidated_is_replaced() {
    let cluster = Cluster::with_settings(&["max_slot_wal_keep_size = 0"]);
    let pool = sqlx::PgPool::connect(&cluster.url()).await.unwrap();
    let db = Database {
        name: unique_name(),
        url: cluster.url(),
        pool,
    };
    db.sql(&format!("{PAGES} INSERT INTO pages VALUES ('a', 'w')"))
        .await;
    let provider = db.provider(ATTACH_PAGES).await;
    assert_in_step(&db, &provider, &["w"]).await;
    provider.dispose().await;
    until("lost", async || {
        db.sql("UPDATE pages SET id = id || '+'; SELECT pg_switch_wal()")
            .await;
        db.sql("CHECKPOINT").await;
        db.value("SELECT wal_status FROM pg_replication_slots")
            .await
    })
    .await;
    assert_in_step(&db, &db.provider(ATTACH_PAGES).await, &["w"]).await;
}
