//! A server for the gateway alone.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use synclane_core::{Error, ErrorKind, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tower::ServiceExt;

use super::socket::Socket;
use super::{Gateway, router};

/// Bounds the head of a request, and what is queued for a slow reader.
const BUFFER_BYTES: usize = 128 << 10;

pub(super) async fn serve(
    gateway: Gateway,
    listener: TcpListener,
    shutdown: impl Future<Output = ()>,
) -> Result<()> {
    let address = listener.local_addr().map_err(|cause| {
        Error::new(ErrorKind::Invalid, "the listener has no address").with_source(cause)
    })?;
    check_exposure(address, gateway.0.access.authenticator.is_some())?;
    let app = gateway.router().fallback(router::not_found);
    // Dropping the set, as when this future is dropped, ends all its tasks.
    let mut tasks = JoinSet::new();
    tasks.spawn(gateway.clone().compact_periodically());

    let mut shutdown = pin!(shutdown);
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            () = gateway.0.closed.cancelled() => break,
            Some(_) = tasks.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => {
                    tasks.spawn(converse(gateway.clone(), app.clone(), stream, peer));
                }
                Err(cause) if cause.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    // Most likely out of file descriptors, which passes.
                    tracing::warn!(%cause, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            },
        }
    }

    drop(listener);
    gateway.close();
    let finished = async { while tasks.join_next().await.is_some() {} };
    let grace = gateway.0.settings.shutdown_grace;
    if tokio::time::timeout(grace, finished).await.is_err() {
        tracing::warn!(
            connections = tasks.len(),
            "cutting off what has not finished"
        );
        tasks.shutdown().await;
    }
    Ok(())
}

/// The check of `Host` stops only browsers: any other program can send what it likes.
fn check_exposure(address: SocketAddr, authenticates: bool) -> Result<()> {
    if authenticates || address.ip().to_canonical().is_loopback() {
        return Ok(());
    }
    let message =
        format!("a gateway without authentication listens only on loopback, not on {address}");
    Err(Error::new(ErrorKind::Invalid, message))
}

async fn converse(gateway: Gateway, app: Router, stream: TcpStream, peer: SocketAddr) {
    let shared = &gateway.0;
    let _counted = shared.metrics.connections.hold();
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
