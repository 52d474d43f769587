//! HTTP servers and clients on loopback, for the tests of several crates.
#![allow(clippy::unwrap_used, reason = "in a test, a panic is the failure")]

use std::sync::Arc;

use tokio::net::TcpListener;

/// Listens on a free port of loopback, and gives the listener and its URL.
pub async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// Serves `app` for the rest of the test, and gives its URL.
pub async fn host(app: axum::Router) -> String {
    let (listener, url) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

/// An HTTP client that uses no proxy and decompresses nothing.
pub fn http() -> reqwest::Client {
    #[allow(deprecated, reason = "no TLS is spoken here")]
    let ring = Arc::new(rustls::crypto::ring::default_provider());
    let tls = rustls::ClientConfig::builder_with_provider(ring)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    let builder = reqwest::Client::builder().tls_backend_preconfigured(tls);
    builder.no_proxy().no_gzip().build().unwrap()
}
