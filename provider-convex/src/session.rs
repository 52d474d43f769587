//! A session is one socket that is signed in as one user, or as a server.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use synclane_core::{
    Authority, Capability, Error, ErrorKind, Page, ProviderInfo, PullRequest, Result, Schema,
    Token, UserId,
};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::functions::{Config, Functions};

// Convex sends the results of all running queries in one message, and a message over
// 16 MiB breaks the socket. So only one pull at a time may fetch a full page of 4 MiB.
// Concurrent pulls first ask for a small page, and wait their turn if it does not fit.
const SMALL_PAGE_BYTES: usize = 128 << 10;
const MAX_SMALL_PULLS: usize = 16;

/// How often a pull finishes a workspace's backlog before it gives up. Another push can start
/// more work between the two.
const MAX_CATCH_UPS: usize = 3;

/// For how long a session believes what it last heard about whether there are access rules.
const RULES_CACHED_FOR: Duration = Duration::from_secs(30);

/// A pull, with the members that a request's own JSON leaves out. The functions trust those
/// only from a server, and refuse a device that names another user than the one signed in.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct PullArgs<'a> {
    #[serde(flatten)]
    request: &'a PullRequest,
    user_id: Option<&'a UserId>,
    authority: Authority,
    wants_audience: bool,
    schema: Option<&'a Schema>,
    max_bytes: Option<usize>,
}

pub(crate) struct Session {
    /// The limits and capabilities of the deployed functions, and the signed-in user.
    pub(crate) info: ProviderInfo,
    pub(crate) functions: Functions,
    /// Whether there are access rules, and when to ask again.
    has_access_rules: Mutex<(bool, Instant)>,
    large_pull: Semaphore,
    small_pulls: Semaphore,
}

impl Session {
    /// Connects, with `token` if there is one.
    pub(crate) async fn open(config: &Arc<Config>, token: Option<&Token>) -> Result<Self> {
        let functions = Functions::open(config).await?;
        let (functions, info) = match (functions.sign_in(token).await, token) {
            (Err(_), Some(token))
                if functions.socket.is_closed() && functions.socket.has_connected() =>
            {
                Self::retry_to_check_token(config, token).await?
            }
            (info, _) => (functions, info?),
        };
        functions.store_rules_at_start(&info).await?;
        Ok(Self {
            has_access_rules: (info.has_access_rules, Instant::now() + RULES_CACHED_FOR).into(),
            info,
            functions,
            large_pull: Semaphore::new(1),
            small_pulls: Semaphore::new(MAX_SMALL_PULLS),
        })
    }

    /// Finds out whether a lost socket was caused by a bad token or by the network, since
    /// the official client reports both in the same way. If a second socket works without
    /// the token and closes once the token is sent, Convex has refused the token.
    async fn retry_to_check_token(
        config: &Arc<Config>,
        token: &Token,
    ) -> Result<(Functions, ProviderInfo)> {
        let functions = Functions::open(config).await?;
        match functions.sign_in(None).await {
            Err(error) if error.kind() != ErrorKind::Unauthenticated => return Err(error),
            _ => {}
        }
        match functions.sign_in(Some(token)).await {
            Err(_) if functions.socket.is_closed() && !functions.has_timed_out() => {
                let refused = Error::new(ErrorKind::Unauthenticated, "Convex refused the token");
                Err(functions.socket.with_logged_cause(refused))
            }
            info => Ok((functions, info?)),
        }
    }

    /// Like the field `info`, except that it notices when access rules are added or removed. A
    /// device holds its writes back while the server lacks the rules of its schema.
    pub(crate) async fn current_info(&self) -> Result<ProviderInfo> {
        let (mut info, (_, expiry)) = (self.info.clone(), *self.has_access_rules.lock());
        if info.has(Capability::Realms) && expiry <= Instant::now() {
            self.ask_for_access_rules().await?;
        }
        info.has_access_rules = self.has_access_rules.lock().0;
        Ok(info)
    }

    pub(crate) async fn ask_for_access_rules(&self) -> Result<()> {
        let info = self.functions.sign_in(None).await?;
        *self.has_access_rules.lock() = (info.has_access_rules, Instant::now() + RULES_CACHED_FOR);
        Ok(())
    }

    /// The functions serve no page while records are yet to reach their realms, after a large
    /// move or a change of the rules. Then this finishes that work, and pulls again.
    pub(crate) async fn pull(&self, request: &PullRequest) -> Result<Page> {
        let args = PullArgs {
            request,
            user_id: request.user.as_ref(),
            authority: request.authority,
            wants_audience: request.wants_audience,
            schema: self.functions.config.server_rules(),
            max_bytes: None,
        };
        for _ in 0..MAX_CATCH_UPS {
            match self.read_page(args).await {
                Err(error)
                    if error.kind() == ErrorKind::Unavailable
                        && !self.functions.socket.is_closed() =>
                {
                    let catch_up = json!({ "scope": request.scope, "schema": args.schema });
                    self.functions.catch_up(&catch_up).await?;
                }
                page => return page,
            }
        }
        self.read_page(args).await
    }

    async fn read_page(&self, args: PullArgs<'_>) -> Result<Page> {
        let _permit = match self.large_pull.try_acquire() {
            Ok(permit) => Ok(permit),
            Err(_) => {
                let permit = self.small_pulls.acquire().await;
                let small = PullArgs {
                    max_bytes: Some(SMALL_PAGE_BYTES),
                    ..args
                };
                if let Some(page) = self.functions.query("pull", &small).await? {
                    return Ok(page);
                }
                drop(permit);
                self.large_pull.acquire().await
            }
        };
        self.functions.query("pull", &args).await
    }
}
