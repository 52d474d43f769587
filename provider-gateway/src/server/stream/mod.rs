//! Streams of pages, as server-sent events.
//!
//! All streams of a workspace share one [`feed`]: one subscription to the
//! provider, whose pages are encoded once. Each stream is a [`follower`] of it
//! with no queue of its own, and reads from the provider when it is new or has
//! fallen behind. The [`roster`] ends the streams of those who are members no more.

mod event;
mod feed;
mod follower;
mod query;
mod roster;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderName};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use synclane_core::{
    Error, ErrorKind, Result, SyncProvider, SystemClock, Timestamp, UserId, WallClock,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, MissedTickBehavior};

use self::feed::Feeds;
use self::follower::Follower;
pub(super) use self::query::parameters;
use self::roster::{Rosters, Seat};
use super::access::{Action, Caller};
use super::failure::{Failure, from_backend};
use super::gateway::Shared;
use super::metrics::Metrics;
use super::registry::Registry;
use crate::wire;

pub(super) struct Streams {
    feeds: Arc<Feeds>,
    rosters: Rosters,
    allowances: Registry<Option<UserId>, Semaphore>,
}

impl Streams {
    pub(super) fn new(provider: Arc<dyn SyncProvider>, metrics: Arc<Metrics>) -> Self {
        Self {
            feeds: Arc::new(Feeds::new(provider, metrics)),
            rosters: Rosters::default(),
            allowances: Registry::default(),
        }
    }

    fn admit(&self, user: Option<&UserId>, limit: usize) -> Result<OwnedSemaphorePermit> {
        let allowance = || Semaphore::new(limit.min(Semaphore::MAX_PERMITS));
        let allowance = self.allowances.share(user.cloned(), |_| true, allowance);
        allowance.try_acquire_owned().map_err(|_| {
            let message = format!("too many open streams; the limit is {limit} for each user");
            Error::new(ErrorKind::RateLimited, message).with_retry_after(Duration::from_secs(5))
        })
    }
}

pub(super) async fn open(
    State(shared): State<Arc<Shared>>,
    caller: Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (mut request, from_now) = query::parse(query.as_deref().unwrap_or_default(), &headers)?;
    (shared.access.permit(&caller, &request.scope, Action::Read)).await?;
    if shared.closed.is_cancelled() {
        return Err(Failure::closing());
    }
    let permit = (shared.streams).admit(caller.user(), shared.settings.streams_per_user)?;
    if from_now {
        request.cursor = (shared.provider.head(&request.scope).await).map_err(from_backend)?;
    }
    let workspace = request.scope.workspace.clone();
    // Up to here, and for the first page, a failure is an HTTP error.
    let (follower, first) = Follower::start(Arc::clone(&shared.streams.feeds), request).await?;

    let seat = (caller.user()).map(|user| shared.streams.rosters.seat(&shared, &workspace, user));
    let expires_at = caller.0.and_then(|identity| identity.expires_at);
    let held = (permit, shared.metrics.streams.hold());
    let events = async_stream::stream! {
        let _held = held;
        let mut pages = std::pin::pin!(follower.events());
        let mut end = std::pin::pin!(end(&shared, seat, expires_at));
        let period = shared.settings.heartbeat;
        let mut heartbeat = tokio::time::interval_at(Instant::now() + period, period);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);

        shared.metrics.events.add(1);
        yield first;
        let failure = loop {
            let event = tokio::select! {
                // The end comes first: no page may follow it.
                biased;
                failure = &mut end => break failure,
                Some(page) = pages.next() => match page {
                    Ok(event) => {
                        shared.metrics.events.add(1);
                        event
                    }
                    Err(failure) => break failure,
                },
                _ = heartbeat.tick() => event::HEARTBEAT,
            };
            yield event;
        };
        yield event::error(&failure);
    };

    let head = [
        (CONTENT_TYPE, wire::EVENT_STREAM),
        // These two ask proxies neither to compress nor to buffer.
        (CACHE_CONTROL, "no-cache, no-store, no-transform"),
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((head, Body::from_stream(events.map(Ok::<_, Infallible>))).into_response())
}

/// Waits until a stream may go on no longer, and says why.
async fn end(shared: &Shared, seat: Option<Seat>, expires_at: Option<Timestamp>) -> Failure {
    let expiry = async {
        let expires_at = expires_at?;
        // Timers stand still while a machine sleeps, and the wall clock can be set.
        while let left = expires_at.since(SystemClock.now())
            && !left.is_zero()
        {
            tokio::time::sleep(left.min(Duration::from_secs(15))).await;
        }
        Some(Failure::new(
            ErrorKind::Unauthenticated,
            "the token has expired",
        ))
    };
    let removal = async { Some(Failure::quietly(&seat?.lost().await)) };
    // A token of its own, or all streams would contend for one lock on every page.
    let closed = shared.closed.child_token();
    tokio::select! {
        Some(failure) = expiry => failure,
        Some(failure) = removal => failure,
        () = closed.cancelled() => Failure::closing(),
    }
}
