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
use synclane_test_support::http;
pub(crate) use synclane_test_support::{host, listen};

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
