use serde_json::json;

use crate::support::{CHAT, Site, eventually};

const W: &str = "--backend sqlite:server.db --workspace w";

#[test]
fn log_and_gc_work_beside_a_gateway_and_leave_its_cascades_alone() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    let (_gateway, url) =
        site.listen("serve --no-auth --backend sqlite:server.db --schema chat.toml");
    site.init(&["a.db"], &url);
    let mut follower = site.start(&format!("log {W} --follow --table messages"));
    for write in [
        "put threads t1 {}",
        r#"put messages m1 {"thread":"t1"}"#,
        r#"patch messages m1 {"text":"hi"}"#,
        r#"put messages m2 {"thread":"t1"}"#,
    ] {
        site.ok(&format!("{write} --db a.db"));
        site.sync(&["a.db"]);
    }
    let history = site.json(&format!("log {W} --table messages --key m1"));
    assert_eq!(history.len(), 2);
    assert_eq!(history[1]["changedFields"], json!(["text"]));
    assert_eq!(
        history[1]["stamp"]["deviceId"],
        site.status("a.db")["device"]
    );
    humantime::parse_rfc3339(history[1]["time"].as_str().unwrap()).unwrap();
    assert_eq!(site.json(&format!("log {W} --after 3")).len(), 1);
    for version in 2..=4 {
        assert!(
            follower
                .line()
                .contains(&format!("\"serverVersion\":{version},"))
        );
    }
    assert_eq!(follower.stop("TERM"), Some(0));

    assert_eq!(
        site.json("gc --backend sqlite:server.db --json")[0]["horizon"],
        0
    );
    let removed = site.ok("gc --backend sqlite:server.db --retention 0s");
    assert_eq!(
        removed,
        "w: removed 1 change and 0 tombstones; the horizon is 4\n"
    );
    site.ok("delete --db a.db threads t1");
    site.sync(&["a.db"]);
    assert_eq!(site.ok("export --db a.db messages"), "");
    site.refuses(&format!("gc --backend {url}"), 1, "--workspace");
    site.refuses(
        &format!("member list --backend {url} --workspace w"),
        1,
        "backend",
    );
}

#[test]
fn serve_compacts_on_its_timer() {
    let site = Site::with(&["a.db"]);
    for round in 0..2 {
        site.ok(&format!(r#"put --db a.db notes n1 {{"a":{round}}}"#));
        site.sync(&["a.db"]);
    }
    assert_eq!(site.json(&format!("log {W}")).len(), 2);
    let _gateway = site.listen(
        "serve --no-auth --backend sqlite:server.db --retention 0 --compaction-interval 100ms",
    );
    eventually("it is compacted", || {
        site.json(&format!("log {W}")).len() == 1
    });
}

#[test]
fn a_mistyped_backend_is_not_created() {
    let site = Site::new();
    for command in ["gc", "log --workspace w", "member list --workspace w"] {
        site.refuses(&format!("{command} --backend sqlite:typo.db"), 1, "typo.db");
    }
    site.refuses("gc --backend server.db", 1, "sqlite:PATH");
    site.refuses("gc --backend sqlite:a.db --retention 30", 2, "30d");
    assert!(!site.path("typo.db").exists());
}

#[test]
fn conformance_passes_against_serve_and_fails_where_it_cannot_write() {
    let site = Site::new();
    site.write("suite.toml", site.ok("conformance --print-schema"));
    let (mut gateway, url) =
        site.listen("serve --no-auth --schema suite.toml --retention 0 --device-expiry 0");
    let report = &site.json(&format!(
        "conformance --url {url} --small --json --filter p14"
    ))[0];
    assert!(
        report["failed"] == 0 && report["passed"].as_u64() > Some(5),
        "{report}"
    );
    let table = site.ok(&format!("conformance --url {url} --small --filter p0"));
    assert!(table.contains("P1 ") && table.contains("P9 "), "{table}");
    site.refuses(
        &format!("conformance --url {url} --filter nothing-so"),
        2,
        "--filter",
    );
    gateway.stop("TERM");
    site.refuses(&format!("conformance --url {url}"), 1, "running");

    site.write("other.toml", "[tables.other]");
    let (_gateway, url) = site.listen("serve --no-auth --backend memory: --schema other.toml");
    let ran = site.run(&format!("conformance --url {url} --small --filter p05"));
    assert!(ran.code == Some(1) && ran.out.contains("FAILED"), "{ran:?}");
    let line = format!("conformance --url {url} --small --filter p05 --tables other --json");
    assert!(site.json(&line)[0]["passed"].as_u64() > Some(0));
}
