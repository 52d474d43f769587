mod link;
mod load;
mod proxy;
mod records;
mod site;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use synclane::gateway::GatewayProvider;
use synclane::{Replica, Status, Token, TokenRequest, TokenSource, async_trait};
use tokio::net::TcpListener;

pub(crate) use self::link::{Link, Weather};
pub(crate) use self::load::Load;
pub(crate) use self::proxy::{Relayed, proxy};
pub(crate) use self::records::*;
pub(crate) use self::site::{BACKEND, PROGRAM, Process, SECRET, Server, Site};

pub(crate) const WORKSPACE: &str = "acme";

/// Long enough for a machine that is doing much else.
const PATIENCE: Duration = Duration::from_secs(240);

pub(crate) async fn soon<T>(what: &str, work: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, work).await;
    outcome.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    soon(what, async {
        while !holds().await {
            pause(20).await;
        }
    })
    .await;
}

/// The first status of `replica` that is as wanted.
pub(crate) async fn status_when(replica: &Replica, holds: impl Fn(&Status) -> bool) -> Status {
    let began = tokio::time::Instant::now();
    loop {
        let status = replica.status().await.unwrap();
        if holds(&status) {
            return status;
        }
        assert!(began.elapsed() < PATIENCE, "it stays at {status:#?}");
        pause(20).await;
    }
}

pub(crate) async fn pause(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

pub(crate) fn dice() -> fastrand::Rng {
    let given = std::env::var("SYNCLANE_SEED");
    let seed = given.map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("SYNCLANE_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

pub(crate) fn client(url: &str) -> GatewayProvider {
    GatewayProvider::new(url).unwrap()
}

pub(crate) fn signed_in(url: &str, tokens: impl TokenSource + 'static) -> GatewayProvider {
    let builder = GatewayProvider::builder(url).with_token_source(Arc::new(tokens));
    builder.build().unwrap()
}

/// A token source that gives what it was last told to.
#[derive(Clone, Default)]
pub(crate) struct Login(Arc<Mutex<Option<Token>>>);

impl Login {
    pub(crate) fn set(&self, token: impl Into<Option<Token>>) {
        *self.0.lock() = token.into();
    }
}

#[async_trait]
impl TokenSource for Login {
    async fn token(&self, _: TokenRequest) -> synclane::Result<Option<Token>> {
        Ok(self.0.lock().clone())
    }
}

pub(crate) async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// Serves `app` for the rest of the test, and gives its URL.
pub(crate) async fn host(app: axum::Router) -> String {
    let (listener, url) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

fn http() -> reqwest::Client {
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
