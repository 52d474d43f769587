//! Exchanges bytes with one server. `native` and `browser` have the same interface.

use bytes::Bytes;
use http::{HeaderMap, Method};
use synclane_core::Error;

#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
mod host;

pub(super) use host::{Link, Response, Settings, broken, normalize};

/// From this size the progress of a body is reported, and an early answer may cut it short.
pub(super) const LARGE: usize = 16 << 10;

/// One attempt at a request.
pub(super) struct Attempt<'a> {
    pub(super) method: Method,
    pub(super) url: &'a str,
    pub(super) headers: HeaderMap,
    pub(super) body: Option<Bytes>,
    #[cfg_attr(
        target_family = "wasm",
        expect(dead_code, reason = "`fetch` takes a body whole")
    )]
    pub(super) pacing: Pacing,
}

/// How a large body is handed to the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pacing {
    FullSpeed,
    /// Pauses before the body and between its pieces. A server that refuses a request
    /// early and closes the connection breaks an upload at full speed, and its answer is
    /// lost. The pauses give the client time to read that answer.
    WithPauses,
}

#[derive(Debug)]
pub(super) enum SendError {
    /// The request could not be set up, and never reached the network.
    NotSent(Error),
    TimedOut,
    NoConnection(Cause),
    Broken(Cause),
}

type Cause = Box<dyn std::error::Error + Send + Sync>;
