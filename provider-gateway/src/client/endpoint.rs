//! One server of the protocol: what it can do, and the requests that depend on that.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::header::{ACCEPT, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue};
use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde::Serialize;
use synclane_core::{
    Error, ErrorKind, Limits, Operation, Page, ProviderInfo, PullRequest, PushRequest,
    PushResponse, Result, UserId, WorkspaceId,
};

use super::link::Response;
use super::push_guard::PushGuard;
use super::transport::{Outgoing, Transport};
use super::{answer, base, refusal, relay};
use crate::{codec, wire};

/// How much of an error's body is read.
const ERROR_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Endpoint {
    pub(super) transport: Transport,
    pub(super) push_guard: PushGuard,
    server: Mutex<Option<Server>>,
    /// The bytes in the bodies of pushes, pulls and their answers.
    transferred: Arc<AtomicU64>,
}

/// What the last answer to `info` said about the server.
#[derive(Clone, Copy, Debug)]
pub(super) struct Server {
    /// It has only the base protocol.
    pub(super) is_base: bool,
    /// Its pages are a gateway's, but it has answered 404 to `info` a second time.
    is_rechecked: bool,
    has_access_rules: bool,
    limits: Limits,
    takes_gzip: bool,
}

impl Endpoint {
    pub(super) fn new(transport: Transport) -> Self {
        Self {
            transport,
            push_guard: PushGuard::default(),
            server: Mutex::default(),
            transferred: Arc::default(),
        }
    }

    pub(super) fn bytes_transferred(&self) -> u64 {
        self.transferred.load(Relaxed)
    }

    pub(super) async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let server = self.server().await?;
        let authority = request.authority;
        relay::check_push(authority, server.has_access_rules)?;
        self.check_history(&request.scope.workspace).await?;
        let ops = request.ops.iter();
        let sent: Vec<_> = ops.clone().map(|op| op.stamp.op_id.clone()).collect();
        let size = ops.map(Operation::size).sum();
        let user = request.user.clone();
        let within_limits = server.limits.check_batch(&request);
        let body = if server.is_base {
            // A base-protocol server would not say that the batch is too large.
            within_limits?;
            self.post(wire::PUSH, base::push(request), size, user)
                .await?
        } else {
            let answer = self.post(wire::PUSH, request, size, user).await;
            answer.map_err(|error| match error.kind() {
                // Whoever sent the 413, a batch past the server's own limits can never pass.
                ErrorKind::Oversized if error.is_retryable() => {
                    within_limits.err().unwrap_or(error)
                }
                _ => error,
            })?
        };
        let response = codec::offload(body.len(), move || {
            let mut response = answer::parse(&body, "the results of a push")?;
            if server.is_base {
                base::sort_results(&sent, &mut response);
            }
            answer::check_results(&sent, &response)?;
            Ok(response)
        })
        .await?;
        if !server.is_base && relay::shows_record(authority, &response) {
            // The server may have got access rules since it was last asked.
            relay::check_push(authority, self.fetch_info().await?.0.has_access_rules)?;
        }
        Ok(response)
    }

    pub(super) async fn pull(&self, mut request: PullRequest) -> Result<Page> {
        let server = self.server().await?;
        request.limit = request.limit.min(server.limits.page_changes).max(1);
        let asked = match server.is_base {
            // A gateway whose `info` is blocked can still check the history, and may get realms.
            true if server.is_rechecked => {
                let mut asked = base::pull(&request).with_checkpoint(request.checkpoint.clone());
                asked.realms.clone_from(&request.realms);
                asked
            }
            true => base::pull(&request),
            false => request.clone(),
        };
        let body = self.post(wire::PULL, relay::body(asked), 0, None).await?;
        let again = request.clone();
        let page = codec::offload(body.len(), move || {
            let page = match server.is_base {
                true => base::page(&request, &body)?,
                false => answer::parse(&body, "a page")?,
            };
            answer::check_page(request.cursor, &page)?;
            relay::check_page(&request, &page)?;
            Ok(page)
        })
        .await?;
        if server.is_base && !server.is_rechecked && page.head.is_some() {
            self.recheck().await?;
            if again.checkpoint.is_some() {
                return Box::pin(self.pull(again)).await;
            }
        }
        Ok(page)
    }

    /// What the server can do. The first call asks it.
    pub(super) async fn server(&self) -> Result<Server> {
        let known = *self.server.lock();
        match known {
            Some(server) => Ok(server),
            None => Ok(self.fetch_info().await?.0),
        }
    }

    pub(super) async fn fetch_info(&self) -> Result<(Server, ProviderInfo)> {
        let request = self.transport.request(Method::GET, wire::INFO)?;
        let (response, token) = self.transport.send(&request).await?;
        let is_base = response.status() == StatusCode::NOT_FOUND;
        let takes_gzip = !is_base && codec::takes_gzip(response.headers());
        let info = if is_base {
            let refusal = self.refusal(response).await;
            // A 404 also comes from a gateway that is asked at the wrong path, and from a
            // proxy whose gateway is down. Neither may make a device stop using patches
            // and groups.
            let was_full = self.server.lock().is_some_and(|server| !server.is_base);
            if was_full || refusal.kind() == ErrorKind::NotFound {
                return Err(at_wrong_path(refusal, &request));
            }
            let mut info = base::info();
            info.user = token.and_then(|token| token.user().cloned());
            info
        } else {
            answer::parse(
                &self.body(response, &request.counter).await?,
                "a gateway's info",
            )?
        };
        let server = Server {
            is_base,
            is_rechecked: false,
            has_access_rules: info.has_access_rules,
            limits: info.limits,
            takes_gzip: takes_gzip && self.transport.link.compresses,
        };
        *self.server.lock() = Some(server);
        Ok((server, info))
    }

    /// Asks again when a server that answered 404 to `info` sends a gateway's pages.
    /// If the 404 was a proxy's, during a deployment, the caller must start over
    /// before it pushes anything without patches and groups.
    async fn recheck(&self) -> Result<()> {
        if !self.fetch_info().await?.0.is_base {
            let message = "the server has come back with other capabilities";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        if let Some(server) = &mut *self.server.lock() {
            server.is_rechecked = true;
        }
        Ok(())
    }

    /// Posts `value`, of about `size` bytes, on behalf of `user`.
    pub(super) async fn post<T: Serialize + Send + 'static>(
        &self,
        route: &str,
        value: T,
        size: usize,
        user: Option<UserId>,
    ) -> Result<Vec<u8>> {
        let server = self.server().await?;
        let mut request = self.json_request(route, value, size).await?;
        // A gateway checks the user itself. For a base-protocol server, the client must.
        request.only_as = user.filter(|_| server.is_base);
        if matches!(route, wire::PUSH | wire::PULL) {
            request.counter = Arc::clone(&self.transferred);
        }
        let (response, _) = self.transport.send(&request).await?;
        if response.status() == StatusCode::NOT_FOUND && matches!(route, wire::PUSH | wire::PULL) {
            // A gateway's own 404 here is its provider's, since it has answered `info`.
            return Err(match self.refusal(response).await {
                foreign if foreign.kind() == ErrorKind::Protocol => {
                    at_wrong_path(foreign, &request)
                }
                own => own,
            });
        }
        self.body(response, &request.counter).await
    }

    /// A request that posts `value`, of about `size` bytes.
    pub(super) async fn json_request<T: Serialize + Send + 'static>(
        &self,
        route: &str,
        value: T,
        size: usize,
    ) -> Result<Outgoing> {
        let body = codec::encode(value, size, self.server().await?.takes_gzip).await?;
        let mut request = self.transport.request(Method::POST, route)?;
        let headers = &mut request.headers;
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(wire::JSON));
        // Without this, some web frameworks write their errors as HTML pages.
        headers
            .entry(ACCEPT)
            .or_insert(HeaderValue::from_static(wire::JSON));
        if body.gzipped {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        request.body = Some(body.bytes);
        Ok(request)
    }

    /// Fails if the server does not have the history of a subscription that has lost its
    /// stream. See [`PushGuard`].
    async fn check_history(&self, workspace: &WorkspaceId) -> Result<()> {
        for check in self.push_guard.checks(workspace) {
            // Nothing has been pushed yet, so the error must not blame the writes.
            self.pull(check).await.map_err(|cause| match cause.kind() {
                ErrorKind::HistoryDiverged => {
                    let message = "nothing was pushed, because the server's history has changed";
                    Error::new(ErrorKind::Unavailable, message).with_source(cause)
                }
                ErrorKind::Invalid | ErrorKind::Oversized | ErrorKind::Backend => {
                    let message = "cannot check the server's history before a push";
                    Error::new(ErrorKind::Unavailable, message).with_source(cause)
                }
                _ => cause,
            })?;
        }
        Ok(())
    }

    /// The body of a successful answer, or the error of any other.
    async fn body(&self, response: Response, counter: &AtomicU64) -> Result<Vec<u8>> {
        if !response.status().is_success() {
            return Err(self.refusal(response).await);
        }
        let body = self
            .transport
            .read(response, answer::MAX_BYTES, counter)
            .await?;
        match body.len() > answer::MAX_BYTES {
            true => Err(answer::protocol("the answer does not end")),
            false => Ok(body),
        }
    }

    pub(super) async fn refusal(&self, mut response: Response) -> Error {
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        // An answer whose body is lost counts as a proxy's, so it is retried.
        let body = self
            .transport
            .read(response, ERROR_BYTES, &AtomicU64::default())
            .await;
        let is_base = self.server.lock().is_some_and(|server| server.is_base);
        let error = refusal::from_answer(status, &headers, &body.unwrap_or_default(), is_base);
        if error.kind() == ErrorKind::WrongUser {
            self.transport.forget_token().await;
        }
        error
    }
}

/// Explains a 404 from a route that every sync server has.
fn at_wrong_path(refusal: Error, request: &Outgoing) -> Error {
    refusal.context(format_args!(
        "no gateway at {}; the server's URL must be the part before `/api/sync`, so check its path",
        request.url
    ))
}
