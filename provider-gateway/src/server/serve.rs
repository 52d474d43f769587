//! An HTTP server for a gateway that is not mounted in an application.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use synclane_core::{Error, ErrorKind, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tower::ServiceExt;

use super::socket::Socket;
use super::state::Shared;
use super::{compaction, routes};

/// Bounds the head of a request, and what is queued for a slow reader.
const BUFFER_BYTES: usize = 128 << 10;

pub(super) async fn serve(
    shared: Arc<Shared>,
    listener: TcpListener,
    shutdown: impl Future<Output = ()>,
) -> Result<()> {
    let address = listener.local_addr().map_err(|cause| {
        Error::new(ErrorKind::Invalid, "the listener has no address").with_source(cause)
    })?;
    check_exposure(address, shared.access.authenticator.is_some())?;
    let app = routes::with_middleware(routes::all(), &shared).fallback(routes::not_found);
    // Dropping the set, as when this future is dropped, ends all its tasks.
    let mut tasks = JoinSet::new();
    tasks.spawn(compaction::run_until_closed(Arc::clone(&shared)));

    let mut shutdown = pin!(shutdown);
    // This runs beside the requests, because a backend that is down must not delay the start.
    let mut check = pin!(shared.check_provider().fuse());
    loop {
        tokio::select! {
            Err(error) = &mut check => if error.kind() == ErrorKind::Unsupported {
                return Err(error);
            },
            () = &mut shutdown => break,
            () = shared.closed.cancelled() => break,
            Some(_) = tasks.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => {
                    tasks.spawn(serve_connection(Arc::clone(&shared), app.clone(), stream, peer));
                }
                Err(cause) if cause.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    // The usual cause is a lack of file descriptors, which is temporary.
                    tracing::warn!(%cause, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            },
        }
    }

    drop(listener);
    shared.closed.cancel();
    let finished = async { while tasks.join_next().await.is_some() {} };
    let grace = shared.settings.shutdown_grace;
    if tokio::time::timeout(grace, finished).await.is_err() {
        tracing::warn!(
            connections = tasks.len(),
            "cutting off what has not finished"
        );
        tasks.shutdown().await;
    }
    Ok(())
}

/// Refuses to serve other machines without authentication. The check of the `Host` header
/// is not enough, because any program but a browser can forge that header.
fn check_exposure(address: SocketAddr, authenticates: bool) -> Result<()> {
    if authenticates || address.ip().to_canonical().is_loopback() {
        return Ok(());
    }
    let message =
        format!("a gateway without authentication listens only on loopback, not on {address}");
    Err(Error::new(ErrorKind::Invalid, message))
}

async fn serve_connection(shared: Arc<Shared>, app: Router, stream: TcpStream, peer: SocketAddr) {
    let _counted = shared.metrics.count_connection();
    if let Err(cause) = stream.set_nodelay(true) {
        tracing::debug!(%cause, "cannot set TCP_NODELAY");
    }
    let timeout = shared.settings.client_timeout;
    let mut socket = Socket::new(stream, timeout);
    let service = hyper::service::service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        app.clone().oneshot(request)
    });

    let outcome = {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(timeout)
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(TokioIo::new(&mut socket), service);
        let mut connection = pin!(connection);
        match shared.closed.run_until_cancelled(&mut connection).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    match outcome {
        Ok(()) if shared.closed.is_cancelled() => {}
        Ok(()) => socket.close().await,
        Err(cause) => tracing::debug!(%cause, %peer, "a connection broke"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_gateway_that_authenticates_may_listen_beyond_loopback() {
        for (address, is_local) in [
            ("127.0.0.1:1", true),
            ("[::1]:1", true),
            ("0.0.0.0:1", false),
            ("[::]:1", false),
            ("192.0.2.1:1", false),
        ] {
            let address = address.parse().unwrap();
            assert_eq!(check_exposure(address, false).is_ok(), is_local);
            assert!(check_exposure(address, true).is_ok());
        }
    }
}
