//! Users who share some records and not others, through a real gateway.

use serde_json::json;

use crate::support::{LISTS, Running, SECRET, Site, http_get};

const BACKEND: &str = "--backend sqlite:server.db";

/// A gateway whose workspace is open, and the replicas `ada` and `bob` of those users.
/// Ada has a list with a todo.
struct Team {
    site: Site,
    url: String,
    _gateway: Running,
}

impl Team {
    fn new(options: &str) -> Self {
        let site = Site::new();
        site.write("secret", SECRET);
        site.write("schema.toml", LISTS);
        let (gateway, url) = serve(&site, &format!("{BACKEND} --schema schema.toml {options}"));
        for user in ["ada", "bob"] {
            let token = site.ok(&format!("token --jwt-secret-file secret --user {user}"));
            site.write(&format!("{user}.token"), token);
            site.ok(&format!(
                "init --db {user} --remote {url} --workspace w --schema schema.toml"
            ));
        }
        let team = Self {
            site,
            url,
            _gateway: gateway,
        };
        team.ok("ada", r#"put lists l1 {"owner":"ada"}"#);
        team.ok("ada", r#"put todos t1 {"list":"l1"}"#);
        team.sync();
        team
    }

    /// Runs a command on a user's replica, signed in as that user.
    #[track_caller]
    fn ok(&self, user: &str, line: &str) -> String {
        self.site.ok(&format!(
            "SYNCLANE_TOKEN_FILE={user}.token {line} --db {user}"
        ))
    }

    #[track_caller]
    fn sync(&self) {
        self.ok("ada", "sync");
        self.ok("bob", "sync");
    }

    fn count(&self, user: &str, table: &str) -> usize {
        self.ok(user, &format!("export {table}")).lines().count()
    }

    fn share_with_bob(&self, role: &str) {
        self.ok(
            "ada",
            &format!(r#"put members m1 {{"list":"l1","user":"bob","role":"{role}"}}"#),
        );
        self.sync();
    }

    /// The keys in the log that a new gateway on `backend` shows to `user`.
    fn keys_on(&self, backend: &str, user: &str) -> Vec<String> {
        let (_gateway, url) = serve(&self.site, &format!("--backend {backend}"));
        let log = self.site.json(&format!(
            "log --backend {url} --workspace w --token-file {user}.token"
        ));
        log.iter()
            .map(|change| change["pk"].as_str().unwrap().into())
            .collect()
    }
}

fn serve(site: &Site, options: &str) -> (Running, String) {
    site.listen(&format!(
        "serve --jwt-secret-file secret --open-workspace w {options}"
    ))
}

#[test]
fn a_grant_brings_a_realm_and_its_removal_takes_it_away() {
    let team = Team::new("");
    assert_eq!(team.count("bob", "todos"), 0);
    team.share_with_bob("editor");
    assert_eq!(team.count("bob", "todos"), 1);
    assert!(team.ok("bob", "verify").contains("3 records the same"));

    team.ok("ada", "delete members m1");
    team.sync();
    assert_eq!(team.count("bob", "todos"), 0);
    assert!(team.ok("bob", "verify").contains("0 records the same"));
    assert_eq!(team.site.status("bob")["missing"], 0);

    let log = |user| {
        team.site.run(&format!(
            "log --backend {} --workspace w --token-file {user}.token",
            team.url
        ))
    };
    let (ada, bob) = (log("ada"), log("bob"));
    assert_eq!((ada.code, ada.out.lines().count()), (Some(0), 4), "{ada:?}");
    assert!(
        bob.out.is_empty() && bob.err.contains("only what the user may read"),
        "{bob:?}"
    );
}

#[test]
fn a_subscription_brings_the_records_of_a_realm_that_syncs_on_demand() {
    let team = Team::new("");
    team.ok("ada", r#"put channels general {"public":true}"#);
    team.ok("ada", r#"put messages hello {"channel":"general"}"#);
    team.sync();
    assert_eq!(
        (team.count("bob", "channels"), team.count("bob", "messages")),
        (1, 0)
    );

    team.ok("bob", "subscribe channels general");
    assert!(
        team.ok("bob", "status")
            .contains("channels/general (not loaded yet)")
    );
    team.sync();
    assert_eq!(team.count("bob", "messages"), 1);
    assert_eq!(team.site.status("bob")["subscriptions"][0]["loaded"], true);
    team.ok("bob", "verify");
    let (_inspector, page) = team.site.listen("inspect --db bob --listen 127.0.0.1:0");
    let records = http_get(&page, "/api/records?table=messages", "");
    assert!(
        records.contains(r#""realm":"channels/general","role":"editor""#),
        "{records}"
    );
    assert!(http_get(&page, "/api/overview", "").contains(r#""key":"general""#));

    team.ok("bob", "unsubscribe channels general --linger 1h");
    team.sync();
    assert!(team.ok("bob", "status").contains("(loaded, until "));
    assert_eq!(team.count("bob", "messages"), 1);
    team.ok("bob", "unsubscribe channels general");
    team.sync();
    assert_eq!(team.count("bob", "messages"), 0);
    assert_eq!(team.site.status("bob")["subscriptions"], json!([]));
    team.site.refuses("subscribe --db bob notes n1", 1, "notes");
}

#[test]
fn access_says_what_a_user_may_do_and_by_which_grant() {
    let team = Team::new("");
    let line = |rest: &str| format!("access {BACKEND} --workspace w --user {rest}");
    let access = |rest: &str| team.site.ok(&line(&format!("{rest} --open-workspace w")));
    assert_eq!(access("bob"), "bob is editor of the workspace w\n");
    assert!(access("bob todos t1").contains("realm lists/l1: no role\nread: no\n"));
    team.share_with_bob("viewer");
    let expected = "realm lists/l1: viewer; reads 3 records, may edit 0\n  viewer by members/m1\n";
    assert!(access("bob").ends_with(expected), "{}", access("bob"));
    assert!(access("bob todos t1").contains("read: yes\nedit: no\ndelete: no\n"));
    // A user may always remove their own grant.
    assert!(access("bob members m1").contains("edit: no\ndelete: yes\n"));

    let ada = || team.site.json(&line("ada todos t1 --json")).remove(0);
    assert_eq!(ada()["record"]["canRead"], false);
    team.site
        .ok(&format!("member add {BACKEND} --workspace w --user ada"));
    let expected = json!({
        "realm": { "kind": "shared", "table": "lists", "key": "l1" },
        "role": "owner",
        "grants": [{ "table": "lists", "key": "l1", "role": "owner", "everyMember": false }],
        "canRead": true, "canEdit": true, "canDelete": true,
    });
    assert_eq!(ada()["record"], expected);
    team.site.refuses(&line("ada todos t2"), 1, "no record");
    team.site.refuses(&line("ada todos"), 2, "KEY");
    let through_gateway = format!("access --backend {} --workspace w --user ada", team.url);
    team.site.refuses(&through_gateway, 1, "name the backend");
}

#[test]
fn stored_rules_are_loosened_only_on_purpose_and_never_served_without_authentication() {
    let team = Team::new("");
    let site = &team.site;
    let no_auth = "serve --listen 127.0.0.1:0 --no-auth";
    site.refuses(&format!("{no_auth} {BACKEND}"), 1, "must authenticate");
    site.refuses(
        &format!("{no_auth} --schema schema.toml"),
        1,
        "must authenticate",
    );
    assert!(!site.path("synclane.db").exists());
    site.refuses(&format!("{no_auth} --open-workspace w"), 2, "signed-in");
    site.refuses(
        "serve --jwt-secret-file secret --open-workspace w:admin",
        2,
        "viewer, editor or owner",
    );

    site.write("open.toml", "[tables.lists]\n[tables.todos]");
    let looser =
        format!("serve --listen 127.0.0.1:0 --jwt-secret-file secret {BACKEND} --schema open.toml");
    site.refuses(&looser, 1, "rules --set");
    site.write("stored.toml", site.ok(&format!("rules {BACKEND}")));
    site.ok(&format!("rules {BACKEND} --set open.toml"));
    site.refuses(&format!("rules {BACKEND}"), 0, "no access rules");
    assert_eq!(team.keys_on("sqlite:server.db", "bob"), ["l1", "t1"]);
    site.ok(&format!("rules {BACKEND} --set stored.toml"));
    assert!(team.keys_on("sqlite:server.db", "bob").is_empty());
}

#[test]
fn a_copy_and_a_replay_keep_private_records_private() {
    let team = Team::new("--record recording");
    let site = &team.site;
    for line in [
        r#"put comments c1 {"todo":"t1"}"#,
        r#"put lists l2 {"owner":"ada"}"#,
    ] {
        team.ok("ada", line);
    }
    team.share_with_bob("editor");
    team.ok("ada", r#"patch todos t1 {"list":"l2"}"#);
    team.sync();

    let through_gateway = format!(
        "copy --from {} --token-file ada.token --to sqlite:copy.db --workspace w",
        team.url
    );
    site.refuses(&through_gateway, 1, "one user's view");
    site.ok("copy --from sqlite:server.db --to sqlite:copy.db --workspace w");
    site.refuses(
        "replay --backend sqlite:replayed.db recording",
        1,
        "rules --set",
    );
    site.ok("rules --backend sqlite:replayed.db --set schema.toml");
    site.ok("replay --backend sqlite:replayed.db recording");
    for backend in ["sqlite:copy.db", "sqlite:replayed.db"] {
        assert_eq!(team.keys_on(backend, "bob"), ["l1", "m1"], "{backend}");
        assert_eq!(team.keys_on(backend, "ada").len(), 5, "{backend}");
    }

    // The devices carry on at the copy, with what they have queued.
    team.ok(
        "ada",
        r#"patch comments c1 {"text":"queued"} --on-conflict manual"#,
    );
    let (_gateway, url) = serve(site, "--backend sqlite:copy.db");
    site.init(&["ada", "bob"], &url);
    team.sync();
    assert!(team.ok("ada", "verify").contains("5 records the same"));
    assert!(team.ok("bob", "verify").contains("2 records the same"));
    assert!(
        site.ok("log --backend sqlite:copy.db --workspace w")
            .contains("queued")
    );
    assert_eq!(site.status("ada")["missing"], 0);
}
