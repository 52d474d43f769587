//! One process syncs a replica while others use it: it is frozen, its remote is changed, or
//! its user signs out.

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
