//! From devices to SQL.

use serde_json::json;
use synclane_core::OpStatus::{Applied, Conflict, Duplicate, Rejected, Superseded};
use synclane_core::*;
use synclane_postgres::Writes;

use super::*;

#[tokio::test]
async fn a_push_is_logged_once_as_postgres_stored_it() {
    let triggers = "
        CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN NEW.title := upper(NEW.title); RETURN NEW; END $$;
        CREATE TRIGGER shout BEFORE INSERT OR UPDATE ON pages FOR EACH ROW EXECUTE FUNCTION shout();
        CREATE FUNCTION count_edit() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN UPDATE pages SET views = views + 1 WHERE id = NEW.id; RETURN NULL; END $$;
        CREATE TRIGGER count_edit AFTER UPDATE OF title ON pages
            FOR EACH ROW EXECUTE FUNCTION count_edit();";
    let (db, provider) = attach(&format!("{PAGES}{triggers}"), ATTACH_PAGES).await;
    let ops = vec![
        put("pages", "a", json!({}), 1),
        patch("pages", "a", json!({"title": "hi"}), 2),
    ];
    apply(&provider, ops.clone()).await;
    assert_eq!(
        statuses(&push(&provider, ops.clone()).await),
        [Duplicate, Duplicate]
    );
    assert_in_step(&db, &provider, &["w"]).await;

    let log = log(&provider).await;
    let page = |title, views| json!({"id": "a", "org": "w", "title": title, "views": views});
    let logged = log
        .iter()
        .map(|c| (c.stamp.clone(), c.live_payload().unwrap().decode().unwrap()));
    let expected = [
        (ops[0].stamp.clone(), page("UNTITLED", 0)),
        (ops[1].stamp.clone(), page("HI", 1)),
    ];
    assert_eq!(Vec::<(Stamp, Value)>::from_iter(logged), expected);
    assert_eq!(
        log[1].changed_fields.as_deref().unwrap(),
        ["title", "views"]
    );
}

#[tokio::test]
async fn what_postgres_refuses_is_rejected_alone_or_with_its_group() {
    let (db, provider) = pages().await;
    let results = push(
        &provider,
        vec![
            put("pages", "good", json!({}), 1),
            put("pages", "negative", json!({"views": -1}), 1),
            put("pages", "typed", json!({"views": "many"}), 1),
            put("pages", "null", json!({"title": null}), 1),
            put("pages", "nul", json!({"title": "\0"}), 1),
            put("pages", "unknown", json!({"colour": "red"}), 1),
            put("pages", "fellow", json!({}), 1).with_group("g"),
            patch("pages", "good", json!({"views": -2}), 2).with_group("g"),
            put("pages", "negative", json!({"views": 1}), 2),
        ],
    )
    .await;
    assert_eq!([results[0].status, results[8].status], [Applied, Applied]);
    let reasons = [
        "views_are_natural",
        "\"many\"",
        "\"title\"",
        "Unicode",
        "colour",
        "held back",
        "views_are_natural",
    ];
    for (result, reason) in results[1..8].iter().zip(reasons) {
        assert_eq!(
            (result.status, result.code),
            (Rejected, Some(ErrorCode::ValidationError))
        );
        assert!(
            result.error.as_ref().unwrap().contains(reason),
            "{result:?}"
        );
    }
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(keys(&provider).await, ["pages/good", "pages/negative"]);
    assert_eq!(log(&provider).await.len(), 2);
}

#[tokio::test]
async fn deferred_constraints_are_checked_at_the_end_of_each_group() {
    let parent = "ALTER TABLE pages ADD parent text REFERENCES pages DEFERRABLE INITIALLY DEFERRED";
    let (db, provider) = attach(&format!("{PAGES}{parent}"), ATTACH_PAGES).await;
    let ops = vec![
        put("pages", "orphan", json!({"parent": "none"}), 1),
        put("pages", "child", json!({"parent": "root"}), 1).with_group("g"),
        put("pages", "root", json!({}), 1).with_group("g"),
    ];
    assert_eq!(
        statuses(&push(&provider, ops).await),
        [Rejected, Applied, Applied]
    );
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn the_workspace_comes_from_the_scope_and_others_rows_are_out_of_reach() {
    let (db, provider) = attach(
        &format!("{PAGES} INSERT INTO pages VALUES ('theirs', 'x')"),
        ATTACH_PAGES,
    )
    .await;
    let theirs = rows(&db, "x").await;
    let ops = vec![
        put("pages", "mine", json!({"org": "x", "id": "theirs"}), 1),
        patch("pages", "mine", json!({"org": "x", "views": 1}), 2),
        put("pages", "theirs", json!({"title": "taken"}), 9),
        patch("pages", "theirs", json!({"title": "taken"}), 9),
        delete("pages", "theirs", 9),
    ];
    assert_eq!(
        statuses(&push(&provider, ops).await),
        [Applied, Applied, Rejected, Superseded, Applied]
    );
    assert_in_step(&db, &provider, &["w", "x"]).await;
    assert_eq!(rows(&db, "x").await, theirs);
    assert_eq!(keys(&provider).await, ["pages/mine"]);
}

#[tokio::test]
async fn a_push_is_judged_against_sql_that_has_not_been_captured() {
    let fill = "INSERT INTO pages VALUES ('a', 'w'), ('b', 'w'), ('c', 'w')";
    let (db, worker) = attach(&format!("{PAGES}{fill}"), ATTACH_PAGES).await;
    worker.dispose().await;
    db.sql("UPDATE pages SET title = 'by SQL'; DELETE FROM pages WHERE id = 'c'")
        .await;
    // With no schema it does not capture, but it still writes the rows.
    let provider = db.provider("").await;
    let edit = |key, json| {
        patch("pages", key, json, 2)
            .with_base_version(3)
            .with_policy(ConflictPolicy::Manual)
    };
    let ops = vec![
        edit("a", json!({"views": 5})),
        edit("b", json!({"title": "mine"})),
        edit("c", json!({"views": 5})),
    ];
    let results = push(&provider, ops).await;
    assert_eq!(statuses(&results), [Applied, Conflict, Conflict]);
    let both = json!({"id": "a", "org": "w", "title": "by SQL", "views": 5});
    assert_eq!(rows(&db, "w").await["pages/a"], both);

    let logged = log(&provider).await;
    assert_in_step(&db, &db.provider(ATTACH_PAGES).await, &["w"]).await;
    assert_eq!(log(&provider).await, logged);
}

#[tokio::test]
async fn a_push_waits_for_an_open_sql_write_and_holds_up_no_other() {
    let (db, provider) = attach(
        &format!("{PAGES} INSERT INTO pages VALUES ('old', 'w')"),
        ATTACH_PAGES,
    )
    .await;
    for (sql, key) in [
        ("UPDATE pages SET title = 'by SQL'", "old"),
        ("INSERT INTO pages VALUES ('new', 'w', 'by SQL')", "new"),
    ] {
        let mut open = db.pool.begin().await.unwrap();
        sqlx::query(sql).execute(&mut *open).await.unwrap();
        let op = put("pages", key, json!({"title": "mine"}), 9).with_base_version(1);
        let mut op = op.with_policy(ConflictPolicy::ServerWins);
        op.base_version.take_if(|_| key == "new");
        let (results, ()) = tokio::join!(push(&provider, vec![op]), async {
            apply(
                &provider,
                vec![put("pages", &format!("beside {key}"), json!({}), 1)],
            )
            .await;
            let waiting = "SELECT count(*) FROM pg_stat_activity
                           WHERE datname = current_database() AND wait_event = 'transactionid'";
            until("1", async || db.value(waiting).await).await;
            open.commit().await.unwrap();
        });
        assert_eq!(statuses(&results), [Superseded]);
        assert_eq!(
            rows(&db, "w").await[&format!("pages/{key}")]["title"],
            "by SQL"
        );
    }
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn a_cascade_deletes_children_before_their_parents() {
    let sql = format!(
        "{PAGES} ALTER TABLE pages ADD parent text REFERENCES pages ON DELETE RESTRICT;
         INSERT INTO pages (id, org, parent) VALUES
             ('a', 'w', NULL), ('b', 'w', 'a'), ('c', 'w', 'b'), ('x', 'w', NULL), ('y', 'w', 'x')"
    );
    let (db, provider) = attach(
        &sql,
        &format!("{ATTACH_PAGES}tables.pages.references.parent = 'pages'"),
    )
    .await;
    let ops = [
        put("pages", "z", json!({"parent": "x"}), 1),
        delete("pages", "a", 9),
        delete("pages", "x", 9),
    ];
    apply(&provider, ops.map(|op| op.with_group("g")).into()).await;
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(db.value("SELECT count(*) FROM pages").await, "0");
}

#[tokio::test]
async fn triggers_that_refuse_skip_or_undo_a_write_leave_table_and_log_equal() {
    let triggers = "
        INSERT INTO pages VALUES ('kept', 'w');
        CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF NEW.title = 'rude' THEN RAISE 'mind your language'; END IF;
            RETURN CASE WHEN NEW.title <> 'skipped' THEN NEW END;
        END $$;
        CREATE TRIGGER guard BEFORE INSERT OR DELETE ON pages FOR EACH ROW EXECUTE FUNCTION guard();";
    let (db, provider) = attach(&format!("{PAGES}{triggers}"), ATTACH_PAGES).await;
    let titled = |title| put("pages", title, json!({"title": title}), 1);
    let results = push(
        &provider,
        vec![
            titled("skipped"),
            titled("rude"),
            delete("pages", "kept", 9),
            titled("fine"),
        ],
    )
    .await;
    assert_eq!(statuses(&results), [Rejected, Rejected, Applied, Applied]);
    assert!(
        results[1]
            .error
            .as_ref()
            .unwrap()
            .contains("mind your language")
    );
    assert_eq!(keys(&provider).await, ["pages/fine", "pages/kept"]);
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn server_code_writes_rows_too() {
    let (db, provider) = pages().await;
    let mut tx = db.pool.begin().await.unwrap();
    sqlx::query("INSERT INTO pages VALUES ('a', 'w')")
        .execute(&mut *tx)
        .await
        .unwrap();
    let views = |n| {
        Writes::new(scope()).patch(
            "pages",
            "a",
            Patch::new(Some(payload(json!({"views": n}))), vec![]),
        )
    };
    assert!(provider.write(&mut tx, views(-1)).await.is_err());
    provider.write(&mut tx, views(3)).await.unwrap();
    tx.commit().await.unwrap();
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(db.value("SELECT views FROM pages").await, "3");
}

#[tokio::test]
async fn a_bad_value_is_rejected_whatever_its_code_but_a_fault_of_the_server_is_retried() {
    let sql = "
        ALTER TABLE pages ADD words tsvector, ADD query tsquery, ADD path jsonpath, ADD code text;
        CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN RAISE 'failed with %', NEW.code USING ERRCODE = NEW.code; END $$;
        CREATE TRIGGER fail BEFORE INSERT ON pages
            FOR EACH ROW WHEN (NEW.code IS NOT NULL) EXECUTE FUNCTION fail();";
    let (db, provider) = attach(&format!("{PAGES}{sql}"), ATTACH_PAGES).await;
    for (field, value, reason) in [
        ("words", "'open", "tsvector"),
        ("query", "a & & b", "tsquery"),
        ("path", "$.[", "jsonpath"),
        ("code", "XX000", "failed with XX000"),
        ("code", "55000", "failed with 55000"),
    ] {
        let ops = vec![
            put("pages", "bad", json!({field: value}), 1),
            put("pages", reason, json!({}), 1),
        ];
        let results = push(&provider, ops).await;
        assert_eq!(statuses(&results), [Rejected, Applied]);
        assert!(
            results[0].error.as_ref().unwrap().contains(reason),
            "{results:?}"
        );
    }
    for code in ["42703", "53100", "XX001"] {
        let ops = vec![put("pages", "bad", json!({"code": code}), 1)];
        let error = provider
            .push(PushRequest::new(scope(), ops))
            .await
            .unwrap_err();
        assert!(error.is_retryable(), "{error:?}");
    }
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn refusals_that_hide_one_another_cost_a_few_tries_each() {
    const BAD: u64 = 200;
    // A sequence counts also what is rolled back.
    let sql = "
        INSERT INTO pages VALUES ('a', 'w'); CREATE SEQUENCE tries;
        CREATE FUNCTION try() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM nextval('tries');
            RETURN CASE WHEN NEW.title <> 'skipped' THEN NEW END;
        END $$;
        CREATE TRIGGER try BEFORE INSERT OR UPDATE ON pages FOR EACH ROW EXECUTE FUNCTION try();";
    let (db, provider) = attach(&format!("{PAGES}{sql}"), ATTACH_PAGES).await;
    let on_one_key: fn(u64) -> Operation =
        |n| put("pages", "a", json!({"views": -1 - n as i64}), n + 9);
    let skipped = |n: u64| put("pages", &n.to_string(), json!({"title": "skipped"}), 1);
    for (round, bad) in [on_one_key, skipped].into_iter().enumerate() {
        let good = |key| put("pages", &format!("{key}{round}"), json!({}), 1);
        let first = good("first").with_group("g");
        let mut ops = vec![first, good("held").with_group("h")];
        ops.extend((0..BAD).map(bad));
        let once = good("once");
        ops.extend([
            bad(BAD).with_group("h"),
            once.clone(),
            once,
            good("last").with_group("g"),
        ]);
        let mut expected = vec![Applied];
        expected.extend([Rejected; BAD as usize + 2]);
        expected.extend([Applied, Duplicate, Applied]);

        let results = push(&provider, ops).await;
        assert_eq!(statuses(&results), expected);
        let next = results[0].version.map(Version::next);
        assert_eq!(results.last().unwrap().version, next);
        let tries: u64 = db.value("SELECT nextval('tries')").await.parse().unwrap();
        assert!(tries < 10 * BAD, "{tries}");
        db.sql("ALTER SEQUENCE tries RESTART").await;
    }
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn server_code_may_delete_a_record_whose_row_it_has_just_deleted() {
    let sql = format!("{PAGES} INSERT INTO pages VALUES ('a', 'w')");
    let (db, provider) = attach(&sql, ATTACH_PAGES).await;
    let mut tx = db.pool.begin().await.unwrap();
    sqlx::query("DELETE FROM pages")
        .execute(&mut *tx)
        .await
        .unwrap();
    let writes = Writes::new(scope())
        .delete("pages", "a")
        .put("pages", "b", payload(json!({})));
    provider.write(&mut tx, writes).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(keys(&provider).await, ["pages/b"]);
    assert_in_step(&db, &provider, &["w"]).await;
}
