//! Server code that writes in its own transactions, and reads with plain SQL.

use serde_json::json;
use synclane_core::*;
use synclane_postgres::Writes;

use crate::support::*;

fn note(key: &str) -> Writes {
    Writes::new(scope()).put("notes", key, payload(json!({ "title": key })))
}

#[tokio::test]
async fn a_writer_that_commits_late_is_not_skipped_by_a_reader() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    apply(&provider, vec![put("notes", "old", json!({}), 1)]).await;
    let mut held = db.pool.begin().await.unwrap();
    provider.write(&mut held, note("first")).await.unwrap();

    let other = provider.clone();
    let second =
        tokio::spawn(
            async move { apply(&other, vec![put("notes", "second", json!({}), 1)]).await },
        );
    let waiting = "SELECT count(*) FROM pg_stat_activity
                   WHERE datname = current_database() AND wait_event_type = 'Lock'";
    until("1", async || db.value(waiting).await).await;
    // Another workspace does not wait, and neither does a reader.
    push_to(
        &provider,
        "elsewhere",
        vec![put("notes", "x", json!({}), 1)],
    )
    .await;
    let mut request = PullRequest::new(scope(), 0);
    request.advance(&provider.pull(request.clone()).await.unwrap());
    assert_eq!(request.cursor, Version::new(1));

    held.commit().await.unwrap();
    second.await.unwrap();
    let changes = provider.pull(request).await.unwrap().changes;
    assert_eq!(
        Vec::from_iter(changes.iter().map(|c| &c.key)),
        ["first", "second"]
    );
}

#[tokio::test]
async fn records_commit_and_roll_back_with_the_applications_own_work() {
    let db = Database::new().await;
    db.sql("CREATE TABLE orders (id text)").await;
    let provider = db.provider("").await;
    let mut pages = provider.subscribe(PullRequest::new(scope(), 0));
    next_page(&mut pages).await;
    for (key, commits) in [("dropped", false), ("kept", true)] {
        let mut tx = db.pool.begin().await.unwrap();
        let insert = sqlx::query("INSERT INTO orders VALUES ($1)").bind(key);
        insert.execute(&mut *tx).await.unwrap();
        let writes = note(key).delete("notes", "other").with_user("ann");
        assert_eq!(
            provider.write(&mut tx, writes).await.unwrap(),
            Version::new(2)
        );
        match commits {
            true => tx.commit().await.unwrap(),
            false => tx.rollback().await.unwrap(),
        }
    }
    let changes = next_page(&mut pages).await.changes;
    assert_eq!(
        (&*changes[0].key, changes[0].user.clone()),
        ("kept", Some("ann".into()))
    );
    assert!(changes[0].group.is_some() && changes[0].group == changes[1].group);
    assert_eq!(db.value("SELECT id FROM orders").await, "kept");
    let read = "SELECT payload ->> 'title' FROM synclane.records WHERE workspace = 'w'";
    assert_eq!(db.value(read).await, "kept");
}

#[tokio::test]
async fn server_writes_win_over_what_is_stored_tombstones_included() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    apply(
        &provider,
        vec![
            put("notes", "a", json!({"x": 1}), 50),
            delete("notes", "b", 50),
        ],
    )
    .await;
    let edit = || Patch::new(Some(payload(json!({"x": 2}))), vec![]);
    let writes = note("b")
        .patch("notes", "a", edit())
        .patch("notes", "b", edit());
    let mut tx = db.pool.begin().await.unwrap();
    provider.write(&mut tx, writes).await.unwrap();
    tx.commit().await.unwrap();
    let expected = json!({"notes/a": {"x": 2}, "notes/b": {"title": "b", "x": 2}});
    assert_eq!(json!(fold(&log(&provider).await)), expected);
}

#[tokio::test]
async fn a_refused_write_undoes_its_fellows_and_leaves_the_transaction_usable() {
    let db = Database::new().await;
    let provider = db.provider("[tables.notes]").await;
    let mut tx = db.pool.begin().await.unwrap();
    for (writes, kind, named) in [
        (note("a").delete("nope", "k"), ErrorKind::Invalid, "nope"),
        (note("a").delete("notes", "a\0"), ErrorKind::Invalid, "NUL"),
        (
            note("a").patch("notes", "gone", Patch::default()),
            ErrorKind::NotFound,
            "notes/gone",
        ),
    ] {
        let error = provider.write(&mut tx, writes).await.unwrap_err();
        assert!(
            error.kind() == kind && error.message().contains(named),
            "{error:?}"
        );
    }
    provider.write(&mut tx, note("b")).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(keys(&provider).await, ["notes/b"]);
}

#[tokio::test]
async fn a_transaction_with_an_old_snapshot_fails_and_reuses_no_version() {
    let db = Database::new().await;
    let provider = db.provider("").await;
    apply(&provider, vec![put("notes", "a", json!({}), 1)]).await;
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
    let mut tx = db.pool.begin_with(begin).await.unwrap();
    apply(&provider, vec![put("notes", "b", json!({}), 1)]).await;
    assert!(
        provider
            .write(&mut tx, note("c"))
            .await
            .unwrap_err()
            .is_retryable()
    );
    tx.commit().await.unwrap();
    assert_eq!(keys(&provider).await, ["notes/a", "notes/b"]);
}

#[tokio::test]
async fn ids_that_look_like_sql_stay_text() {
    let db = Database::new().await;
    db.sql(&format!(
        "ALTER DATABASE {} SET standard_conforming_strings = off",
        db.name
    ))
    .await;
    let provider = db.provider("").await;
    let members = provider.membership().unwrap();
    for id in [
        "'; SELECT 1; --",
        "\\'",
        "\\",
        "?",
        "$1",
        "\"},{",
        "NULL",
        " é\n ",
    ] {
        let mut op = put("t", id, json!({}), 1).with_project(id).with_group(id);
        op.stamp = Stamp::new(id, id, id, 1);
        let results = push_to(&provider, id, vec![op.clone()]).await;
        assert_eq!(statuses(&results), [OpStatus::Applied]);
        assert_eq!(
            statuses(&push_to(&provider, id, vec![op]).await),
            [OpStatus::Duplicate]
        );
        let scope = Scope::new(id).with_project(id);
        let page = provider
            .pull(PullRequest::new(scope.clone(), 0))
            .await
            .unwrap();
        assert_eq!(page.changes[0].key, id);
        let report = CursorReport::new(scope, id, 1).with_user(Some(id.into()));
        provider.report_cursor(report).await.unwrap();
        members
            .set_member(&id.into(), &id.into(), Role::Viewer)
            .await
            .unwrap();
        assert_eq!(
            members.members(&id.into()).await.unwrap(),
            [Member::new(id, Role::Viewer)]
        );
    }
}

#[tokio::test]
async fn a_push_whose_validator_panics_takes_no_other_along() {
    let db = Database::new().await;
    let schema = Schema::new().with_table("t", Table::new());
    let schema = schema.with_table("bad", Table::new().with_validator(|_| panic!("a bug")));
    let provider = builder("")
        .with_schema(schema)
        .connect(&db.url)
        .await
        .unwrap();
    let push = |table, key| {
        provider.push(PushRequest::new(
            scope(),
            vec![put(table, key, json!({}), 1)],
        ))
    };
    let (a, bad, b) = tokio::join!(push("t", "a"), push("bad", "x"), push("t", "b"));
    assert!(a.is_ok() && b.is_ok());
    assert_eq!(bad.unwrap_err().kind(), ErrorKind::Backend);
    assert_eq!(keys(&provider).await, ["t/a", "t/b"]);
}
