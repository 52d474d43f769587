//! Databases of each stored format, and the upgrade from one to the next. The fixtures are
//! dumps. That of a released format is never made again.

use serde_json::json;
use sqlx::{Executor, Row};
use synclane_core::*;
use synclane_postgres::PostgresProvider;
use url::Url;

use crate::support::*;

const SCHEMA: &str = "[tables]
    threads = {}
    messages.references.thread = 'threads'
    pages.postgres = { table = 'public.pages', key = 'id', workspace = 'org' }";

/// The fixture of format 2 also has the tables of [`REALMS`].
fn schema_2() -> String {
    format!("{SCHEMA}{}", REALMS.trim_start_matches("[tables]"))
}

async fn format_1() -> Database {
    let db = Database::new().await;
    db.sql(include_str!("../fixtures/format-1.sql")).await;
    db
}

#[tokio::test]
async fn data_of_format_1_opens_and_works() {
    let page = include_str!("../fixtures/format-1.json");
    check_fixture(&format_1().await, SCHEMA, page).await;
}

#[tokio::test]
async fn data_of_format_2_opens_and_works() {
    let db = Database::new().await;
    db.sql(include_str!("../fixtures/format-2.sql")).await;
    check_fixture(&db, &schema_2(), include_str!("../fixtures/format-2.json")).await;
}

#[tokio::test]
async fn the_rules_and_realms_of_format_2_still_hold() {
    let db = Database::new().await;
    db.sql(include_str!("../fixtures/format-2.sql")).await;
    let provider = db.provider("").await;
    // Eve read list `a` until its todo moved to Bob's list `b`, and then lost her role.
    let request = PullRequest::new(scope(), 9).with_user(Some("eve".into()));
    let page = provider.pull(request).await.unwrap();
    assert_eq!(page.changes, []);
    assert_eq!(page.realms.unwrap().access[0].role, None);
    let request = PullRequest::new(scope(), 9).with_user(Some("ann".into()));
    let evicted = provider
        .pull(request)
        .await
        .unwrap()
        .realms
        .unwrap()
        .evicted;
    assert_eq!(evicted[0].record_key(), RecordKey::new("todos", "t"));
    let results = push_as(&provider, "bob", vec![todo("u", "a", 1), todo("t", "b", 9)]).await;
    assert_eq!(statuses(&results), [OpStatus::Rejected, OpStatus::Applied]);
}

/// Each fixture has the writes of the one before it. `page` is what a pull of it returns.
async fn check_fixture(db: &Database, schema: &str, page: &str) {
    let provider = db.provider(schema).await;
    let expected: Page = serde_json::from_str(page).unwrap();
    assert_eq!(
        provider.pull(PullRequest::new(scope(), 0)).await.unwrap(),
        expected
    );
    let role = provider
        .membership()
        .unwrap()
        .role(&"w".into(), &"ann".into())
        .await;
    assert_eq!(role.unwrap(), Some(Role::Owner));
    let report = CursorReport::new(scope(), "laptop", 1).with_user(Some("bob".into()));
    assert_eq!(
        provider.report_cursor(report).await.unwrap_err().kind(),
        ErrorKind::Forbidden
    );

    // Receipts, the writers of fields, links and the places of rows all still count.
    let mut repeat = delete("threads", "t1", 1);
    repeat.stamp.op_id = "first".into();
    let edit = patch("messages", "m1", json!({"text": "mine", "pinned": true}), 1);
    let edit = edit
        .with_base_version(2)
        .with_policy(ConflictPolicy::ServerWins);
    let results = push(&provider, vec![repeat, edit, delete("threads", "t1", 2)]).await;
    assert_eq!(
        statuses(&results),
        [OpStatus::Duplicate, OpStatus::Applied, OpStatus::Applied]
    );
    assert_eq!(results[1].lost_fields, ["text"]);
    db.sql("DELETE FROM public.pages").await;
    until(["threads/t2"], async || seen_by(&provider, "eve").await).await;
}

#[tokio::test]
async fn realms_can_be_turned_on_over_data_of_format_1() {
    // This is how a process of format 1 reads the log.
    const OLD_PULL: &str =
        "SELECT count(*) FROM synclane.read_log('w', 0, false, NULL, NULL, 9, 9999)";
    let db = format_1().await;
    let owner = patch("threads", "t1", json!({"owner": "ann"}), 2);
    apply(&db.provider("").await, vec![owner]).await;
    assert_eq!(db.value(OLD_PULL).await, "7");

    let provider = db
        .provider(
            &format!(
                "{SCHEMA}
            threads.realm = 'own'
            threads.grants = [{{ user = 'owner', role = 'owner' }}]
            messages.realm.parent = 'thread'"
            )
            .replace("threads = {}", ""),
        )
        .await;
    assert_eq!(
        seen_by(&provider, "ann").await,
        ["messages/m1", "pages/p1", "threads/t1"]
    );
    assert_eq!(seen_by(&provider, "bob").await, ["pages/p1"]);
    let everything = PullRequest::new(scope(), 0).with_user(Some("bob".into()));
    assert_eq!(provider.pull(everything).await.unwrap().changes.len(), 1);

    // A write that was in an outbox is judged by the new rules.
    let pending = || vec![patch("messages", "m1", json!({"text": "mine"}), 9)];
    assert_eq!(
        statuses(&push_as(&provider, "bob", pending()).await),
        [OpStatus::Rejected]
    );
    apply_as(&provider, "ann", pending()).await;

    let error = db.pool.execute(OLD_PULL).await.unwrap_err();
    assert!(error.to_string().contains("upgrade Synclane"), "{error}");
}

#[tokio::test]
async fn records_of_format_1_keep_their_authors() {
    let db = format_1().await;
    let provider = db.provider(SCHEMA).await;
    // Ann's laptop wrote `t1`, so only that pair may overwrite it without having read it.
    for (user, status) in [("bob", OpStatus::Conflict), ("ann", OpStatus::Applied)] {
        let op = put("threads", "t1", json!({}), 2).with_policy(ConflictPolicy::Manual);
        let request = PushRequest::new(scope(), vec![op]).with_user(Some(user.into()));
        assert_eq!(
            provider.push(request).await.unwrap().results[0].status,
            status
        );
    }

    let edit = patch("messages", "m1", json!({"text": "mine"}), 9).with_base_version(2);
    apply(&provider, vec![edit]).await;
    assert_eq!(last_replaced(&provider).await, json!([["phone", ["text"]]]));
}

#[tokio::test]
async fn a_row_that_format_1_left_behind_at_the_highest_clock_syncs_again() {
    let db = format_1().await;
    // Forgetting its shape is what has a table compared with its records.
    let shape_after_upgrade = async |db: &Database| {
        db.provider("").await;
        db.value("SELECT shape IS NULL FROM synclane.attachments")
            .await
    };
    assert_eq!(shape_after_upgrade(&format_1().await).await, "false");
    db.sql(
        "UPDATE synclane.latest SET clock = 9007199254740991, hlc = '~' WHERE key = 'p1';
         UPDATE pages SET title = 'by SQL';
         UPDATE synclane.attached_rows
         SET problem = 'the record''s clock is at its limit of 9007199254740991'",
    )
    .await;
    assert_eq!(shape_after_upgrade(&db).await, "true");

    let provider = db.provider(SCHEMA).await;
    until("0", async || {
        db.value("SELECT count(*) FROM synclane.unsynced_rows")
            .await
    })
    .await;
    assert_eq!(fold(&log(&provider).await)["pages/p1"]["title"], "by SQL");
}

#[tokio::test]
async fn an_upgrade_waits_for_a_writer_of_format_1_and_stops_the_next() {
    // A process of any format starts each write with this call, and checks its result.
    const LOCK: &str = "SELECT format FROM synclane.lock_workspace('w', '[]')";
    let db = format_1().await;
    let mut first = db.pool.begin().await.unwrap();
    assert_eq!(first.fetch_one(LOCK).await.unwrap().get::<i32, _>(0), 1);

    let next = async {
        until("1", async || db.value(WAITING_FOR_LOCKS).await).await;
        db.value(LOCK).await
    };
    let finish_first = async {
        until("2", async || db.value(WAITING_FOR_LOCKS).await).await;
        first
            .execute("DELETE FROM synclane.superseded")
            .await
            .unwrap();
        first.commit().await.unwrap();
    };
    let (provider, format_of_next, ()) = tokio::join!(db.provider(""), next, finish_first);
    assert_eq!(format_of_next, "2");
    assert_eq!(log(&provider).await.len(), 5);
}

#[tokio::test]
async fn an_upgrade_needs_the_owner_or_a_superuser_and_keeps_the_owner() {
    let db = format_1().await;
    let role = &db.name;
    db.sql(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'test';
         GRANT ALL ON SCHEMA synclane TO {role};
         GRANT ALL ON ALL TABLES IN SCHEMA synclane TO {role}"
    ))
    .await;
    let mut url = Url::parse(&db.url).unwrap();
    url.set_username(role).unwrap();
    url.set_password(Some("test")).unwrap();
    let error = PostgresProvider::connect(url.as_str()).await.unwrap_err();
    assert!(error.message().contains("owns its tables"), "{error}");
    assert_eq!(
        db.value("SELECT max(version) FROM synclane.format").await,
        "1"
    );

    db.sql(&format!("ALTER TABLE synclane.workspaces OWNER TO {role}"))
        .await;
    db.provider("").await;
    let owner = "SELECT proowner::regrole FROM pg_proc WHERE oid = 'synclane.store'::regproc";
    assert_eq!(&db.value(owner).await, role);
    let as_role = PostgresProvider::connect(url.as_str()).await.unwrap();
    apply(&as_role, vec![delete("threads", "t2", 9)]).await;
    assert_eq!(log(&as_role).await.len(), 7);
}
