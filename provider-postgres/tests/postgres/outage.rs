//! Servers that crash, and servers that demand TLS.

use std::process::Command;

use serde_json::json;
use synclane_core::*;
use synclane_postgres::PostgresProvider;

use crate::cluster::{Cluster, run};
use crate::support::*;

#[tokio::test]
async fn a_crash_of_postgres_is_reported_ridden_out_and_loses_nothing() {
    // Acknowledged pushes must survive even where commits are asynchronous by default.
    let cluster = Cluster::with_settings(&["synchronous_commit = off", "wal_writer_delay = 10s"]);
    let url = cluster.url();
    let provider = PostgresProvider::connect(&url).await.unwrap();
    let mut pages = provider.subscribe(PullRequest::new(scope(), 0));
    next_page(&mut pages).await;
    apply(&provider, vec![put("t", "before", json!({}), 1)]).await;

    cluster.crash();
    let request = PushRequest::new(scope(), vec![put("t", "after", json!({}), 1)]);
    let (push, pull, health, connect) = tokio::join!(
        provider.push(request.clone()),
        provider.pull(PullRequest::new(scope(), 0)),
        provider.health(),
        PostgresProvider::connect(&url),
    );
    for error in [push.err(), pull.err(), health.err(), connect.err()] {
        let error = error.unwrap();
        assert!(
            error.kind() == ErrorKind::Unavailable && error.is_retryable(),
            "{error:?}"
        );
    }

    cluster.start();
    until(true, async || provider.health().await.is_ok()).await;
    assert_eq!(next_page(&mut pages).await.changes[0].key, "before");
    provider.push(request).await.unwrap();
    assert_eq!(next_page(&mut pages).await.changes[0].key, "after");
    until(Some(1.0), async || {
        gauge(&provider, "postgres_listening").await
    })
    .await;
}

#[tokio::test]
async fn tls_works_and_checks_the_certificate() {
    let cluster = Cluster::new();
    let folder = tempfile::tempdir().unwrap();
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 \
        -subj /CN=synclane-test -addext subjectAltName=IP:127.0.0.1 \
        -addext basicConstraints=critical,CA:FALSE -keyout key -out certificate";
    run(Command::new("openssl")
        .args(arguments.split(' '))
        .current_dir(&folder));
    let install =
        |name| cluster.write_file(name, &std::fs::read(folder.path().join(name)).unwrap());
    let rules = cluster.write_file("rules", b"hostssl all all 127.0.0.1/32 password");
    cluster.configure(&[
        "ssl = on",
        &format!("ssl_cert_file = '{}'", install("certificate").display()),
        &format!("ssl_key_file = '{}'", install("key").display()),
        &format!("hba_file = '{}'", rules.display()),
    ]);
    cluster.restart();

    let connect =
        async |query: &str| PostgresProvider::connect(&format!("{}?{query}", cluster.url())).await;
    for (query, named) in [
        ("sslmode=disable", "no encryption"),
        ("sslmode=verify-full", "UnknownIssuer"),
    ] {
        let error = format!("{:#}", connect(query).await.unwrap_err());
        assert!(error.contains(named), "{error}");
    }
    let root = folder.path().join("certificate");
    let trusting = format!("sslmode=verify-full&sslrootcert={}", root.display());
    let provider = connect(&trusting).await.unwrap();
    apply(&provider, vec![put("t", "a", json!({}), 1)]).await;
    assert_eq!(
        keys(&connect("sslmode=require").await.unwrap()).await,
        ["t/a"]
    );
}
