//! Sending one request, with a time-out that counts only time without progress.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::CONTENT_LENGTH;
use reqwest::{Body, RequestBuilder, Response};
use tokio::sync::watch;

/// From this size a body is sent in pieces, and may be cut short by an early answer.
pub(super) const LARGE: usize = 32 << 10;
const PIECE: usize = 16 << 10;
/// The slowest link that is waited for carries this much per time-out.
const SLOWEST_LINK: usize = 256 << 10;
/// About the most that buffers take in before any of it has left the machine.
const BUFFERED: usize = 2 << 20;

/// How a large body is handed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Eager,
    /// Pauses before the body and between its pieces. A server that refuses a
    /// request early and hangs up breaks an eager upload, and its answer is lost
    /// with the connection; the pauses let that answer be read.
    Wary,
}

#[derive(Debug)]
pub(super) enum Fault {
    Silent,
    Broken(reqwest::Error),
}

/// Sends `request` and waits for the head of the answer.
pub(super) async fn send(
    request: RequestBuilder,
    body: Option<Bytes>,
    manner: Manner,
    timeout: Duration,
) -> Result<Response, Fault> {
    let (progress, mut handed_over) = watch::channel(0);
    let request = match body {
        None => request,
        Some(body) if body.len() < LARGE => request.body(body),
        Some(body) => {
            let request = request.header(CONTENT_LENGTH, body.len());
            request.body(pieces(body, manner, timeout, progress.clone()))
        }
    };
    let mut answer = std::pin::pin!(request.send());
    loop {
        let patience = patience(timeout, *handed_over.borrow_and_update());
        tokio::select! {
            answer = &mut answer => return answer.map_err(Fault::Broken),
            _ = handed_over.changed() => {}
            () = tokio::time::sleep(patience) => return Err(Fault::Silent),
        }
    }
}

/// Bytes in the buffers of the system leave unseen, so they earn extra time.
fn patience(timeout: Duration, handed_over: usize) -> Duration {
    let unseen = handed_over.min(BUFFERED).div_ceil(SLOWEST_LINK);
    timeout.saturating_mul(1 + unseen as u32)
}

fn pieces(
    mut body: Bytes,
    manner: Manner,
    timeout: Duration,
    progress: watch::Sender<usize>,
) -> Body {
    Body::wrap_stream(async_stream::stream! {
        let mut pause = Duration::from_secs(1).min(timeout / 2);
        while !body.is_empty() {
            if manner == Manner::Wary {
                tokio::time::sleep(pause).await;
                pause = Duration::from_millis(2);
            }
            let piece = body.split_to(PIECE.min(body.len()));
            progress.send_modify(|sum| *sum += piece.len());
            yield Ok::<_, Infallible>(piece);
        }
    })
}
