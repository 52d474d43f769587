use serde_json::Value;

use crate::support::{SECRET, Site, eventually, http_get, records};

#[test]
fn three_replicas_converge_through_a_gateway() {
    let site = Site::new();
    let (_gateway, url) = site.listen("serve --no-auth");
    let all = ["a.db", "b.db", "c.db"];
    site.init(&all, &url);
    site.write("input", records("k", 1500));
    site.ok("import --db a.db notes input");
    site.sync(&all);
    assert_eq!(site.ok("export --db c.db notes"), records("k", 1500));

    for db in all {
        site.ok(&format!(
            r#"patch --db {db} notes k00001 {{"{db}":1,"last":"{db}"}}"#
        ));
        site.ok(&format!(r#"put --db {db} notes k00002 {{"by":"{db}"}}"#));
    }
    site.ok("delete --db b.db notes k00003");
    site.sync(&all);
    site.sync(&all);
    let exports = all.map(|db| site.ok(&format!("export --db {db} notes")));
    assert!(exports[0] == exports[1] && exports[1] == exports[2]);
    assert_eq!(exports[0].lines().count(), 1499);
    let merged = &site.json("get --db a.db notes k00001")[0];
    assert!(all.iter().all(|db| merged[db] == 1), "{merged}");
}

#[test]
fn serve_refuses_to_start_unless_access_is_settled() {
    let site = Site::new();
    site.write("secret", SECRET);
    site.write("short", "hunter2");
    let said = site.refuses("serve", 2, "--no-auth");
    assert!(said.contains("--jwt-secret-file") && said.contains("--jwks-url"));
    site.refuses("SYNCLANE_NO_AUTH=0 serve", 2, "--no-auth");
    site.refuses("serve --no-auth --jwt-secret-file secret", 2, "only one");
    site.refuses("serve --no-auth --cookie session", 2, "cookie");
    site.refuses("serve --no-auth --listen 0.0.0.0:0", 2, "loopback");
    site.refuses("serve --no-auth --listen 8787", 2, "HOST:PORT");
    site.refuses("serve --jwt-secret-file missing", 1, "missing");
    assert!(
        !site
            .refuses("serve --jwt-secret-file short", 1, "32")
            .contains("hunter2")
    );
    assert!(!site.path("synclane.db").exists());
}

#[test]
fn a_signal_ends_serve_gracefully_and_sync_then_loses_nothing() {
    let site = Site::new();
    for signal in ["TERM", "INT"] {
        let (mut gateway, url) = site.listen("SYNCLANE_NO_AUTH=1 SYNCLANE_LOG_FORMAT=json serve");
        site.init(&["a.db"], &url);
        let taken = format!("serve --no-auth --listen {}", &url["http://".len()..]);
        site.refuses(&taken, 1, "--listen");
        site.sync(&["a.db"]);
        assert_eq!(gateway.stop(signal), Some(0));
        let parse = |line| serde_json::from_str::<Value>(line).unwrap()["message"].clone();
        assert_eq!(
            gateway.errors().lines().map(parse).next_back().unwrap(),
            "stopped"
        );

        site.ok(&format!("put --db a.db notes {signal} {{}}"));
        site.refuses("sync --db a.db", 1, "nothing is lost");
        assert_eq!(site.status("a.db")["pending"], 1);
    }
}

#[test]
fn tokens_and_members_decide_who_syncs() {
    let site = Site::new();
    site.write("secret", format!("{SECRET}\r\n"));
    let (gateway, url) =
        site.listen("serve --jwt-secret-file secret --jwt-audience app --cookie s");
    site.init(&["a.db"], &url);
    site.ok("put --db a.db notes n1 {}");
    let mint = format!("SYNCLANE_JWT_SECRET={SECRET} token --user ada");
    let token = site.ok(&format!("{mint} --jwt-audience app"));
    let token = token.trim();
    let sync = format!("SYNCLANE_TOKEN={token} sync --db a.db");
    let member = "member --backend sqlite:synclane.db --workspace w";

    site.refuses("sync --db a.db", 1, "SYNCLANE_TOKEN");
    site.refuses(
        &format!("SYNCLANE_TOKEN={} sync --db a.db", site.ok(&mint)),
        1,
        "token",
    );
    site.refuses(&sync, 1, "member add");
    site.ok(&format!("{member} add --user ada --role viewer"));
    site.refuses(&sync, 1, "member add");
    site.ok(&format!("{member} add --user ada"));
    assert_eq!(site.ok(&format!("{member} list")), "ada\teditor\n");
    site.ok(&sync);
    let log = site.json(&format!(
        "SYNCLANE_TOKEN={token} log --backend {url} --workspace w"
    ));
    assert_eq!(log[0]["userId"], "ada");
    assert!(http_get(&url, "/api/sync/info", &format!("cookie: s={token}\r\n")).contains("ada"));

    site.ok(&format!("{member} remove --user ada"));
    site.refuses(&format!("{member} remove --user ada"), 1, "no member");
    site.refuses(&format!("{member} add"), 2, "--user");
    site.refuses(&sync, 1, "member add");
    assert!(!gateway.errors().contains(token));
}

#[test]
fn follow_picks_up_a_new_token_and_syncs_both_ways() {
    let site = Site::new();
    site.write("secret", SECRET);
    site.write("token", "stale");
    site.ok("member add --backend sqlite:server.db --workspace w --user ada");
    let (_gateway, url) = site.listen("serve --jwt-secret-file secret --backend sqlite:server.db");
    site.init(&["a.db"], &url);
    site.init(&["b.db"], "sqlite:server.db");
    let mut follower = site.start("sync --db a.db --follow --token-file token");
    eventually("it is refused", || {
        follower.errors().contains("unauthorized")
    });
    site.write(
        "token",
        site.ok("token --jwt-secret-file secret --user ada"),
    );

    site.ok("put --db a.db notes from-a {}");
    site.ok("put --db b.db notes from-b {}");
    eventually("both have both", || {
        site.sync(&["b.db"]);
        ["a.db", "b.db"].map(|db| site.ok(&format!("export --db {db} notes"))) == ["{}\n{}\n"; 2]
    });
    assert_eq!(follower.stop("INT"), Some(0));
}

#[test]
fn limits_origins_and_the_metrics_token_reach_the_gateway() {
    let site = Site::new();
    let (_gateway, url) = site.listen(
        "SYNCLANE_CORS_ORIGIN=https://a.example,https://b.example SYNCLANE_METRICS_TOKEN=m \
         serve --no-auth --backend memory: --max-payload-bytes 100 --max-batch-ops 7",
    );
    let info = http_get(&url, "/api/sync/info", "origin: https://b.example\r\n");
    for part in [
        "allow-origin: https://b.example",
        "\"payloadBytes\":100",
        "\"batchOps\":7",
    ] {
        assert!(info.contains(part), "{info}");
    }
    assert!(http_get(&url, "/metrics", "").starts_with("HTTP/1.1 401"));
    assert!(http_get(&url, "/metrics", "authorization: Bearer m\r\n").starts_with("HTTP/1.1 200"));
}

#[test]
fn inspect_serves_a_page_on_loopback_only() {
    let site = Site::with(&["a.db"]);
    site.refuses("inspect --db a.db --listen 0.0.0.0:0", 2, "loopback");
    let (mut inspector, url) = site.listen("inspect --db a.db --listen 127.0.0.1:0");
    assert!(http_get(&url, "/", "").contains("text/html"));
    assert_eq!(inspector.stop("TERM"), Some(0));
}
