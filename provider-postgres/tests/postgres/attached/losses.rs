//! Which writes to attached tables are reported as replaced, and under whose name they are logged.

use serde_json::json;
use synclane_core::*;

use super::*;

#[tokio::test]
async fn a_write_is_replaced_only_in_the_columns_that_really_changed() {
    let trigger = "
        CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN NEW.title := upper(NEW.title); RETURN NEW; END $$;
        CREATE TRIGGER shout BEFORE INSERT OR UPDATE ON pages FOR EACH ROW EXECUTE FUNCTION shout();";
    let (db, provider) = attach(&format!("{PAGES}{trigger}"), ATTACH_PAGES).await;
    // None of these devices has seen the row, and each leaves out `id`, `org` and `views`.
    for (clock, device, title, replaced) in [
        (1, "laptop", "hi", json!([])),
        (2, "phone", "Hi", json!([])),
        (3, "tablet", "bye", json!([["phone", ["title"]]])),
    ] {
        let op = put("pages", "a", json!({"title": title}), clock).with_seen_version(0);
        apply(&provider, vec![by(device, op)]).await;
        assert_eq!(last_replaced(&provider).await, replaced, "{device}");
    }
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn sql_replaces_no_write_and_a_devices_delete_does() {
    let (db, provider) = pages().await;
    let page = |key| put("pages", key, json!({"title": "mine"}), 1);
    apply(&provider, ["a", "b", "c"].map(page).into()).await;
    let edit = patch("pages", "c", json!({"views": 1}), 2).with_base_version(3);
    apply(&provider, vec![edit]).await;
    db.sql("UPDATE pages SET title = 'by SQL' WHERE id = 'a'; DELETE FROM pages WHERE id = 'b'")
        .await;
    assert_in_step(&db, &provider, &["w"]).await;
    let log = log(&provider).await;
    assert!(
        log.iter().all(|change| change.replaced.is_empty()),
        "{log:?}"
    );

    apply(
        &provider,
        vec![by("phone", delete("pages", "c", 9).with_base_version(3))],
    )
    .await;
    assert_eq!(
        last_replaced(&provider).await,
        json!([["laptop", ["views"]]])
    );
}

#[tokio::test]
async fn what_triggers_do_beyond_a_write_is_logged_as_the_servers_own() {
    let triggers = "
        INSERT INTO pages VALUES ('counter', 'w');
        CREATE FUNCTION count_page() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE pages SET views = views + 1 WHERE id = 'counter';
            DELETE FROM pages WHERE id = 'fleeting';
            RETURN NULL;
        END $$;
        CREATE TRIGGER count_page AFTER INSERT ON pages FOR EACH ROW EXECUTE FUNCTION count_page();
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
        CREATE TRIGGER keep BEFORE DELETE ON pages
            FOR EACH ROW WHEN (OLD.id = 'kept') EXECUTE FUNCTION keep();";
    let (db, provider) = attach(&format!("{PAGES}{triggers}"), ATTACH_PAGES).await;
    let ops = [
        put("pages", "kept", json!({}), 1),
        put("pages", "fleeting", json!({}), 1),
        by("phone", delete("pages", "kept", 2).with_seen_version(0)),
    ];
    for op in &ops {
        apply(&provider, vec![op.clone()]).await;
    }
    assert_in_step(&db, &provider, &["w"]).await;
    assert_eq!(keys(&provider).await, ["pages/counter", "pages/kept"]);

    let mut log = log(&provider).await;
    log.retain(|change| change.stamp.device.as_str() != "postgres");
    assert_eq!(
        Vec::from_iter(log.iter().map(|change| &change.stamp)),
        Vec::from_iter(ops.iter().map(|op| &op.stamp))
    );
    // The delete did not go through, so the laptop has lost nothing.
    assert_eq!(log[2].replaced, []);
}

#[tokio::test]
async fn a_group_whose_move_lost_to_sql_does_not_delete_the_row_with_its_old_parent() {
    let sql = format!(
        "{PAGES} ALTER TABLE pages ADD parent text REFERENCES pages ON DELETE CASCADE;
         INSERT INTO pages (id, org, parent) VALUES
             ('old', 'w', NULL), ('new', 'w', NULL), ('child', 'w', 'old')"
    );
    let schema = format!("{ATTACH_PAGES}tables.pages.references.parent = 'pages'");
    let (db, provider) = attach(&sql, &schema).await;
    db.sql("UPDATE pages SET title = 'by SQL' WHERE id = 'child'")
        .await;
    let ops = [
        put("pages", "child", json!({"parent": "new"}), 2).with_policy(ConflictPolicy::ServerWins),
        delete("pages", "old", 2),
    ];
    let ops = ops.map(|op| op.with_base_version(3).with_group("g"));
    let results = push(&provider, ops.into()).await;
    assert_eq!(statuses(&results), [OpStatus::Rejected; 2]);
    assert!(
        results[1].error.as_ref().unwrap().contains("child"),
        "{results:?}"
    );
    assert_eq!(db.value("SELECT count(*) FROM pages").await, "3");
    assert_in_step(&db, &provider, &["w"]).await;
}
