//! One process syncs a replica while others use it: it is frozen, its remote is changed, or
//! its user signs out.

use std::time::Duration;

use synclane::{Connection, Replica, Status};

use crate::support::*;

async fn becomes(replica: &Replica, connection: Connection) -> Status {
    status_when(replica, |status| status.connection == connection).await
}

fn change_remote(url: &str) -> String {
    format!("init --db a.db --remote {url} --workspace {WORKSPACE}")
}

#[tokio::test]
async fn the_remote_cannot_change_until_the_command_that_follows_it_has_stopped() {
    let site = Site::new();
    let (old, new) = (site.serve().await, site.serve_on("memory:").await);
    site.init("a.db", &old.url).await;
    let mut follower = Process::start(&mut site.command("sync --db a.db --follow"));
    becomes(&site.open("a.db").await, Connection::Live).await;

    let with_filter = format!("{} --table tasks", change_remote(&new.url));
    let said = Process::fail(&mut site.command(&with_filter)).await;
    assert!(said.contains("another process is syncing"), "{said}");
    let status = site.run("status --db a.db").await;
    assert!(
        status.contains(&old.url) && !status.contains("tasks"),
        "{status}"
    );
    // A script may run `init` again with the same remote at any time.
    site.init("a.db", &old.url).await;

    follower.kill().await;
    site.run(&change_remote(&new.url)).await;
    site.run("put --db a.db notes later {}").await;
    site.run("sync --db a.db").await;
    assert_eq!(log(&client(&new.url)).await.len(), 1);
    assert!(log(&client(&old.url)).await.is_empty());
}

#[tokio::test]
async fn the_remote_cannot_change_while_an_application_syncs_the_replica() {
    let site = Site::new();
    let server = site.serve().await;
    site.init("a.db", &server.url).await;
    let application = site.open("a.db").await;
    application.connect(client(&server.url));
    becomes(&application, Connection::Live).await;
    let said = Process::fail(&mut site.command(&change_remote("sqlite:other.db"))).await;
    assert!(said.contains("another process is syncing"), "{said}");

    application.disconnect().await;
    site.run(&change_remote("sqlite:other.db")).await;
}

/// This follower has read the remote's URL but is not the leader yet, so no status shows it.
#[cfg(feature = "postgres")]
#[tokio::test]
async fn the_remote_cannot_change_while_a_follower_is_still_connecting() {
    let site = Site::new();
    let (silent_database, url) = listen().await;
    site.init("a.db", &url.replace("http://", "postgres://app@"))
        .await;
    let _follower = Process::start(&mut site.command("sync --db a.db --follow"));
    let _connection = soon("the follower connects", silent_database.accept()).await;
    let said = Process::fail(&mut site.command(&change_remote("sqlite:other.db"))).await;
    assert!(said.contains("another process is syncing"), "{said}");
}

#[tokio::test]
async fn a_frozen_leader_shows_as_stalled_and_another_sync_fails_and_does_not_hang() {
    let site = Site::new();
    let server = site.serve().await;
    site.init("a.db", &server.url).await;
    let leader = Process::start(&mut site.command("sync --db a.db --follow"));
    let replica = site.open("a.db").await;
    becomes(&replica, Connection::Live).await;
    // With the file's write lock held here, the leader cannot be frozen while it has it.
    let file = rusqlite::Connection::open(site.path("a.db")).unwrap();
    file.execute_batch("BEGIN IMMEDIATE").unwrap();
    leader.signal("STOP").await;
    drop(file);

    site.run("put --db a.db notes n {}").await;
    let said = Process::fail(&mut site.command("sync --db a.db")).await;
    assert!(said.contains("process"), "{said}");
    let status = site.run("status --db a.db").await;
    assert!(status.contains("connection stalled"), "{status}");

    leader.signal("CONT").await;
    status_when(&replica, Status::is_synced).await;
    assert_eq!(log(&client(&server.url)).await.len(), 1);
}

#[tokio::test]
async fn a_follower_is_signed_out_as_soon_as_its_token_file_is_emptied_removed_or_replaced() {
    let site = Site::new();
    let server = site.serve_guarded(BACKEND).await;
    site.admit(BACKEND, "ada").await;
    site.admit(BACKEND, "bob").await;
    let (adas, bobs) = (site.token("ada").await, site.token("bob").await);
    let bob = signed_in(&server.url, bobs.clone());
    site.write("token", adas.secret());
    site.init("a.db", &server.url).await;
    let _follower = Process::start(&mut site.command("sync --db a.db --follow --token-file token"));
    let replica = site.open("a.db").await;

    for (key, token) in [
        ("emptied", Some("")),
        ("removed", None),
        ("replaced", Some(bobs.secret())),
    ] {
        becomes(&replica, Connection::Live).await;
        match token {
            Some(token) => site.write("token", token),
            None => std::fs::remove_file(site.path("token")).unwrap(),
        }
        // The provider reads the file again by itself after a minute, so waiting for as
        // long as that would prove nothing.
        let signed_out = becomes(&replica, Connection::Unauthorized);
        let in_time = tokio::time::timeout(Duration::from_secs(45), signed_out).await;
        in_time.expect("the follower should notice the change by itself");
        until("the stream ends", async || {
            server.metric("open_streams").await == 0
        })
        .await;
        announce(&bob, key).await;
        Process::fail(&mut site.command("sync --db a.db")).await;
        assert_eq!(notes(&replica).get(key).await.unwrap(), None);

        site.write("token", adas.secret());
        arrival(&replica, key).await;
    }
}
