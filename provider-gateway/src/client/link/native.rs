//! Requests through reqwest.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use reqwest::Body;
pub(crate) use reqwest::Response;
use synclane_core::Result;
use tokio::sync::watch;

use super::{Attempt, LARGE, Pacing, SendError};
use crate::client::time::sleep;
use crate::pool::{self, Pool, PoolSettings};

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) compression: Option<bool>,
    pub(crate) connect_timeout: Option<Duration>,
    pub(crate) roots: Option<Vec<u8>>,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) compresses: bool,
    pool: Pool,
    timeout: Duration,
}

impl Link {
    pub(crate) fn new(url: &str, settings: Settings, timeout: Duration) -> Result<Self> {
        let mut pool = PoolSettings::new(&pool::parse_url(url)?);
        pool.connect_timeout = settings.connect_timeout.unwrap_or(pool.connect_timeout);
        pool.gzip = settings.compression.unwrap_or(pool.gzip);
        if let Some(pem) = &settings.roots {
            pool.trust_only(pem)?;
        }
        Ok(Self {
            compresses: pool.gzip,
            pool: Pool::new(pool),
            timeout,
        })
    }

    /// Sends `request` and waits for the head of the answer. Reports to `progress` how much
    /// of a large body the connection has taken.
    pub(in crate::client) async fn send(
        &self,
        request: Attempt<'_>,
        progress: &watch::Sender<usize>,
    ) -> Result<Response, SendError> {
        let client = self.pool.client().await.map_err(SendError::NotSent)?;
        let head = client.request(request.method, request.url);
        let head = head.headers(request.headers);
        let whole = match request.body {
            None => head,
            Some(body) if body.len() < LARGE => head.body(body),
            Some(body) => {
                let head = head.header(CONTENT_LENGTH, body.len());
                head.body(pieces(body, request.pacing, self.timeout, progress.clone()))
            }
        };
        whole
            .send()
            .await
            .map_err(|cause| match cause.is_connect() {
                true => SendError::NoConnection(cause.without_url().into()),
                false => broken(cause),
            })
    }

    /// Closes the idle connections.
    pub(crate) fn reset(&self) {
        self.pool.reset();
    }
}

/// The failure of a connection that had been made.
pub(in crate::client) fn broken(cause: reqwest::Error) -> SendError {
    match cause.is_timeout() {
        true => SendError::TimedOut,
        false => SendError::Broken(cause.without_url().into()),
    }
}

/// The standard spelling of an `http` or `https` URL.
pub(crate) fn normalize(url: &str) -> Result<String> {
    pool::parse_url(url).map(String::from)
}

/// `body` as a stream that reports to `progress` how much of it has been taken.
fn pieces(
    mut body: Bytes,
    pacing: Pacing,
    timeout: Duration,
    progress: watch::Sender<usize>,
) -> Body {
    Body::wrap_stream(async_stream::stream! {
        let mut pause = Duration::from_secs(1).min(timeout / 2);
        while !body.is_empty() {
            if pacing == Pacing::WithPauses {
                sleep(pause).await;
                pause = Duration::from_millis(2);
            }
            let piece = body.split_to(LARGE.min(body.len()));
            progress.send_modify(|sum| *sum += piece.len());
            yield Ok::<_, Infallible>(piece);
        }
    })
}
