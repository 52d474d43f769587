use serde_json::json;

use crate::support::{CHAT, Site};

/// `b.db` has an edit queued of a title that `a.db` has changed since.
fn contest(policy: &str) -> Site {
    let site = Site::with(&["a.db", "b.db"]);
    site.ok(r#"put --db a.db notes n1 {"title":"base"}"#);
    site.sync(&["a.db", "b.db"]);
    site.ok(r#"patch --db a.db notes n1 {"title":"from-a"}"#);
    site.ok(&format!(
        r#"patch --db b.db notes n1 {{"title":"from-b"}} --on-conflict {policy}"#
    ));
    site.sync(&["a.db"]);
    site
}

#[test]
fn a_conflict_is_shown_and_resolved() {
    for (choice, title) in [
        ("--keep mine", "from-b"),
        ("--keep theirs", "from-a"),
        (r#"--merged {"title":"both"}"#, "both"),
    ] {
        let site = contest("manual");
        let ran = site.run("sync --db b.db");
        assert!(
            ran.code == Some(3) && ran.err.contains("notes/n1"),
            "{ran:?}"
        );
        assert_eq!(site.status("b.db")["conflicts"], 1);
        let listed = site.ok("outbox --db b.db");
        for side in [
            r#"base       {"title":"base"}"#,
            "from-b",
            r#"theirs     {"title":"from-a"}"#,
        ] {
            assert!(listed.contains(side), "{listed}");
        }
        let conflict = &site.json("outbox --db b.db --json")[0]["conflict"];
        assert_eq!(conflict["mine"], json!({"title": "from-b"}));

        site.refuses("resolve --db b.db notes n2 --keep mine", 1, "outbox");
        site.ok(&format!("resolve --db b.db notes n1 {choice}"));
        site.sync(&["b.db", "a.db"]);
        assert_eq!(site.json("get --db a.db notes n1")[0]["title"], title);
    }
}

#[test]
fn a_value_that_lost_is_told_once_and_kept() {
    let site = contest("server_wins");
    let ran = site.run("sync --db b.db");
    assert!(ran.code == Some(0) && ran.err.contains("from-b"), "{ran:?}");
    site.ok("put --db b.db notes n2 {}");
    assert_eq!(site.run("sync --db b.db").err, "");
    assert_eq!(site.ok("outbox --db b.db"), "");
    let lost = site.json("outbox --db b.db --lost --json");
    assert_eq!(
        (lost.len(), &lost[0]["payload"]),
        (1, &json!({"title": "from-b"}))
    );
    assert_eq!(site.json("outbox --db b.db --history --json").len(), 2);
}

#[test]
fn a_refused_write_waits_to_be_retried_or_discarded() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    let (_gateway, url) =
        site.listen("serve --no-auth --backend sqlite:server.db --schema chat.toml");
    site.init(&["a.db"], &url);
    for record in ["secrets s1", "notes n1", "secrets s2"] {
        site.ok(&format!("put --db a.db {record} {{}}"));
    }
    assert_eq!(site.run("sync --db a.db").code, Some(3));
    let status = site.status("a.db");
    let numbers = ["pending", "failed", "conflicts", "cursor"].map(|name| status[name].as_u64());
    assert_eq!(numbers, [0, 2, 0, 1].map(Some));
    assert!(site.ok("status --db a.db").contains("failed     2"));
    assert!(site.ok("outbox --db a.db").contains("VALIDATION_ERROR"));

    let failed = site.json("outbox --db a.db --json");
    site.init(&["a.db"], "sqlite:server.db");
    site.ok(&format!("outbox --db a.db retry {}", failed[0]["id"]));
    site.ok(&format!("outbox discard {} --db a.db", failed[1]["id"]));
    site.refuses("outbox --db a.db retry 99", 1, "99");
    site.refuses("outbox --db a.db retry", 2, "ID");
    site.sync(&["a.db"]);
    site.ok("get --db a.db secrets s1");
    site.refuses("get --db a.db secrets s2", 1, "no record");
}

#[test]
fn the_author_of_a_confirmed_value_is_told_when_it_is_replaced_unseen() {
    let site = contest("client_wins");
    site.sync(&["b.db"]);
    let ran = site.run("sync --db a.db");
    assert!(ran.code == Some(0) && ran.err.contains("from-a"), "{ran:?}");
    assert_eq!(site.run("sync --db a.db").err, "");
    let listed = site.ok("outbox --db a.db --lost");
    assert!(
        listed.contains(r#"theirs     {"title":"from-b"}"#),
        "{listed}"
    );
}

#[test]
fn all_failed_entries_are_retried_at_once() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    let (_gateway, url) =
        site.listen("serve --no-auth --backend sqlite:server.db --schema chat.toml");
    site.init(&["a.db"], &url);
    for key in ["s1", "s2", "s3"] {
        site.ok(&format!("put --db a.db secrets {key} {{}}"));
    }
    assert_eq!(site.run("sync --db a.db").code, Some(3));
    site.refuses("outbox --db a.db discard --all", 2, "retry");
    site.refuses("outbox --db a.db retry 1 --all", 2, "--all");

    site.init(&["a.db"], "sqlite:server.db");
    site.refuses("outbox --db a.db retry --all", 0, "3 failed entries");
    assert_eq!(site.ok("sync --db a.db"), "pushed 3, pulled 3\n");
}

#[test]
fn verify_tells_behind_from_different_and_repairs() {
    let site = Site::with(&["a.db", "b.db"]);
    site.ok(r#"put --db a.db notes n1 {"n":1}"#);
    site.sync(&["a.db", "b.db"]);
    assert_eq!(
        site.ok("verify --db b.db"),
        "1 record the same, 0 behind, 0 different\n"
    );

    site.ok(r#"put --db a.db notes n2 {"n":2}"#);
    site.sync(&["a.db"]);
    let ran = site.run("verify --db b.db");
    assert!(
        ran.code == Some(1) && ran.err.contains("merely behind"),
        "{ran:?}"
    );
    site.ok("verify --db b.db --allow-behind");

    let file = rusqlite::Connection::open(site.path("b.db")).unwrap();
    file.execute(r#"UPDATE sync$records SET payload = '{"n":7}'"#, [])
        .unwrap();
    drop(file);
    let ran = site.run("verify --db b.db --allow-behind");
    assert!(
        ran.code == Some(1) && ran.out.contains("notes/n1"),
        "{ran:?}"
    );
    assert_eq!(
        site.json("verify --db b.db --repair --json")[0]["matching"],
        2
    );
    assert_eq!(
        site.ok("export --db b.db notes"),
        site.ok("export --db a.db notes")
    );
}
