use serde_json::json;

use crate::support::{CHAT, Ran, Site, records};

#[test]
fn records_are_written_and_read_offline_with_their_exact_text() {
    let site = Site::with(&["a.db"]);
    let exact = r#"{"big":9007199254740993,"one":1.0,"nul":"\u0000"}"#;
    assert_eq!(site.ok(&format!("put --db a.db notes -1 {exact}")), "");
    assert_eq!(site.ok("get --db a.db notes -1"), format!("{exact}\n"));

    site.ok(r#"patch --db a.db notes -1 {"one":null} --unset nul"#);
    let patched = "{\"big\":9007199254740993,\"one\":null}\n";
    assert_eq!(site.ok("export --db a.db notes"), patched);
    assert_eq!(
        site.feed("put --db a.db notes n2 -", b"{\n \"a\": 1\n}\n")
            .code,
        Some(0)
    );
    site.ok("delete --db a.db notes -1");
    site.refuses("get --db a.db notes -1", 1, "no record notes/-1");
    assert_eq!(site.ok("export --db a.db notes"), "{\"a\":1}\n");
    assert!(!site.path("server.db").exists());
}

#[test]
fn a_bad_write_is_refused_and_leaves_nothing() {
    let site = Site::with(&["a.db"]);
    site.refuses("put --db a.db notes n1 {oops", 1, "malformed JSON");
    site.refuses("put --db a.db notes n1 [1]", 1, "JSON object");
    site.refuses("put --db a.db 9lives n1 {}", 1, "table name");
    site.refuses(
        &format!("put --db a.db notes {} {{}}", "k".repeat(513)),
        1,
        "512",
    );
    site.refuses(r#"patch --db a.db notes n1 {"a":1}"#, 1, "synclane put");
    site.refuses(
        "put --db a.db notes n1 {} --on-conflict maybe",
        2,
        "server_wins",
    );
    assert_eq!(site.status("a.db")["pending"], 0);
}

#[test]
fn a_missing_replica_is_not_created() {
    let site = Site::new();
    site.refuses("status --db a.db", 1, "synclane init --db a.db");
    assert!(!site.path("a.db").exists());
    site.write(
        "text.db",
        "some other file, long enough to have a header".repeat(9),
    );
    site.refuses("export --db text.db notes", 1, "text.db");
}

#[test]
fn init_again_keeps_the_records_the_schema_and_the_filter() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    let init = "init --db a.db --remote sqlite:server.db --workspace w";
    site.ok(&format!(
        "{init} --schema chat.toml --table notes,threads --project p"
    ));
    site.ok("put --db a.db notes n1 {}");
    let before = site.status("a.db");
    assert_eq!(
        before["filter"],
        json!({"tables": ["notes", "threads"], "project": "p"})
    );

    site.ok(init);
    assert_eq!(site.status("a.db"), before);
    site.refuses("put --db a.db other n1 {}", 1, "other");
    site.refuses(
        "init --db a.db --remote sqlite:x.db --workspace v",
        1,
        "workspace",
    );
    site.refuses(
        "init --db a.db --remote sqlite:a.db --workspace w",
        1,
        "another file",
    );
    assert_eq!(site.status("a.db"), before);
    site.ok(&format!("{init} --no-filter"));
    assert_eq!(site.status("a.db")["filter"], json!({}));
}

#[test]
fn a_relative_remote_means_the_same_from_anywhere() {
    let site = Site::with(&["a.db"]);
    std::fs::create_dir(site.path("elsewhere")).unwrap();
    let mut sync = site.command("sync --db ../a.db");
    let ran = Ran::of(sync.current_dir(site.path("elsewhere")).spawn().unwrap());
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert!(site.path("server.db").exists());
}

#[test]
fn a_remote_file_that_has_gone_is_not_taken_for_an_empty_server() {
    let site = Site::with(&["a.db", "b.db"]);
    site.ok("put --db a.db notes n1 {}");
    site.sync(&["a.db", "b.db"]);
    std::fs::rename(site.path("server.db"), site.path("moved.db")).unwrap();
    site.refuses("sync --db b.db", 1, "server.db");
    assert_eq!(site.ok("get --db b.db notes n1"), "{}\n");
}

#[test]
fn a_filtered_replica_gets_only_its_part() {
    let site = Site::with(&["a.db"]);
    site.ok("init --db b.db --remote sqlite:server.db --workspace w --table notes --project p");
    site.ok(r#"put --db a.db notes n1 {"n":1} --project p"#);
    site.ok(r#"put --db a.db notes n2 {"n":2}"#);
    site.ok(r#"put --db a.db tasks t1 {"n":3} --project p"#);
    site.sync(&["a.db", "b.db"]);
    assert_eq!(site.ok("export --db b.db notes"), "{\"n\":1}\n");
    assert_eq!(site.ok("export --db b.db tasks"), "");
}

#[test]
fn a_query_prints_objects_and_refuses_what_is_wrong() {
    let site = Site::with(&["a.db"]);
    site.ok(r#"put --db a.db notes n1 {"n":1.50}"#);
    let query = |sql| Ran::of(site.command("query --db a.db").arg(sql).spawn().unwrap());
    assert_eq!(
        query("SELECT payload, key, key FROM Notes").out,
        "{\"payload\":{\"n\":1.50},\"key\":\"n1\",\"key:2\":\"n1\"}\n"
    );
    assert_eq!(query("SELECT count(*) AS n FROM notes").out, "{\"n\":1}\n");
    for (sql, words) in [
        ("SELECT * FROM notez", "its tables are notes"),
        ("SELECT count(*) FROM notez", "no table notez"),
        ("DELETE FROM notes", "SELECT"),
        ("SELEC 1", "syntax"),
    ] {
        let ran = query(sql);
        assert!(
            ran.code == Some(1) && ran.err.contains(words),
            "{sql}: {ran:?}"
        );
    }
}

#[test]
fn a_stalled_export_holds_up_no_writer_and_shows_one_moment() {
    let site = Site::with(&["a.db"]);
    let input = records("k", 4000);
    assert_eq!(
        site.feed("import --db a.db notes -", input.as_bytes()).code,
        Some(0)
    );

    let mut export = site.command("export --db a.db notes").spawn().unwrap();
    let mut first = [0];
    std::io::Read::read_exact(export.stdout.as_mut().unwrap(), &mut first).unwrap();
    site.ok("delete --db a.db notes k03999");
    assert_eq!(Ran::of(export).out, input[1..]);
}

#[cfg(feature = "encryption")]
#[test]
fn an_encrypted_replica_needs_its_key() {
    let site = Site::new();
    site.write("key", format!("{}\n", "5a".repeat(32)));
    let from_env = format!("SYNCLANE_ENCRYPTION_KEY={}", "5a".repeat(32));
    site.ok("init --db a.db --remote sqlite:s.db --workspace w --encryption-key-file key");
    site.ok(&format!(
        r#"{from_env} put --db a.db notes n1 {{"a":"plaintext"}}"#
    ));
    assert!(
        site.ok(&format!("{from_env} get --db a.db notes n1"))
            .contains("plaintext")
    );
    site.refuses("get --db a.db notes n1", 1, "a.db");
    site.refuses(
        "SYNCLANE_ENCRYPTION_KEY=other get --db a.db notes n1",
        1,
        "key",
    );
    let file = std::fs::read(site.path("a.db")).unwrap();
    assert!(!String::from_utf8_lossy(&file).contains("plaintext"));
}

#[cfg(not(feature = "encryption"))]
#[test]
fn a_key_is_not_ignored_by_a_build_that_cannot_encrypt() {
    let site = Site::new();
    let init = "SYNCLANE_ENCRYPTION_KEY=k init --db a.db --remote sqlite:s.db --workspace w";
    site.refuses(init, 1, "`encryption` feature");
    assert!(!site.path("a.db").exists());
}

#[test]
fn the_schema_makes_fields_merge_and_searchable_and_keeps_a_table_local() {
    let site = Site::new();
    site.write(
        "schema.toml",
        "[tables.issues]\nsearch = ['title']\n\
         merge = { votes = 'counter', labels = 'set', title = 'text' }\n\
         [tables.pins]\nlocal = true",
    );
    site.init(&["a.db", "b.db"], "sqlite:server.db --schema schema.toml");
    site.ok(r#"put --db a.db issues i {"votes":0,"labels":[],"title":"red-door"}"#);
    site.ok("put --db a.db pins i {}");
    site.sync(&["a.db", "b.db"]);
    site.ok(r#"patch --db a.db issues i {"votes":1,"labels":["a"],"title":"grün-door"}"#);
    site.ok(r#"patch --db b.db issues i {"votes":1,"labels":["b"],"title":"red-gate"}"#);
    site.refuses(r#"patch --db b.db issues i {"votes":"1"}"#, 1, "a number");
    assert_eq!(
        site.status("b.db")["summary"]["text"],
        "Not connected, 1 change waiting"
    );
    site.sync(&["a.db", "b.db", "a.db"]);

    let both = json!({"votes": 2, "labels": ["a", "b"], "title": "grün-gate"});
    let found = site.json("search --db a.db issues -GRUN,ga");
    assert_eq!(found, [json!({"key": "i", "payload": both})]);
    assert_eq!(site.ok("search --db b.db issues door"), "");
    site.refuses("search --db a.db pins x", 1, "no `search` fields");
    assert_eq!(site.ok("get --db a.db pins i"), "{}\n");
    site.refuses("get --db b.db pins i", 1, "no record");
}
