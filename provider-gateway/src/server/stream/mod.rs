//! Streams of pages, as server-sent events.
//!
//! All streams of a workspace share one [`feed`], which is one subscription to the
//! provider whose pages are encoded once. Each stream has a [`follower`], which takes
//! pages from the feed, and reads from the provider when it is new or has fallen behind.
//! A [`frame`] decides what each stream may have of a page that was read for all.
//! No stream has a queue. [`membership`] ends the streams of users who were removed.

mod event;
mod feed;
mod follower;
mod frame;
mod membership;
mod query;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::HeaderName;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use synclane_core::{
    Error, ErrorKind, PullRequest, Result, SyncProvider, SystemClock, Timestamp, UserId, Version,
    WallClock,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::sync::CancellationToken;

use self::feed::Feeds;
use self::follower::Follower;
use self::membership::{MemberWatch, MembershipChecks};
pub(super) use self::query::{parameters, parse_query};
use super::access::{Caller, RoleSource};
use super::failure::{Failure, from_backend};
use super::metrics::Metrics;
use super::settings::Settings;
use super::weak_map::WeakMap;
use crate::wire;

/// The open streams of one gateway.
pub(super) struct Streams {
    feeds: Arc<Feeds>,
    membership: MembershipChecks,
    /// Each open stream holds one permit of its user's semaphore.
    permits: WeakMap<Option<UserId>, Semaphore>,
    settings: Settings,
}

impl Streams {
    pub(super) fn new(
        provider: Arc<dyn SyncProvider>,
        metrics: Arc<Metrics>,
        roles: RoleSource,
        settings: Settings,
    ) -> Self {
        Self {
            feeds: Arc::new(Feeds::new(provider, metrics)),
            membership: MembershipChecks::new(roles, settings.membership_interval),
            permits: WeakMap::default(),
            settings,
        }
    }

    fn acquire_permit(&self, user: Option<&UserId>) -> Result<OwnedSemaphorePermit> {
        let limit = self.settings.streams_per_user;
        let new = || Semaphore::new(limit.min(Semaphore::MAX_PERMITS));
        let semaphore = self.permits.share(user.cloned(), |_| true, new);
        semaphore.try_acquire_owned().map_err(|_| {
            let message = format!("too many open streams; the limit is {limit} for each user");
            Error::new(ErrorKind::RateLimited, message).with_retry_after(Duration::from_secs(5))
        })
    }

    /// The workspace's latest version, as a pull by the same caller shows it.
    async fn head(&self, reader: &PullRequest) -> Result<Version> {
        let provider = &self.feeds.provider;
        match provider.pull(reader.clone().with_limit(1)).await?.head {
            Some(head) => Ok(head),
            // A provider that has realms always states the head.
            None => provider.head(&reader.scope).await,
        }
    }

    /// Answers with a stream, for a caller who may read the workspace. With `from_now`, the
    /// stream starts at the head. It ends at the latest when `closed` is cancelled.
    pub(super) async fn open(
        &self,
        caller: Caller,
        mut request: PullRequest,
        from_now: bool,
        closed: &CancellationToken,
    ) -> Result<Response, Failure> {
        let permit = self.acquire_permit(caller.user())?;
        if from_now {
            request.cursor = self.head(&request).await.map_err(from_backend)?;
        }
        let workspace = request.scope.workspace.clone();
        // A failure up to and including the first page is an HTTP error, and not an event.
        let (follower, first) = Follower::start(Arc::clone(&self.feeds), request).await?;

        let member = (caller.user()).map(|user| self.membership.watch(&workspace, user));
        let expires_at = caller.0.and_then(|identity| identity.expires_at);
        // Each stream has its own token, or all would contend for one lock on every page.
        let closed = closed.child_token();
        let (metrics, period) = (Arc::clone(&self.feeds.metrics), self.settings.heartbeat);
        let held = (permit, metrics.count_stream());
        let events = async_stream::stream! {
            let _held = held;
            let mut pages = std::pin::pin!(follower.events());
            let mut end = std::pin::pin!(end(closed, member, expires_at));
            let mut heartbeat = tokio::time::interval_at(Instant::now() + period, period);
            heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);

            metrics.events.inc();
            yield first;
            let failure = loop {
                let event = tokio::select! {
                    // The end is checked first, so that no page is sent after it.
                    biased;
                    failure = &mut end => break failure,
                    Some(page) = pages.next() => match page {
                        Ok(event) => {
                            metrics.events.inc();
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
}

/// Waits until a stream must end, and says why.
async fn end(
    closed: CancellationToken,
    member: Option<MemberWatch>,
    expires_at: Option<Timestamp>,
) -> Failure {
    let expiry = async {
        let expires_at = expires_at?;
        // The clock is read again every 15 seconds, because it can be set, and because timers
        // stop while a machine sleeps.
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
    let removal = async { Some(Failure::without_logging(&member?.removed().await)) };
    tokio::select! {
        Some(failure) = expiry => failure,
        Some(failure) = removal => failure,
        () = closed.cancelled() => Failure::closing(),
    }
}
