//! Calls of the Synclane functions, over one socket and as one user.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use convex::{FunctionResult, QuerySubscription, Value};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use synclane_core::{Error, ErrorKind, Page, ProviderInfo, PullRequest, Result, Schema, Token};
use tokio::sync::Semaphore;

use crate::socket::{Args, Socket};

/// The version of the functions' interface that this crate speaks.
const PROTOCOL: u32 = 1;

// A message over 16 MiB breaks the socket, JSON text can double inside one, and Convex
// sends the results of all queries under way as one. So one pull at a time may bring
// a whole page of 4 MiB, and those beside it are kept small.
const REQUEST_BYTES: usize = 7 << 20;
const SMALL_PAGE_BYTES: usize = 128 << 10;
const SMALL_PULLS: usize = 16;

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) url: String,
    /// The server credential.
    pub(crate) key: Option<Token>,
    pub(crate) schema: Option<Schema>,
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
}

pub(crate) struct Session {
    /// What the functions said of themselves and of the caller.
    pub(crate) info: ProviderInfo,
    pub(crate) line: Line,
    large_pull: Semaphore,
    small_pulls: Semaphore,
}

impl Session {
    /// Connects, with `token` if there is one.
    pub(crate) async fn open(config: &Arc<Config>, token: Option<&Token>) -> Result<Self> {
        let line = Line::open(config).await?;
        let (line, info) = match (line.sign_in(token).await, token) {
            (Err(_), Some(token)) if line.socket.is_closed() && line.socket.has_connected() => {
                Self::test_token(config, token).await?
            }
            (info, _) => (line, info?),
        };
        Ok(Self {
            info,
            line,
            large_pull: Semaphore::new(1),
            small_pulls: Semaphore::new(SMALL_PULLS),
        })
    }

    /// Tells a bad token from a bad network: the client shows both as a lost socket.
    /// The token is to blame if a second socket works until it is sent.
    async fn test_token(config: &Arc<Config>, token: &Token) -> Result<(Line, ProviderInfo)> {
        let line = Line::open(config).await?;
        match line.sign_in(None).await {
            Err(error) if error.kind() != ErrorKind::Unauthenticated => return Err(error),
            _ => {}
        }
        match line.sign_in(Some(token)).await {
            Err(_) if line.socket.is_closed() && !line.has_timed_out() => {
                let refused = Error::new(ErrorKind::Unauthenticated, "Convex refused the token");
                Err(line.socket.explain(refused))
            }
            info => Ok((line, info?)),
        }
    }

    pub(crate) async fn pull(&self, request: &PullRequest) -> Result<Page> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Small<'a> {
            #[serde(flatten)]
            request: &'a PullRequest,
            max_bytes: usize,
        }

        let _permit = match self.large_pull.try_acquire() {
            Ok(permit) => Ok(permit),
            Err(_) => {
                let permit = self.small_pulls.acquire().await;
                let max_bytes = SMALL_PAGE_BYTES;
                if let Some(page) = self
                    .line
                    .query("pull", &Small { request, max_bytes })
                    .await?
                {
                    return Ok(page);
                }
                drop(permit);
                self.large_pull.acquire().await
            }
        };
        self.line.query("pull", request).await
    }
}

/// A socket, with the encoding and the time-outs of calls.
pub(crate) struct Line {
    pub(crate) socket: Socket,
    config: Arc<Config>,
    queries: AtomicU32,
    timeouts: AtomicU32,
}

impl Line {
    async fn open(config: &Arc<Config>) -> Result<Self> {
        Ok(Self {
            socket: Socket::open(&config.url).await?,
            config: Arc::clone(config),
            queries: AtomicU32::new(0),
            timeouts: AtomicU32::new(0),
        })
    }

    /// Sends `token`, if there is one, and asks the functions who they and the caller are.
    pub(crate) async fn sign_in(&self, token: Option<&Token>) -> Result<ProviderInfo> {
        #[derive(Deserialize)]
        struct Answer {
            protocol: u32,
            info: ProviderInfo,
        }

        if let Some(token) = token {
            self.socket.authenticate(token).await?;
        }
        let request = serde_json::json!({ "schema": self.config.schema });
        match self.query::<Answer>("info", &request).await {
            Ok(Answer {
                protocol: PROTOCOL,
                info,
            }) => Ok(info),
            Ok(Answer { protocol, .. }) => Err(Error::new(
                ErrorKind::Unsupported,
                format!(
                    "the Convex functions speak protocol {protocol} and this build speaks {PROTOCOL}"
                ),
            )),
            Err(cause) if cause.kind() == ErrorKind::Backend => {
                let message =
                    "the Synclane functions do not answer; is convex/synclane.ts deployed?";
                Err(Error::new(ErrorKind::Protocol, message).with_source(cause))
            }
            Err(error) => Err(error),
        }
    }

    pub(crate) async fn query<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        Ok(self.watch(function, request).await?.0)
    }

    /// The value of a query now, and its later ones.
    pub(crate) async fn watch<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<(T, QuerySubscription)> {
        let mut args = self.args(request)?;
        // The client would answer from an equal query, which may have run before a commit.
        let call = self.queries.fetch_add(1, Ordering::Relaxed);
        args.insert("call".into(), Value::Float64(call.into()));
        let first = async {
            let mut values = self.socket.subscribe(&path(function), args).await?;
            let value = values.next().await.ok_or_else(|| self.socket.lost())?;
            Ok((decode(function, value)?, values))
        };
        self.in_time(function, first).await
    }

    pub(crate) async fn mutation<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        let (path, args) = (path(function), self.args(request)?);
        let result = self
            .in_time(function, self.socket.mutation(&path, args))
            .await?;
        decode(function, result)
    }

    /// Whether the socket was closed from this side, for want of an answer.
    pub(crate) fn has_timed_out(&self) -> bool {
        self.timeouts.load(Ordering::Acquire) > 0
    }

    async fn in_time<T>(&self, function: &str, call: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.config.timeout;
        tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
            // Nothing else takes back a call, and later ones would queue up behind it.
            self.timeouts.fetch_add(1, Ordering::Release);
            self.socket.close();
            let message = format!("Convex did not answer `{function}` within {limit:?}");
            Err(Error::new(ErrorKind::Unavailable, message))
        })
    }

    fn args(&self, request: &impl Serialize) -> Result<Args> {
        let text = serde_json::to_string(request).map_err(|cause| {
            Error::new(ErrorKind::Invalid, "the request has no JSON form").with_source(cause)
        })?;
        if text.len() > REQUEST_BYTES {
            let message = format!(
                "the request has {} bytes; the limit is {REQUEST_BYTES}",
                text.len()
            );
            return Err(Error::new(ErrorKind::Oversized, message));
        }
        let mut args = Args::from([("request".into(), Value::String(text))]);
        if let Some(key) = &self.config.key {
            args.insert("key".into(), Value::String(key.secret().into()));
        }
        Ok(args)
    }
}

fn path(function: &str) -> String {
    format!("synclane:{function}")
}

/// Reads what a function returned or threw.
pub(crate) fn decode<T: DeserializeOwned>(function: &str, result: FunctionResult) -> Result<T> {
    #[derive(Deserialize)]
    struct Refusal {
        kind: ErrorKind,
        message: String,
    }

    let failed = |cause: String| {
        Error::new(ErrorKind::Backend, format!("`{function}` failed in Convex")).with_source(cause)
    };
    let foreign = || {
        Error::new(
            ErrorKind::Protocol,
            format!("the answer of `{function}` is not that of Synclane's functions"),
        )
    };
    match result {
        FunctionResult::Value(Value::String(text)) => {
            serde_json::from_str(&text).map_err(|cause| foreign().with_source(cause))
        }
        FunctionResult::Value(_) => Err(foreign()),
        FunctionResult::ErrorMessage(message) => Err(failed(message)),
        // A production deployment hides the message, so only the data can be relied on.
        FunctionResult::ConvexError(error) => {
            Err(match serde_json::from_value(error.data.into()) {
                Ok(Refusal { kind, message }) => Error::new(kind, message),
                Err(_) => failed(error.message),
            })
        }
    }
}
