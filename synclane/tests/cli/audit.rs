use serde_json::{Value, json};

use crate::support::{CHAT, Site};

/// A log without the commit times, which each backend sets itself.
fn log(site: &Site, file: &str) -> Vec<Value> {
    let mut log = site.json(&format!("log --backend sqlite:{file} --workspace w"));
    for change in &mut log {
        (change["time"], change["committedAt"]) = (Value::Null, Value::Null);
    }
    log
}

/// Makes each write and syncs it, so that none is folded into another.
fn write(site: &Site, db: &str, writes: &[&str]) {
    for write in writes {
        site.ok(&format!("{write} --db {db}"));
        site.sync(&[db]);
    }
}

const HISTORY: [&str; 6] = [
    "put threads t1 {}",
    r#"put messages m1 {"thread":"t1"}"#,
    r#"put notes n1 {"title":"one","stars":1.0} --project p"#,
    r#"patch notes n1 {"stars":2}"#,
    "delete threads t1",
    r#"patch notes n1 {"stars":3}"#,
];

#[test]
fn a_recording_replays_to_the_same_log_across_a_restart_and_a_torn_line() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    let serve = "serve --no-auth --backend sqlite:old.db --schema chat.toml --record tape";
    let (mut gateway, url) = site.listen(serve);
    site.refuses(
        &format!("{serve} --listen 127.0.0.1:0"),
        1,
        "another recorder",
    );
    site.init(&["a.db"], &url);
    write(&site, "a.db", &HISTORY[..4]);
    gateway.stop("KILL");

    let files = std::fs::read_dir(site.path("tape"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let day = files
        .filter(|path| path.extension() == Some("jsonl".as_ref()))
        .max()
        .unwrap();
    let whole = std::fs::read(&day).unwrap();
    std::fs::write(&day, &whole[..whole.len() - 20]).unwrap();
    let ran = site.run("replay --backend sqlite:new.db tape");
    assert!(ran.code == Some(0) && ran.err.contains("torn"), "{ran:?}");
    assert_eq!(log(&site, "new.db"), log(&site, "old.db")[..3]);

    let (_gateway, url) = site.listen(serve);
    site.init(&["a.db"], &url);
    write(&site, "a.db", &HISTORY[4..]);
    for (applied, known) in [(4, 3), (0, 7)] {
        assert_eq!(
            site.json("replay --backend sqlite:new.db tape --json")[0],
            json!({"applied": applied, "known": known, "superseded": 0, "compacted": 0, "torn": [], "gaps": []})
        );
        assert_eq!(log(&site, "new.db"), log(&site, "old.db"));
    }

    let text = std::fs::read_to_string(&day).unwrap();
    site.write("last.jsonl", text.lines().next_back().unwrap());
    assert!(
        site.run("replay --backend memory: last.jsonl")
            .err
            .contains("versions 1 to 6")
    );
    site.write("damaged.jsonl", format!("\n{{\"workspaceId\n{text}"));
    site.refuses("replay --backend memory: damaged.jsonl", 1, "line 2");
    site.refuses("replay --backend memory: nowhere", 1, "nowhere");
}

#[test]
fn devices_carry_on_at_a_copy_with_their_outboxes() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    for db in ["a.db", "b.db"] {
        site.ok(&format!(
            "init --db {db} --remote sqlite:old.db --workspace w --schema chat.toml"
        ));
    }
    site.ok("member add --backend sqlite:old.db --workspace w --user ada --role owner");
    write(&site, "a.db", &HISTORY[..3]);
    site.sync(&["b.db"]);
    site.ok(r#"patch --db b.db notes n1 {"title":"two"} --on-conflict manual"#);
    site.ok(r#"put --db b.db messages m2 {"thread":"t1"}"#);

    let bob = "--backend sqlite:old.db --workspace w --user bob";
    site.ok(&format!("member add {bob}"));
    let copy = "copy --from sqlite:old.db --to sqlite:new.db --workspace w";
    assert_eq!(
        site.ok(copy),
        "copied 3 changes and 2 members, up to version 3\n"
    );
    site.ok(&format!("member remove {bob}"));
    write(&site, "a.db", &HISTORY[3..]);
    assert_eq!(site.json(&format!("{copy} --json"))[0]["changes"], 4);
    assert_eq!(log(&site, "new.db"), log(&site, "old.db"));
    assert_eq!(
        site.ok("member list --backend sqlite:new.db --workspace w"),
        "ada\towner\n"
    );

    site.init(&["a.db", "b.db"], "sqlite:new.db");
    site.sync(&["a.db"]);
    assert_eq!(log(&site, "new.db"), log(&site, "old.db"));
    site.sync(&["b.db", "a.db"]);
    for db in ["a.db", "b.db"] {
        assert_eq!(
            site.ok(&format!("export --db {db} notes")),
            "{\"title\":\"two\",\"stars\":3}\n"
        );
        assert_eq!(site.ok(&format!("export --db {db} messages")), "");
        site.ok(&format!("verify --db {db}"));
    }
    site.refuses(copy, 1, "already has");
    site.refuses(
        "copy --from sqlite:old.db --to memory: --workspace typo",
        1,
        "typo",
    );
}

#[test]
fn nothing_regresses_at_the_copy_of_a_compacted_workspace() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    site.ok("init --db a.db --remote sqlite:old.db --workspace w --schema chat.toml");
    write(&site, "a.db", &HISTORY);
    site.ok("gc --backend sqlite:old.db --retention 0");
    site.ok(r#"patch --db a.db notes n1 {"title":"two"} --on-conflict manual"#);
    site.ok("copy --from sqlite:old.db --to sqlite:new.db --workspace w");

    site.init(&["a.db"], "sqlite:new.db");
    site.sync(&["a.db"]);
    assert_eq!(
        site.ok("export --db a.db notes"),
        "{\"title\":\"two\",\"stars\":3}\n"
    );
    assert_eq!(site.ok("export --db a.db threads"), "");
    assert_eq!(site.status("a.db")["cursor"], 8);
}

#[test]
fn the_target_of_a_copy_has_limits_and_credentials_of_its_own() {
    let site = Site::new();
    site.init(&["a.db"], "sqlite:old.db");
    write(&site, "a.db", &HISTORY[2..3]);
    let copy = "copy --from sqlite:old.db --workspace w --to";
    site.refuses(
        &format!("{copy} memory: --max-payload-bytes 10"),
        1,
        "limit is 10",
    );
    site.refuses(
        &format!("{copy} memory: --to-token-file missing"),
        1,
        "missing",
    );
}
