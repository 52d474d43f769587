//! The released command together with today's.
//!
//! `scripts/check-compatibility` builds the released command, names it in
//! `SYNCLANE_TEST_RELEASED`, and runs these tests. Other runs show them as ignored.

mod interface;
mod mixed;
mod realms;
mod upgrades;

use serde_json::Value;
use tokio::process::Command;

use crate::support::*;

const SCHEMA: &str = r#"
[tables.folders]
[tables.notes]
references = { folder = "folders" }
"#;

/// One of the two builds of the command, at work in a site's folder.
#[derive(Clone)]
struct Build<'a> {
    site: &'a Site,
    program: String,
}

/// The released build and today's.
fn builds(site: &Site) -> [Build<'_>; 2] {
    site.write("schema.toml", SCHEMA);
    let released = std::env::var("SYNCLANE_TEST_RELEASED");
    let released = released.expect("run these tests with scripts/check-compatibility");
    [released, PROGRAM.into()].map(|program| Build { site, program })
}

impl Build<'_> {
    /// The command is signed in if the site has a file named `token`.
    fn command(&self, line: &str) -> Command {
        let mut command = self.site.command_of(&self.program, line);
        if self.site.path("token").exists() {
            command.env("SYNCLANE_TOKEN_FILE", "token");
        }
        command
    }

    async fn run(&self, line: &str) -> String {
        Process::succeed(&mut self.command(line)).await
    }

    async fn json(&self, line: &str) -> Vec<Value> {
        let parse = |line| serde_json::from_str(line).unwrap();
        self.run(line).await.lines().map(parse).collect()
    }

    /// Starts a gateway that checks tokens, and leads `link` to it.
    async fn serve(&self, link: &Link, options: &str) -> Server {
        let line = format!("serve --jwt-secret-file secret --schema schema.toml {options}");
        let server = Server::start(&mut self.command(&line)).await;
        link.lead_to(&server.url);
        server
    }

    /// Makes `ada` the owner of the workspace, and signs all later commands in as her.
    async fn sign_in(&self, backend: &str) {
        let member = format!("--workspace {WORKSPACE} --user ada --role owner");
        self.run(&format!("member add --backend {backend} {member}"))
            .await;
        let token = self.run("token --jwt-secret-file secret --user ada").await;
        self.site.write("token", &token);
    }

    async fn log(&self, backend: &str) -> Vec<Value> {
        let line = format!("log --backend {backend} --workspace {WORKSPACE}");
        self.json(&line).await
    }

    /// Uses the replica `db`, which may have been made by the other build.
    fn open(&self, db: &'static str) -> Device<'_> {
        Device { build: self, db }
    }

    /// Makes a replica that has no schema, so that only the server cascades and validates.
    async fn init(&self, db: &'static str, link: &Link) -> Device<'_> {
        self.run(&format!(
            "init --db {db} --remote {} --workspace {WORKSPACE}",
            link.url
        ))
        .await;
        self.open(db)
    }
}

/// A replica, and the build that works on it.
struct Device<'a> {
    build: &'a Build<'a>,
    db: &'static str,
}

impl Device<'_> {
    fn command(&self, line: &str) -> Command {
        self.build.command(&format!("{line} --db {}", self.db))
    }

    async fn run(&self, line: &str) -> String {
        Process::succeed(&mut self.command(line)).await
    }

    async fn json(&self, line: &str) -> Vec<Value> {
        self.build.json(&format!("{line} --db {}", self.db)).await
    }

    async fn sync(&self) {
        self.run("sync").await;
    }

    /// Syncs, and expects entries that wait for a decision.
    async fn sync_undecided(&self) {
        Process::ending_with(3, &mut self.command("sync")).await;
    }

    async fn note(&self, key: &str) -> Value {
        self.json(&format!("get notes {key}")).await.remove(0)
    }

    async fn has_note(&self, key: &str) -> bool {
        let mut get = self.command(&format!("get notes {key}"));
        get.output().await.unwrap().status.success()
    }
}

/// Checks that `now` has every member of `before` with the same value. It may have more.
#[track_caller]
fn assert_keeps(now: &[Value], before: &[Value]) {
    fn keeps(now: &Value, before: &Value) -> bool {
        let Some(members) = before.as_object() else {
            return now == before;
        };
        members.iter().all(|(name, value)| match name.as_str() {
            "payload" => now[name] == *value,
            _ => keeps(&now[name], value),
        })
    }
    assert!(!before.is_empty(), "there is nothing to compare");
    assert_eq!(now.len(), before.len(), "{now:#?} for {before:#?}");
    for (now, before) in now.iter().zip(before) {
        assert!(keeps(now, before), "{now:#} for {before:#}");
    }
}
