//! Realms, and the access rules that processes share through the database.

use std::time::Duration;

use serde_json::json;
use sqlx::Executor;
use synclane_core::OpStatus::{Applied, Rejected};
use synclane_core::*;
use synclane_postgres::Writes;

use crate::support::*;

/// The tables of [`REALMS`], with no rules.
const OPEN: &str = "[tables]
    lists = {}
    members.references.list = 'lists'
    todos.references.list = 'lists'
    notes.references.todo = 'todos'";

#[tokio::test]
async fn a_process_with_no_schema_obeys_the_stored_rules() {
    let db = Database::new().await;
    let provider = db.provider(REALMS).await;
    apply_as(&provider, "ann", vec![list("a", "ann"), todo("t", "a", 1)]).await;

    let command = db.provider("").await;
    assert!(command.info().await.unwrap().has_access_rules);
    assert_eq!(seen_by(&command, "bob").await, NOTHING);
    let results = push_as(&command, "bob", vec![todo("u", "a", 1)]).await;
    assert_eq!(statuses(&results), [Rejected]);
    apply_as(&command, "ann", vec![member("a", "bob", "viewer")]).await;
    assert_eq!(
        seen_by(&provider, "bob").await,
        ["lists/a", "members/bob-a", "todos/t"]
    );
    apply_as(&command, "ann", vec![delete("lists", "a", 2)]).await;
    assert_eq!(keys(&provider).await, NOTHING);
}

#[tokio::test]
async fn a_looser_schema_is_refused_until_its_rules_are_set_on_purpose() {
    let db = Database::new().await;
    apply_as(&db.provider(REALMS).await, "ann", vec![list("a", "ann")]).await;
    let error = builder(OPEN).connect(&db.url).await.unwrap_err();
    assert!(error.message().contains("table lists"), "{error}");

    let command = db.provider("").await;
    assert_eq!(seen_by(&command, "bob").await, NOTHING);
    let store = command.rule_store().unwrap();
    store
        .set_rules(&Schema::from_toml(OPEN).unwrap())
        .await
        .unwrap();
    assert!(store.rules().await.unwrap().is_empty());

    let provider = db.provider(OPEN).await;
    assert!(!provider.info().await.unwrap().has_access_rules);
    assert_eq!(seen_by(&provider, "bob").await, ["lists/a"]);
    assert_eq!(log(&provider).await[0].realm, None);
    assert_eq!(db.value("SELECT count(*) FROM synclane.access").await, "0");
}

#[tokio::test]
async fn running_processes_obey_rules_that_another_has_stored() {
    let db = Database::new().await;
    let (reader, writer) = (db.provider(OPEN).await, db.provider(OPEN).await);
    apply_as(&writer, "bob", vec![list("a", "ann"), todo("t", "a", 1)]).await;
    assert_eq!(seen_by(&reader, "bob").await, ["lists/a", "todos/t"]);

    db.provider(REALMS).await;
    assert_eq!(seen_by(&reader, "bob").await, NOTHING);
    let results = push_as(&writer, "bob", vec![todo("t", "a", 2), list("b", "bob")]).await;
    assert_eq!(statuses(&results), [Rejected, Applied]);
    assert_eq!(seen_by(&reader, "ann").await, ["lists/a", "todos/t"]);

    // The reader last saw realms, and the writer last saw that nobody anonymous may push.
    let command = db.provider("").await;
    command
        .rule_store()
        .unwrap()
        .set_rules(&Schema::new())
        .await
        .unwrap();
    assert_eq!(seen_by(&reader, "eve").await.len(), 3);
    let mut request = PushRequest::new(scope(), vec![todo("t", "a", 3)]);
    request.authority = Authority::Anonymous;
    assert_eq!(
        statuses(&writer.push(request).await.unwrap().results),
        [Applied]
    );
}

#[tokio::test]
async fn a_change_of_rules_waits_for_a_writer_and_binds_the_next() {
    let db = Database::new().await;
    let provider = db.provider(OPEN).await;
    let mut first = db.pool.begin().await.unwrap();
    let writes = Writes::new(scope()).put("lists", "a", payload(json!({"owner": "ann"})));
    provider.write(&mut first, writes).await.unwrap();

    let next = async {
        until("1", async || db.value(WAITING_FOR_LOCKS).await).await;
        push_as(&provider, "bob", vec![todo("t", "a", 1)]).await
    };
    let finish_first = async {
        until("2", async || db.value(WAITING_FOR_LOCKS).await).await;
        first.commit().await.unwrap();
    };
    let (_, results, ()) = tokio::join!(db.provider(REALMS), next, finish_first);
    assert_eq!(statuses(&results), [Rejected]);
    assert_eq!(seen_by(&provider, "ann").await, ["lists/a"]);
}

#[tokio::test]
async fn a_transaction_whose_snapshot_is_older_than_the_rules_cannot_write() {
    let db = Database::new().await;
    let provider = db.provider(OPEN).await;
    let begin = db.pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let mut old = begin.await.unwrap();
    old.execute("SELECT FROM synclane.records").await.unwrap();
    db.provider(REALMS).await;

    // The workspace is new, so no row of it has changed since the snapshot.
    let writes = Writes::new(scope()).put("lists", "a", payload(json!({"owner": "ann"})));
    let error = provider.write(&mut old, writes).await.unwrap_err();
    assert!(error.is_retryable(), "{error:#}");
}

#[tokio::test]
async fn server_code_may_do_everything_unless_it_names_a_user() {
    let db = Database::new().await;
    let provider = db.provider(REALMS).await;
    apply_as(&provider, "ann", vec![list("a", "ann")]).await;
    let writes = Writes::new(scope()).put("todos", "t", payload(json!({"list": "a"})));
    let mut tx = db.pool.begin().await.unwrap();
    let as_bob = provider.write(&mut tx, writes.clone().with_user("bob"));
    assert_eq!(as_bob.await.unwrap_err().kind(), ErrorKind::Forbidden);
    provider.write(&mut tx, writes).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(seen_by(&provider, "ann").await, ["lists/a", "todos/t"]);
}

#[tokio::test]
async fn pushes_that_share_a_commit_see_each_others_grants() {
    let db = Database::new().await;
    let provider = db.provider(REALMS).await;
    apply_as(
        &provider,
        "ann",
        vec![list("a", "ann"), member("a", "eve", "editor")],
    )
    .await;
    let second_grant = put(
        "members",
        "again",
        json!({"list": "a", "user": "bob", "role": "editor"}),
        1,
    );
    let pushes = [
        ("bob", todo("early", "a", 1)),
        ("ann", member("a", "bob", "editor")),
        ("ann", second_grant),
        ("ann", delete("members", "eve-a", 2)),
        ("ann", delete("members", "bob-a", 2)),
        ("bob", todo("granted", "a", 1)),
        ("eve", todo("revoked", "a", 1)),
    ];
    let pushes = pushes.map(|(user, op)| push_as(&provider, user, vec![op]));
    let results = futures_util::future::join_all(pushes).await.concat();
    assert_eq!(
        statuses(&results),
        [
            Rejected, Applied, Applied, Applied, Applied, Applied, Rejected
        ]
    );
    assert_eq!(db.value("SELECT count(*) FROM synclane.commits").await, "2");
    assert_eq!(
        seen_by(&provider, "bob").await,
        ["lists/a", "members/again", "todos/granted"]
    );
    assert_eq!(seen_by(&provider, "eve").await, NOTHING);
}

#[tokio::test]
async fn a_batch_that_only_looks_new_takes_over_no_realm() {
    let db = Database::new().await;
    let provider = db.provider(REALMS).await;
    apply_as(&provider, "ann", vec![list("0", "ann")]).await;
    apply(&provider, vec![todo("waiting", "1", 1)]).await;

    let lists = (0..60).map(|key| list(&key.to_string(), "bob"));
    let results = push_as(&provider, "bob", lists.collect()).await;
    assert_eq!(statuses(&results[..2]), [Rejected, Applied]);
    assert_eq!(seen_by(&provider, "ann").await, ["lists/0"]);
    assert_eq!(seen_by(&provider, "bob").await.len(), 60);
    assert_eq!(db.value("SELECT count(*) FROM synclane.access").await, "60");

    let lists = (60..120).map(|key| list(&key.to_string(), "eve"));
    apply_as(&provider, "eve", lists.collect()).await;
    assert_eq!(seen_by(&provider, "eve").await.len(), 60);
}

#[tokio::test]
async fn compaction_drops_lost_roles_and_keeps_the_rest() {
    let db = Database::new().await;
    let provider = db.provider(REALMS).await;
    apply_as(
        &provider,
        "ann",
        vec![list("a", "ann"), member("a", "bob", "viewer")],
    )
    .await;
    apply_as(&provider, "ann", vec![delete("members", "bob-a", 2)]).await;
    let users = "SELECT string_agg(user_id, ' ' ORDER BY user_id) FROM synclane.access";
    assert_eq!(db.value(users).await, "ann bob");
    let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
    provider
        .compaction()
        .unwrap()
        .compact(&"w".into(), &policy)
        .await
        .unwrap();
    assert_eq!(db.value(users).await, "ann");
}

/// A reader who is far behind and sees little is served from the indexes of realms.
#[tokio::test]
async fn a_sparse_reader_gets_the_same_pages_as_from_memory() {
    let db = Database::new().await;
    let provider = db.provider(REALMS).await;
    let memory = MemoryProvider::with_rules(
        storage::Rules::new(Schema::from_toml(REALMS).unwrap()).unwrap(),
    );
    let others =
        |from: usize| Vec::from_iter((from..from + 700).map(|key| todo(&key.to_string(), "a", 1)));
    let note = |key, todo| put("notes", key, json!({"todo": todo}), 1);
    let batches = [
        vec![list("a", "ann"), list("b", "bob"), list("c", "bob")],
        others(0),
        vec![
            todo("stays", "b", 1),
            todo("leaves", "b", 1),
            todo("returns", "b", 1),
            note("n", "leaves"),
        ],
        others(700),
        vec![
            todo("leaves", "a", 2),
            todo("returns", "a", 2),
            todo("stays", "c", 2),
            todo("0", "c", 2),
        ],
        others(1400),
        vec![
            todo("returns", "b", 3),
            todo("leaves", "a", 3),
            delete("todos", "0", 3),
        ],
    ];
    for ops in batches {
        apply(&provider, ops.clone()).await;
        memory.push(PushRequest::new(scope(), ops)).await.unwrap();
    }
    for (user, limit) in [("bob", 2), ("bob", 1000), ("ann", 500)] {
        for latest_only in [false, true] {
            let request = PullRequest::new(scope(), 0).with_user(Some(user.into()));
            let request = request.with_limit(limit).with_latest_only(latest_only);
            let expected = read_all(&memory, request.clone()).await;
            assert_eq!(
                read_all(&provider, request).await,
                expected,
                "{user} {limit} {latest_only}"
            );
        }
    }
}

/// Every page from the request's cursor on, without what differs between two servers.
async fn read_all(provider: &dyn SyncProvider, request: PullRequest) -> Vec<Page> {
    let mut pages = pages_of(provider, request).await;
    for page in &mut pages {
        page.checkpoint = None;
        (page.changes.iter_mut()).for_each(|change| change.committed_at = None);
    }
    pages
}
