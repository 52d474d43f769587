//! The server is emptied, restored or moved, and a replica may hold the last copy.

use serde_json::{Value, json};

use crate::support::{Running, Site, eventually, records};

/// `a.db` and `b.db` have synced three notes through `sqlite:server.db`.
fn synced() -> Site {
    let site = Site::with(&["a.db", "b.db"]);
    site.write("notes.jsonl", records("n", 3));
    site.ok("import --db a.db notes notes.jsonl");
    site.sync(&["a.db", "b.db"]);
    site
}

/// Points both replicas at a gateway on an empty file.
fn on_an_empty_server(site: &Site) -> Running {
    let (gateway, url) = site.listen("serve --no-auth --backend sqlite:empty.db");
    site.init(&["a.db", "b.db"], &url);
    gateway
}

fn keys(site: &Site, line: &str) -> Vec<Value> {
    let listed = site.json(line).into_iter();
    listed.map(|record| record["key"].clone()).collect()
}

fn logged(site: &Site, file: &str) -> usize {
    let line = format!("log --backend sqlite:{file} --workspace w");
    site.json(&line).len()
}

#[test]
fn an_empty_server_stops_sync_before_anything_changes_until_the_right_one_returns() {
    let site = synced();
    site.ok(r#"patch --db b.db notes n00000 {"queued":true}"#);
    site.ok("put --db b.db notes new {}");
    let before = site.ok("export --db b.db notes");
    let _gateway = on_an_empty_server(&site);
    for line in [
        "sync --db b.db",
        "sync --db b.db",
        "verify --db b.db --repair",
    ] {
        let said = site.refuses(line, 1, "--refill-server");
        assert!(said.contains("--take-server-state"), "{said}");
    }
    assert_eq!(site.ok("export --db b.db notes"), before);
    assert_eq!(logged(&site, "empty.db"), 0);
    let status = site.status("b.db");
    assert_eq!(status["problem"]["kind"], "unknown_server");
    assert_eq!(
        (&status["pending"], &status["failed"]),
        (&json!(2), &json!(0))
    );

    site.init(&["a.db", "b.db"], "sqlite:server.db");
    site.sync(&["b.db", "a.db"]);
    assert_eq!(site.ok("export --db a.db notes"), before);
}

#[test]
fn one_replica_refills_an_empty_server_and_the_others_need_no_decision() {
    let site = synced();
    site.ok(r#"patch --db b.db notes n00000 {"queued":true}"#);
    let expected = site.ok("export --db b.db notes");
    let _gateway = on_an_empty_server(&site);
    let follower = site.start("sync --db b.db --follow");
    eventually("the follower names the flags", || {
        follower.errors().contains("--refill-server")
    });

    site.ok("sync --db b.db --refill-server");
    site.sync(&["a.db"]);
    for db in ["a.db", "b.db"] {
        assert_eq!(site.ok(&format!("export --db {db} notes")), expected);
        assert_eq!(site.status(db)["missing"], 0);
    }
}

#[test]
fn a_remote_file_that_is_gone_is_made_again_only_on_request() {
    let site = synced();
    site.init(&["a.db"], "sqlite:gone.db");
    site.refuses("sync --db a.db", 1, "--refill-server");
    assert!(!site.path("gone.db").exists());
    site.ok("sync --db a.db --refill-server");
    assert_eq!(logged(&site, "gone.db"), 3);
}

#[test]
fn taking_the_servers_state_keeps_the_records_until_each_is_put_back_or_forgotten() {
    let site = synced();
    site.ok(r#"patch --db b.db notes n00000 {"queued":true}"#);
    let _gateway = on_an_empty_server(&site);
    let ran = site.run("sync --db b.db --take-server-state");
    let says_so = ran.err.contains("lost 3 records") && ran.err.contains("synclane missing");
    assert!(ran.code == Some(0) && says_so, "{ran:?}");
    assert_eq!(logged(&site, "empty.db"), 0);
    site.refuses("get --db b.db notes n00001", 1, "no record");
    assert!(site.ok("status --db b.db").contains("missing    3"));
    let listed = site.ok("missing --db b.db");
    assert!(
        listed.contains("notes/n00001") && listed.contains(r#""n":1.0"#),
        "{listed}"
    );
    assert_eq!(site.status("b.db")["pending"], 1);

    site.refuses("missing --db b.db forget", 2, "--all");
    site.refuses(
        "missing --db b.db forget notes other",
        1,
        "synclane missing",
    );
    site.ok("missing --db b.db forget notes n00001");
    site.ok("missing --db b.db put-back notes n00000");
    assert_eq!(keys(&site, "missing --db b.db --json"), ["n00002"]);
    site.ok("missing --db b.db put-back --all");
    site.sync(&["b.db"]);
    assert_eq!(site.status("b.db")["missing"], 0);
    let rows = "query --db b.db SELECT(key)FROM[notes]";
    assert_eq!(keys(&site, rows), ["n00000", "n00002"]);
    assert_eq!(site.json("get --db b.db notes n00000")[0]["queued"], true);
    site.ok("verify --db b.db");
}

#[test]
fn an_entry_that_puts_a_record_back_is_named_by_its_negative_id() {
    let site = synced();
    let _gateway = on_an_empty_server(&site);
    site.ok("sync --db b.db --take-server-state");
    site.ok("missing --db b.db put-back notes n00000");
    let id = site.json("outbox --db b.db --json")[0]["id"]
        .as_i64()
        .unwrap();
    assert!(id < 0, "{id}");
    site.ok(&format!("outbox --db b.db discard {id}"));
    site.ok("missing --db b.db forget --all");
    assert_eq!(site.run("sync --db b.db").err, "");
    assert_eq!(logged(&site, "empty.db"), 0);
}

#[test]
fn the_flags_change_nothing_on_a_known_server_and_do_not_go_with_follow() {
    let site = synced();
    for flag in ["--refill-server", "--take-server-state"] {
        let line = format!("sync --db a.db {flag}");
        assert_eq!(site.ok(&line), "pushed 0, pulled 0\n");
        site.refuses(&format!("{line} --follow"), 2, "--follow");
    }
    let _gateway = on_an_empty_server(&site);
    site.refuses("sync --db a.db", 1, "--refill-server");
}

#[test]
fn a_move_needs_no_decision_and_what_the_copy_lacks_is_kept_but_not_sent_again() {
    let site = synced();
    site.ok("copy --from sqlite:server.db --to sqlite:moved.db --workspace w");
    site.ok("put --db a.db notes late {}");
    site.sync(&["a.db"]);
    site.ok(r#"patch --db b.db notes n00000 {"queued":true}"#);

    site.init(&["a.db", "b.db"], "sqlite:moved.db");
    site.sync(&["b.db", "a.db"]);
    assert_eq!(logged(&site, "moved.db"), 4);
    assert_eq!(site.json("get --db a.db notes n00000")[0]["queued"], true);
    assert_eq!(keys(&site, "missing --db a.db --json"), ["late"]);
    assert_eq!(site.status("b.db")["missing"], 0);
}
