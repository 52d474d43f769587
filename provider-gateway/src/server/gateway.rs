use std::fmt;
use std::sync::Arc;

use axum::Router;
use synclane_core::{Limits, Result, SyncProvider};
use tokio::net::TcpListener;
use tokio::sync::OnceCell;
use tokio_util::sync::CancellationToken;

use super::access::Access;
use super::builder::Settings;
use super::failure::from_backend;
use super::health::Probe;
use super::metrics::Metrics;
use super::stream::Streams;
use super::turns::Turns;
use super::{Auth, GatewayBuilder, compaction, router, serve};

/// Serves a provider over HTTP. Clones are the same gateway.
///
/// Let it [`serve`](Self::serve) a listener, or mount its [`router`](Self::router)
/// in an application:
///
/// ```
/// use std::sync::Arc;
/// use synclane_core::MemoryProvider;
/// use synclane_gateway::{Auth, Gateway, Jwt};
///
/// let jwt = Jwt::jwks("https://login.example.com/jwks.json")?.with_audience("notes");
/// let gateway = Gateway::builder(Arc::new(MemoryProvider::new()), Auth::jwt(jwt))
///     .with_allowed_origin("https://app.example.com")
///     .build()?;
/// let app: axum::Router = axum::Router::new().nest("/sync", gateway.router());
/// # Ok::<_, synclane_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Gateway(pub(super) Arc<Shared>);

/// What all requests to one gateway share.
pub(super) struct Shared {
    pub(super) provider: Arc<dyn SyncProvider>,
    pub(super) settings: Settings,
    pub(super) access: Access,
    pub(super) streams: Streams,
    pub(super) turns: Turns,
    pub(super) metrics: Arc<Metrics>,
    pub(super) probe: Probe,
    pub(super) closed: CancellationToken,
    pub(super) limits: OnceCell<Limits>,
}

impl Shared {
    /// The provider's limits. They are asked for late, so that a gateway can
    /// start while its backend is down.
    pub(super) async fn limits(&self) -> Result<Limits> {
        let ask = async || Ok(self.provider.info().await.map_err(from_backend)?.limits);
        self.limits.get_or_try_init(ask).await.copied()
    }
}

impl Gateway {
    /// Starts setting up a gateway that serves `provider` to those whom `auth` admits.
    pub fn builder(provider: Arc<dyn SyncProvider>, auth: Auth) -> GatewayBuilder {
        GatewayBuilder::new(provider, auth)
    }

    /// The routes under `/api/sync`, and `/healthz`, `/metrics` and `/openapi.json`.
    /// Merge it into an application's router, or nest it under a prefix.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        router::finish(router::sync().merge(router::operational()), &self.0)
    }

    /// Only the routes under `/api/sync`, for an application that has its own
    /// `/healthz` or `/metrics`.
    pub fn sync_router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        router::finish(router::sync(), &self.0)
    }

    /// Serves HTTP/1.1 on `listener`, and compacts on a timer, until `shutdown`
    /// completes. Then it ends the streams and lets other requests finish.
    /// Disposing of the provider is left to the caller.
    ///
    /// Fails at once if there is no authentication and `listener` is not on loopback.
    pub async fn serve(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        serve::serve(self, listener, shutdown).await
    }

    /// Compacts every workspace on a timer until the gateway is closed. Spawn it
    /// beside a mounted router; [`serve`](Self::serve) runs it by itself.
    pub async fn compact_periodically(self) {
        let work = compaction::periodically(&self.0);
        self.0.closed.run_until_cancelled(work).await;
    }

    /// Ends all streams and periodic compaction for good, and fails the health
    /// check. An application calls this when it shuts down, or open streams would
    /// keep its server waiting.
    pub fn close(&self) {
        self.0.closed.cancel();
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway")
            .field("settings", &self.0.settings)
            .finish_non_exhaustive()
    }
}
