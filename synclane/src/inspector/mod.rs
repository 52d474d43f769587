//! A web page that shows a replica as it changes: the state of sync, the outbox,
//! conflicts, missing records and records, with buttons to decide on them.
//!
//! [`serve`] it on loopback, or mount its [`router`] in an application:
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> synclane::Result<()> {
//! # let dir = tempfile::tempdir().unwrap();
//! # let path = dir.path().join("notes.db");
//! let replica = synclane::Replica::open(path, "acme").await?;
//! let app = axum::Router::new().nest("/inspector", synclane::inspector::router(replica));
//! # drop(app); Ok(()) }
//! ```
//!
//! The inspector keeps other web sites out, but **asks for no password**: whoever
//! can reach it reads every record. Where that is more than the local user, put it
//! behind the application's own authentication.

mod api;
mod guard;
mod page;
#[cfg(test)]
mod tests;
mod views;

use std::sync::Arc;
use std::time::Duration;

use axum::{Router, middleware};
use synclane_client::Replica;
use synclane_core::{Error, ErrorKind, Result};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

/// How long requests that are under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(2);

/// The inspector of `replica`, to nest under any prefix.
///
/// It answers only to `localhost` and loopback addresses. For other names, see
/// [`Inspector::with_host`].
pub fn router(replica: Replica) -> Router {
    Inspector::new(replica).router()
}

/// Serves the inspector of `replica` on `listener` until `shutdown` completes.
///
/// Fails at once if `listener` is not on loopback.
pub async fn serve(
    replica: Replica,
    listener: TcpListener,
    shutdown: impl Future<Output = ()> + Send,
) -> Result<()> {
    let failed =
        |cause| Error::new(ErrorKind::Unavailable, "the inspector cannot serve").with_source(cause);
    let address = listener.local_addr().map_err(failed)?;
    if !address.ip().to_canonical().is_loopback() {
        let message = format!(
            "the inspector asks for no password, so it listens only on loopback, not on {address}; \
             use 127.0.0.1, and an SSH tunnel to reach it from afar"
        );
        return Err(Error::new(ErrorKind::Invalid, message));
    }

    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, router(replica))
        .with_graceful_shutdown(async move { _ = stopped.await });
    let overdue = async move {
        shutdown.await;
        drop(stop);
        tokio::time::sleep(GRACE).await;
    };
    tokio::select! {
        result = server => result.map_err(failed),
        () = overdue => Ok(()),
    }
}

/// An inspector with options, for an application that mounts it.
///
/// ```
/// use synclane::inspector::Inspector;
///
/// fn admin(replica: synclane::Replica) -> axum::Router {
///     let inspector = Inspector::new(replica).with_host("admin.example.com");
///     axum::Router::new().nest("/inspector", inspector.router())
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Inspector {
    replica: Replica,
    hosts: Vec<String>,
}

impl Inspector {
    /// An inspector of `replica` that answers to `localhost` and loopback addresses.
    pub fn new(replica: Replica) -> Self {
        Self {
            replica,
            hosts: Vec::new(),
        }
    }

    /// Also answers to `host`, such as `admin.example.com` on any port, or
    /// `admin.example.com:8443` on that one.
    ///
    /// Other names are refused, because a web site can point a name of its own at
    /// this machine, and a browser would then let it read the answers.
    pub fn with_host(mut self, host: impl Into<String>) -> Self {
        self.hosts.push(host.into());
        self
    }

    /// The page and what it calls, to nest under any prefix. It holds no request
    /// open, so it never keeps a server from shutting down.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        let hosts: Arc<[String]> = self.hosts.into();
        page::routes()
            .merge(api::routes())
            .route_layer(middleware::from_fn_with_state(hosts, guard::protect))
            .with_state(self.replica)
    }
}
