//! Subscriptions: a reactive query for the head, and a pull whenever that changes.

use std::sync::Arc;
use std::time::Duration;

use convex::QuerySubscription;
use futures_util::StreamExt;
use serde::Deserialize;
use synclane_core::{
    Checkpoint, Error, ErrorKind, Limits, Page, PageStream, PullRequest, Result, Scope, UserId,
    Version,
};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::link::Link;
use crate::session::{Session, decode};

/// How often an idle subscription looks at its token, which calls Convex only to renew it.
const TOKEN_CHECK: Duration = Duration::from_secs(10);
/// The least time between two sockets of a subscription.
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// Where a workspace's log ends. After a restore, the same version has another checkpoint.
#[derive(Debug, PartialEq, Eq, Deserialize)]
pub(crate) struct Head {
    pub(crate) head: Version,
    checkpoint: Option<Checkpoint>,
}

/// Each page is fetched in a task. A reader who stops polling half way would otherwise
/// keep the turn to connect, or to make a large pull, from every other call.
pub(crate) fn follow(link: Arc<Link>, request: PullRequest) -> PageStream<'static> {
    let step = |pages: PageStream<'static>| async {
        let (page, rest) = AbortOnDropHandle::new(tokio::spawn(pages.into_future()))
            .await
            .ok()?;
        Some((page?, rest))
    };
    futures_util::stream::unfold(pages(link, request), step)
        .fuse()
        .boxed()
}

fn pages(link: Arc<Link>, mut request: PullRequest) -> PageStream<'static> {
    Box::pin(async_stream::try_stream! {
        let link = &*link;
        Limits::check_pull(&request)?;
        // Watching starts before the first pull, so no commit falls between them.
        let mut watch = Watch::open(link, &request.scope).await?;
        let user = watch.session.info.user.clone();
        let mut is_first = true;
        loop {
            let page = pull_as(link, user.as_ref(), &request).await?;
            let (has_moved, has_more) = (page.next_cursor > request.cursor, page.has_more);
            if has_more && !has_moved {
                Err(Error::new(ErrorKind::Protocol, "a page has more but its cursor did not move"))?;
            }
            if has_moved || is_first {
                is_first = false;
                request.advance(&page);
                yield page;
            }
            if !has_more {
                watch.until_news(link, &request).await?;
            }
        }
    })
}

/// A subscription belongs to the user who began it.
async fn pull_as(link: &Link, user: Option<&UserId>, request: &PullRequest) -> Result<Page> {
    link.call(|session| async move {
        same_user(&session, user)?;
        session.pull(request).await
    })
    .await
}

fn same_user(session: &Session, user: Option<&UserId>) -> Result<()> {
    match session.info.user.as_ref() == user {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::WrongUser,
            "another user has signed in",
        )),
    }
}

struct Watch {
    session: Arc<Session>,
    values: QuerySubscription,
    seen: Head,
    opened: Instant,
    token_check: Instant,
}

impl Watch {
    async fn open(link: &Link, scope: &Scope) -> Result<Self> {
        let request = &serde_json::json!({ "scope": scope });
        link.call(|session| async move {
            let (seen, values) = session.line.watch("head", request).await?;
            let opened = Instant::now();
            Ok(Self {
                session,
                values,
                seen,
                opened,
                token_check: opened + TOKEN_CHECK,
            })
        })
        .await
    }

    /// Waits for a head that has not been seen, and is not where `request` stands.
    async fn until_news(&mut self, link: &Link, request: &PullRequest) -> Result<()> {
        let reached = Head {
            head: request.cursor,
            checkpoint: request.checkpoint.clone(),
        };
        loop {
            let is_new = match timeout_at(self.token_check, self.values.next()).await {
                // The client repeats a value whenever anything happens on its socket.
                Ok(Some(value)) => {
                    let before = std::mem::replace(&mut self.seen, decode("head", value)?);
                    before != self.seen
                }
                Ok(None) => {
                    tokio::time::sleep_until(self.opened + RECONNECT_PAUSE).await;
                    let reopened = Self::open(link, &request.scope).await?;
                    same_user(&reopened.session, self.session.info.user.as_ref())?;
                    *self = reopened;
                    true
                }
                Err(_) => false,
            };
            if self.token_check <= Instant::now() {
                // If this takes another session, it closes the one that is being watched.
                link.session().await?;
                self.token_check = Instant::now() + TOKEN_CHECK;
            }
            if is_new && self.seen != reached {
                return Ok(());
            }
        }
    }
}
