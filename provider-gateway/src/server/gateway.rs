use std::fmt;
use std::sync::Arc;

use axum::Router;
use synclane_core::Result;
use tokio::net::TcpListener;

use super::state::Shared;
use super::{compaction, routes, serve};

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

impl Gateway {
    /// The routes under `/api/sync`, and `/healthz`, `/metrics` and `/openapi.json`.
    /// Merge it into an application's router, or nest it under a prefix.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        routes::with_middleware(routes::all(), &self.0)
    }

    /// Only the routes under `/api/sync`, for an application that has its own
    /// `/healthz` or `/metrics`.
    pub fn sync_router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        routes::with_middleware(routes::sync(), &self.0)
    }

    /// Asks the provider about its access rules. Fails as `Unsupported` if there are rules that
    /// this gateway or the provider cannot enforce, and with the provider's error if it is down.
    ///
    /// Requests fail in the same way, so this only serves to find out at start-up.
    pub async fn check_provider(&self) -> Result<()> {
        self.0.check_provider().await.map(drop)
    }

    /// Serves HTTP/1.1 on `listener`, and compacts on a timer, until `shutdown`
    /// completes. Then it ends the streams and lets other requests finish.
    /// Disposing of the provider is left to the caller.
    ///
    /// Fails at once if there is no authentication and `listener` is not on loopback, or if
    /// [`check_provider`](Self::check_provider) finds rules that cannot be enforced.
    pub async fn serve(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        serve::serve(self.0, listener, shutdown).await
    }

    /// Compacts every workspace on a timer until the gateway is closed. Spawn it
    /// beside a mounted router; [`serve`](Self::serve) runs it by itself.
    pub async fn compact_periodically(self) {
        compaction::run_until_closed(self.0).await;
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
