//! Calls the deployed functions over one socket. This module encodes the requests,
//! decodes the answers and applies the time-out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use convex::{FunctionResult, QuerySubscription, Value};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use synclane_core::{Capability, Error, ErrorKind, ProviderInfo, Result, Schema, Token, Version};

use crate::socket::{Args, Socket};

/// The version of the functions' interface that this crate speaks.
const PROTOCOL: u32 = 1;

/// A message over 16 MiB breaks the socket, and JSON text can double in size when it is
/// escaped as a string inside a message.
const MAX_REQUEST_BYTES: usize = 7 << 20;

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) url: String,
    /// The server credential.
    pub(crate) key: Option<Token>,
    pub(crate) schema: Option<Schema>,
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
    /// Whether the schema's access rules have been compared with the stored ones. That happens
    /// once, so a server that reconnects does not undo a deliberate change.
    pub(crate) has_started: AtomicBool,
}

impl Config {
    /// The schema, if this is a server that expects the data to have access rules.
    pub(crate) fn server_rules(&self) -> Option<&Schema> {
        (self.schema.as_ref()).filter(|schema| self.key.is_some() && schema.has_access_rules())
    }

    /// Refuses functions that would ignore a part of the schema. `checked_tables` are those for
    /// which they have a `checkWrite` hook.
    fn check_enforced(&self, info: &ProviderInfo, checked_tables: &[String]) -> Result<()> {
        let Some(schema) = &self.schema else {
            return Ok(());
        };
        let unchecked = schema.tables().find(|(name, table)| {
            table.has_write_check() && !checked_tables.iter().any(|checked| checked == name)
        });
        let message = match unchecked {
            _ if schema.has_access_rules() && !info.has(Capability::Realms) => {
                "the schema has access rules, which the deployed Convex functions would ignore; \
                 upgrade and deploy them"
                    .into()
            }
            Some((name, _)) => format!(
                "the write check of {name} cannot run inside Convex; \
                 give the table a `checkWrite` hook in convex/synclane.ts"
            ),
            None => return Ok(()),
        };
        Err(Error::new(ErrorKind::Unsupported, message))
    }
}

/// A client for the deployed functions, on one socket.
pub(crate) struct Functions {
    pub(crate) socket: Socket,
    pub(crate) config: Arc<Config>,
    queries: AtomicU32,
    timeouts: AtomicU32,
}

impl Functions {
    pub(crate) async fn open(config: &Arc<Config>) -> Result<Self> {
        Ok(Self {
            socket: Socket::open(&config.url).await?,
            config: Arc::clone(config),
            queries: AtomicU32::new(0),
            timeouts: AtomicU32::new(0),
        })
    }

    /// Sends `token`, if there is one, and returns the provider's info with the signed-in user.
    pub(crate) async fn sign_in(&self, token: Option<&Token>) -> Result<ProviderInfo> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Answer {
            protocol: u32,
            info: ProviderInfo,
            #[serde(default)]
            checked_tables: Vec<String>,
        }

        if let Some(token) = token {
            self.socket.authenticate(token).await?;
        }
        let request = json!({ "schema": self.config.schema });
        match self.query::<Answer>("info", &request).await {
            Ok(Answer {
                protocol: PROTOCOL,
                info,
                checked_tables,
            }) => (self.config.check_enforced(&info, &checked_tables)).map(|()| info),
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

    /// Stores a server's access rules when it first connects. Fails if its schema may allow
    /// someone more than the stored rules do.
    pub(crate) async fn store_rules_at_start(&self, info: &ProviderInfo) -> Result<()> {
        let config = &self.config;
        let is_needed = config.key.is_some() && config.schema.is_some() && info.has_access_rules;
        if is_needed && !config.has_started.load(Ordering::Acquire) {
            let request = json!({ "schema": config.schema, "atStart": true });
            let stored: Result<()> = self.mutation("setRules", &request).await;
            stored.map_err(explain_missing_export)?;
        }
        config.has_started.store(true, Ordering::Release);
        Ok(())
    }

    /// Calls `catchUp` until the workspace has no unfinished work, and gives its head.
    pub(crate) async fn catch_up(&self, request: &impl Serialize) -> Result<Version> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Step {
            server_version: Version,
            busy: bool,
        }

        loop {
            let step: Step = self.mutation("catchUp", request).await?;
            if !step.busy {
                return Ok(step.server_version);
            }
        }
    }

    pub(crate) async fn query<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        Ok(self.watch(function, request).await?.0)
    }

    /// Subscribes to a query. Returns its current value and a stream of the later ones.
    pub(crate) async fn watch<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<(T, QuerySubscription)> {
        let mut args = self.args(request)?;
        // The client answers a query from its cache if an equal one is subscribed, and that
        // result may be older than the last commit. A counter makes each query different.
        let call = self.queries.fetch_add(1, Ordering::Relaxed);
        args.insert("call".into(), Value::Float64(call.into()));
        let first = async {
            let mut values = self.socket.subscribe(&path(function), args).await?;
            let value = values.next().await.ok_or_else(|| self.socket.lost())?;
            Ok((decode(function, value)?, values))
        };
        self.with_timeout(function, first).await
    }

    pub(crate) async fn mutation<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        let (path, args) = (path(function), self.args(request)?);
        let result = self
            .with_timeout(function, self.socket.mutation(&path, args))
            .await?;
        decode(function, result)
    }

    /// Whether this side closed the socket because a call timed out.
    pub(crate) fn has_timed_out(&self) -> bool {
        self.timeouts.load(Ordering::Acquire) > 0
    }

    async fn with_timeout<T>(
        &self,
        function: &str,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.config.timeout;
        tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
            // Closing the socket is the only way to cancel a call. If it stayed open, later
            // calls would queue up behind this one.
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
        if text.len() > MAX_REQUEST_BYTES {
            let message = format!(
                "the request has {} bytes; the limit is {MAX_REQUEST_BYTES}",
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

/// A `convex/synclane.ts` that the first release wrote lacks the functions for access rules.
pub(crate) fn explain_missing_export(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Backend => {
            let message = "the functions for access rules do not answer; \
                           does convex/synclane.ts export `rules` and `setRules`?";
            Error::new(ErrorKind::Protocol, message).with_source(error)
        }
        _ => error,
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
    let unexpected_answer = || {
        Error::new(
            ErrorKind::Protocol,
            format!("the answer of `{function}` is not that of Synclane's functions"),
        )
    };
    match result {
        FunctionResult::Value(Value::String(text)) => {
            serde_json::from_str(&text).map_err(|cause| unexpected_answer().with_source(cause))
        }
        FunctionResult::Value(_) => Err(unexpected_answer()),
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
