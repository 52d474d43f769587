//! Tokens that expire, users who change, and members who are removed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use synclane::gateway::Jwt;
use synclane::{
    Connection, ErrorKind, Replica, Status, SyncProvider, SystemClock, Token, TokenRequest,
    WallClock,
};

use crate::support::*;

/// A gateway whose editors are ada and bob.
async fn office(site: &Site) -> Server {
    let server = site.serve_guarded(BACKEND).await;
    site.admit(BACKEND, "ada").await;
    site.admit(BACKEND, "bob").await;
    server
}

fn adas_token(seconds: u64) -> Token {
    let lifetime = Duration::from_secs(seconds);
    Jwt::secret(SECRET).unwrap().mint("ada", lifetime).unwrap()
}

async fn expiry(token: &Token) {
    let end = token.expires_at().unwrap().plus(Duration::from_secs(1));
    until("the token expires", async || SystemClock.now() > end).await;
}

/// Waits until `replica` is turned away, and checks that its one write still waits.
async fn assert_paused(replica: &Replica, kind: ErrorKind) {
    let is_paused = |status: &Status| {
        let problem = status.problem.as_ref().map(|problem| problem.kind);
        (status.connection, problem) == (Connection::Unauthorized, Some(kind))
    };
    let status = status_when(replica, is_paused).await;
    assert_eq!((status.pending, status.failed), (1, 0));
}

async fn authors(provider: &dyn SyncProvider) -> Vec<String> {
    let log = log(provider).await.into_iter();
    log.map(|change| format!("{} by {}", change.key, change.user.unwrap()))
        .collect()
}

#[tokio::test]
async fn a_token_that_expired_while_the_device_slept_is_refreshed() {
    let site = Site::new();
    let server = office(&site).await;
    let (replica, stale) = (site.open("a.db").await, adas_token(1));
    notes(&replica).put("queued", &json!({})).await.unwrap();
    expiry(&stale).await;

    // Like a sign-in library, it answers from its cache until it is told not to.
    let cached = Arc::new(Mutex::new(stale));
    let source = move |request: TokenRequest| {
        if request.refused {
            *cached.lock() = adas_token(3600);
        }
        std::future::ready(Ok(Some(cached.lock().clone())))
    };
    let gateway = signed_in(&server.url, source);
    replica.sync(&gateway).await.unwrap();
    assert_eq!(authors(&gateway).await, ["queued by ada"]);
}

#[tokio::test]
async fn a_stream_outlives_its_token_and_sync_only_pauses_while_there_is_no_new_one() {
    let site = Site::new();
    let server = office(&site).await;
    let bob = signed_in(&server.url, site.token("bob").await);
    // While there is none here, the source makes brief tokens.
    let stuck_with = Arc::new(Mutex::new(None));
    let stuck = stuck_with.clone();
    let source = move |_: TokenRequest| {
        let token = stuck.lock().clone().unwrap_or_else(|| adas_token(2));
        std::future::ready(Ok(Some(token)))
    };
    let builder = site.builder("a.db").with_max_attempts(1);
    let replica = builder.open().await.unwrap();
    replica.connect(signed_in(&server.url, source));

    let streams = r#"requests_total{route="/api/sync/stream",status="200""#;
    until("a second stream opens", async || {
        server.metric(streams).await >= 2
    })
    .await;
    announce(&bob, "early").await;
    arrival(&replica, "early").await;

    let last = adas_token(1);
    *stuck_with.lock() = Some(last.clone());
    expiry(&last).await;
    status_when(&replica, |status| {
        status.connection == Connection::Unauthorized
    })
    .await;
    notes(&replica).put("queued", &json!({})).await.unwrap();
    announce(&bob, "missed").await;
    assert_paused(&replica, ErrorKind::Unauthenticated).await;

    *stuck_with.lock() = None;
    arrival(&replica, "missed").await;
    status_when(&replica, Status::is_synced).await;
    let expected = ["early by bob", "missed by bob", "queued by ada"];
    assert_eq!(authors(&bob).await, expected);
}

#[tokio::test]
async fn the_command_sends_no_queued_write_under_another_users_token() {
    let site = Site::new();
    let server = office(&site).await;
    let (ada, bob) = (site.token("ada").await, site.token("bob").await);
    let sync = |token: &Token| {
        let mut command = site.command("sync --db a.db");
        command.env("SYNCLANE_TOKEN", token.secret());
        command
    };
    site.init("a.db", &server.url).await;
    Process::succeed(&mut sync(&ada)).await;
    site.run("put --db a.db notes queued {}").await;

    let said = Process::fail(&mut sync(&bob)).await;
    assert!(said.contains("ada") && said.contains("bob"), "{said}");
    assert!(!said.contains(bob.secret()));
    let gateway = signed_in(&server.url, bob);
    assert!(log(&gateway).await.is_empty());

    Process::succeed(&mut sync(&ada)).await;
    assert_eq!(authors(&gateway).await, ["queued by ada"]);
}

#[tokio::test]
async fn a_live_replica_holds_its_writes_while_another_user_is_signed_in() {
    let site = Site::new();
    let server = office(&site).await;
    let (login, replica) = (Login::default(), site.open("a.db").await);
    // It is said to be about to expire, so the source is asked for every request.
    login.set(site.token("ada").await.with_expiry(SystemClock.now()));
    replica.connect(signed_in(&server.url, login.clone()));
    status_when(&replica, |status| status.connection == Connection::Live).await;

    let bob = site.token("bob").await;
    login.set(bob.clone());
    notes(&replica).put("queued", &json!({})).await.unwrap();
    assert_paused(&replica, ErrorKind::WrongUser).await;
    let gateway = signed_in(&server.url, bob);
    assert!(log(&gateway).await.is_empty());

    login.set(site.token("ada").await);
    status_when(&replica, Status::is_synced).await;
    assert_eq!(authors(&gateway).await, ["queued by ada"]);
}

/// Removes ada while she follows `server`, and then takes her back.
pub(crate) async fn remove_and_readmit(site: &Site, backend: &str, server: &Server) {
    site.admit(backend, "ada").await;
    site.admit(backend, "bob").await;
    let bob = signed_in(&server.url, site.token("bob").await);
    let replica = site.open("a.db").await;
    let ada = signed_in(&server.url, site.token("ada").await);
    replica.connect(ada.clone());
    let streams = async || server.metric("open_streams").await;
    until("the stream opens", async || streams().await == 1).await;

    let place = format!("--backend {backend} --workspace {WORKSPACE}");
    site.run(&format!("member remove {place} --user ada")).await;
    until("the stream ends", async || streams().await == 0).await;
    announce(&bob, "private").await;
    notes(&replica).put("queued", &json!({})).await.unwrap();
    let refused = replica.sync(&ada).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Forbidden);
    assert_paused(&replica, ErrorKind::Forbidden).await;
    assert_eq!(notes(&replica).get("private").await.unwrap(), None);

    site.admit(backend, "ada").await;
    arrival(&replica, "private").await;
    status_when(&replica, Status::is_synced).await;
    assert_eq!(authors(&bob).await, ["private by bob", "queued by ada"]);
}

#[tokio::test]
async fn a_removed_member_loses_the_open_stream_but_no_queued_write() {
    let site = Site::new();
    remove_and_readmit(&site, BACKEND, &site.serve_guarded(BACKEND).await).await;
}
