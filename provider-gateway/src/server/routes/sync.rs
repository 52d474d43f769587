//! The handlers of the routes under `/api/sync`.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{RawQuery, Request, State};
use axum::http::header::ACCEPT_ENCODING;
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use serde::de::DeserializeOwned;
use synclane_core::{
    Authority, Change, CursorReport, Error, ErrorCode, ErrorKind, Limits, Mode, OpResult,
    PullRequest, Result,
};

use crate::codec;
use crate::server::access::{Action, Caller};
use crate::server::auth::OperationCheck;
use crate::server::batch::{Batch, Entry};
use crate::server::failure::{Failure, INTERNAL, from_backend};
use crate::server::state::Shared;
use crate::server::{body, stream};
use crate::wire::{ExpectedUser, GcRequest};

type Gateway = State<Arc<Shared>>;
type Answer = Result<Response, Failure>;

pub(super) async fn push(State(shared): Gateway, caller: Caller, request: Request) -> Answer {
    let permit = shared.concurrency.acquire(caller.user()).await;
    let (headers, body) = headers_and_body(request);
    let limits = shared.check_provider().await?;
    let timeout = shared.settings.client_timeout;
    let json = body::read(&headers, body, body::push_bytes(&limits), timeout).await?;
    let mut batch = codec::offload(json.len(), move || Batch::parse(&json, &limits)).await?;

    batch.user = caller.acting_as(batch.user.as_ref())?;
    let authority = (shared.access.permit(&caller, &batch.scope, Action::Write)).await?;
    if let Some(check) = &shared.access.check {
        check_operations(&mut batch, &caller, check.as_ref(), &limits).await?;
    }
    let (request, own_results) = batch.split(authority);
    let mut response = shared.provider.push(request).await.map_err(from_backend)?;
    response.results = own_results.merge(response.results)?;
    response.results.iter_mut().for_each(hide_internal_error);

    shared.metrics.count_operations(&response.results);
    let size = |result: &OpResult| 128 + result.current.as_ref().map_or(0, Change::size);
    let size = response.results.iter().map(size).sum();
    body::reply(&headers, response, size, permit).await
}

/// Runs the application's check on each operation, and marks those that it refuses.
async fn check_operations(
    batch: &mut Batch,
    caller: &Caller,
    check: &dyn OperationCheck,
    limits: &Limits,
) -> Result<()> {
    for entry in &mut batch.entries {
        let Entry::Valid(op) = entry else { continue };
        // The check gets only well-formed operations, with the scope's project filled in.
        op.project = op.project.take().or_else(|| batch.scope.project.clone());
        let outcome = match limits.check_operation(op) {
            Ok(()) => check.check(caller.0.as_ref(), &batch.scope, op).await,
            malformed => malformed,
        };
        match outcome {
            Ok(()) => {}
            Err(error) if error.is_retryable() => return Err(error),
            Err(error) => *entry = Entry::refused(op.stamp.op_id.clone(), op.group.take(), &error),
        }
    }
    Ok(())
}

/// Moves the reason for an internal failure from a result to the log.
fn hide_internal_error(result: &mut OpResult) {
    if result.code == Some(ErrorCode::ServerError) {
        let cause = result.error.replace(INTERNAL.into());
        tracing::error!(op = ?result.op_id, ?cause, "an operation failed in the backend");
    }
}

pub(super) async fn pull(State(shared): Gateway, caller: Caller, request: Request) -> Answer {
    let permit = shared.concurrency.acquire(caller.user()).await;
    let (headers, mut request) = read_pull(&shared, request).await?;
    shared.access.permit_pull(&caller, &mut request).await?;
    shared.check_provider().await?;
    let role = match request.authority {
        Authority::Member(role) => Some(role),
        _ => None,
    };
    let mut page = shared.provider.pull(request).await.map_err(from_backend)?;
    page.role = role;
    let backfilled = (page.realms.as_ref()).map_or(0, |realms| realms.records.len());
    (shared.metrics.changes_pulled).inc_by((page.changes.len() + backfilled) as u64);
    let size = body::page_size(&page);
    body::reply(&headers, page, size, permit).await
}

pub(super) async fn get_stream(
    State(shared): Gateway,
    caller: Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Answer {
    let (request, from_now) = stream::parse_query(query.as_deref().unwrap_or_default(), &headers)?;
    open_stream(&shared, caller, request, from_now).await
}

/// Takes the body of a pull, because subscriptions do not fit in a URL.
pub(super) async fn post_stream(
    State(shared): Gateway,
    caller: Caller,
    request: Request,
) -> Answer {
    let _permit = shared.concurrency.acquire(caller.user()).await;
    let (_, request) = read_pull(&shared, request).await?;
    open_stream(&shared, caller, request, false).await
}

async fn open_stream(
    shared: &Shared,
    caller: Caller,
    mut request: PullRequest,
    from_now: bool,
) -> Answer {
    shared.access.permit_pull(&caller, &mut request).await?;
    shared.check_provider().await?;
    if shared.closed.is_cancelled() {
        return Err(Failure::closing());
    }
    shared
        .streams
        .open(caller, request, from_now, &shared.closed)
        .await
}

pub(super) async fn update_cursor(
    State(shared): Gateway,
    caller: Caller,
    request: Request,
) -> Answer {
    let (headers, mut report): (_, CursorReport) = read_json(&shared, request).await?;
    report.user = caller.acting_as(report.user.as_ref())?;
    Limits::check_report(&report)?;
    (shared.access.permit(&caller, &report.scope, Action::Read)).await?;
    (shared.provider.report_cursor(report).await).map_err(from_backend)?;
    body::reply(&headers, serde_json::json!({ "ok": true }), 0, None).await
}

/// Serves both gc routes: one horizon governs changes and tombstones alike.
pub(super) async fn gc(State(shared): Gateway, caller: Caller, request: Request) -> Answer {
    let (headers, request): (_, GcRequest) = read_json(&shared, request).await?;
    (shared
        .access
        .permit(&caller, &request.scope, Action::Compact))
    .await?;
    let compaction = (shared.provider.compaction())
        .ok_or_else(|| Error::new(ErrorKind::Unsupported, "this backend does not compact"))?;

    let own = shared.settings.retention;
    let at_least = |own: Duration, seconds| own.max(Duration::from_secs(seconds));
    let policy = own
        .with_retention(at_least(own.retention, request.retention_seconds))
        .with_device_expiry(at_least(own.device_expiry, request.device_expiry_seconds))
        .with_receipt_retention(at_least(
            own.receipt_retention,
            request.receipt_retention_seconds,
        ));
    let done = compaction.compact(&request.scope.workspace, &policy).await;
    let done = done.map_err(from_backend)?;
    shared.metrics.count_compaction(&done);
    body::reply(&headers, done, 0, None).await
}

pub(super) async fn info(State(shared): Gateway, caller: Caller, headers: HeaderMap) -> Answer {
    let mut info = shared.provider.info().await.map_err(from_backend)?;
    info.mode = Mode::Gateway;
    info.user = caller.user().cloned();
    let mut response = body::reply(&headers, info, 0, None).await?;
    // RFC 7694: how a server says that requests may be compressed.
    let gzip = HeaderValue::from_static("gzip");
    response.headers_mut().insert(ACCEPT_ENCODING, gzip);
    Ok(response)
}

fn headers_and_body(request: Request) -> (HeaderMap, Body) {
    let (head, body) = request.into_parts();
    (head.headers, body)
}

/// Reads the body of a pull. Its `user` is whom the device expects to be, and not yet checked.
async fn read_pull(shared: &Shared, request: Request) -> Result<(HeaderMap, PullRequest), Failure> {
    let (headers, body) = headers_and_body(request);
    let timeout = shared.settings.client_timeout;
    let json = body::read(&headers, body, body::PULL_BYTES, timeout).await?;
    let mut pull: PullRequest = body::parse(&json)?;
    pull.user = body::parse::<ExpectedUser>(&json)?.user;
    Ok((headers, pull))
}

/// Reads and parses the body of any request but a push or a pull.
async fn read_json<T: DeserializeOwned>(
    shared: &Shared,
    request: Request,
) -> Result<(HeaderMap, T), Failure> {
    let (headers, body) = headers_and_body(request);
    let timeout = shared.settings.client_timeout;
    let json = body::read(&headers, body, body::SMALL_BYTES, timeout).await?;
    Ok((headers, body::parse(&json)?))
}
