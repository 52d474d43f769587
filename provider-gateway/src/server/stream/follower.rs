//! Gets the pages of one stream, from the shared feed or from the provider.
//!
//! A follower takes a frame of the feed only if the frame starts at the follower's own
//! cursor *and* checkpoint. Otherwise it reads from the provider, which checks the
//! checkpoint. So a stream cannot miss that the backend was restored.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use synclane_core::{Error, ErrorKind, PullRequest, Result, Version};
use tokio::sync::watch;
use tokio::time::timeout;

use super::event;
use super::feed::{self, Feed, Feeds, Frame, Window};
use crate::server::failure::{Failure, from_backend};

/// How long to wait for a feed that is at another position before reading from the provider.
const FEED_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Follower {
    feeds: Arc<Feeds>,
    request: PullRequest,
    link: Option<Link>,
    last_read: Read,
}

/// A follower's connection to the feed.
struct Link {
    _feed: Arc<Feed>,
    window: watch::Receiver<Window>,
    /// How many frames the feed had published when this follower last read from the
    /// provider. They are not used, because the feed may not have noticed a restore yet.
    outdated: u64,
}

/// What the follower's last read from the provider found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Read {
    /// There is more, or may be by now.
    More,
    /// It read some changes, up to the head.
    Head,
    /// There was nothing new.
    Nothing,
}

/// What a follower does next.
enum Step {
    Take(Arc<Frame>),
    /// Wait until the feed has passed this version.
    Await(Version),
    /// The same with a time-out, because the feed is not at the expected position.
    AwaitBriefly(Version),
    Read,
    Leave(Error),
}

impl Follower {
    /// A follower and its first event.
    pub(super) async fn start(feeds: Arc<Feeds>, request: PullRequest) -> Result<(Self, Bytes)> {
        let mut follower = Self {
            feeds,
            request,
            link: None,
            last_read: Read::More,
        };
        let page = follower.read().await?;
        let first = event::changes(page, &follower.feeds.metrics).await?;
        Ok((follower, first))
    }

    /// The events after the first. It does nothing while it is not polled.
    pub(super) fn events(mut self) -> impl Stream<Item = Result<Bytes, Failure>> {
        async_stream::try_stream! {
            loop {
                if let Some(event) = self.advance().await? {
                    yield event;
                }
            }
        }
    }

    async fn advance(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.link.is_none() && self.last_read != Read::More {
            let feed = self.feeds.join(&self.request);
            let window = feed.window.clone();
            let outdated = window.borrow().published;
            self.link = Some(Link {
                _feed: feed,
                window,
                outdated,
            });
            self.last_read = Read::Head;
        }
        let Some(link) = &mut self.link else {
            return Ok(Box::pin(self.catch_up()).await?);
        };
        match link.step(&self.request, self.last_read) {
            Step::Take(frame) => {
                if let Some(event) = frame.event(&self.request, &self.feeds.metrics).await? {
                    self.request.advance(&frame.page);
                    self.last_read = Read::More;
                    return Ok(Some(event));
                }
            }
            Step::Await(version) => {
                link.passed(version).await;
                self.last_read = Read::More;
                return Ok(None);
            }
            Step::AwaitBriefly(version) => {
                if timeout(FEED_TIMEOUT, link.passed(version)).await.is_ok() {
                    self.last_read = Read::More;
                    return Ok(None);
                }
            }
            Step::Read => {}
            // The feed was on the old history, but this stream may be on the new one already.
            Step::Leave(error) if error.kind() == ErrorKind::HistoryDiverged => self.link = None,
            Step::Leave(error) => return Err(Failure::without_logging(&error)),
        }
        Ok(Box::pin(self.catch_up()).await?)
    }

    async fn catch_up(&mut self) -> Result<Option<Bytes>> {
        let page = self.read().await?;
        match self.last_read {
            Read::Nothing => Ok(None),
            _ => event::changes(page, &self.feeds.metrics).await.map(Some),
        }
    }

    async fn read(&mut self) -> Result<synclane_core::Page> {
        let mut asked = self.request.clone();
        if let Some(link) = &mut self.link {
            let window = link.window.borrow();
            link.outdated = window.published;
            // While writes keep coming, the head is seldom where a frame starts.
            // Versions have no gaps, so an unfiltered read can be made to end at the tip.
            let gap = window.tip.cursor.get().saturating_sub(asked.cursor.get());
            if let Ok(gap @ 1..) = usize::try_from(gap)
                && gap <= asked.limit
            {
                asked = feed::unfiltered(&asked).with_limit(gap);
            }
        }
        self.feeds.metrics.own_reads.inc();
        let mut page = (self.feeds.provider.pull(asked).await).map_err(from_backend)?;
        page.changes.retain(|change| self.request.selects(change));
        self.last_read = match (page.next_cursor > self.request.cursor, page.has_more) {
            (true, true) => Read::More,
            (true, false) => Read::Head,
            (false, false) => Read::Nothing,
            (false, true) => {
                let message = "a page has more but its cursor did not move";
                return Err(Error::new(ErrorKind::Backend, message));
            }
        };
        self.request.advance(&page);
        Ok(page)
    }
}

impl Link {
    fn step(&self, reader: &PullRequest, last_read: Read) -> Step {
        let has_ended = self.window.has_changed().is_err();
        let window = self.window.borrow();
        let tip = window.tip.cursor;
        if let Some(error) = &window.failure {
            Step::Leave(error.clone())
        } else if has_ended {
            Step::Leave(feed::ended())
        } else if let Some(frame) = window.frame_for(reader, self.outdated) {
            Step::Take(frame)
        } else if window.tip.matches(reader) {
            Step::Await(tip)
        } else if reader.cursor > tip {
            Step::AwaitBriefly(reader.cursor.previous())
        } else if last_read != Read::Nothing {
            Step::Read
        } else if reader.cursor == tip {
            Step::Await(tip)
        } else if window.published > self.outdated {
            Step::Read
        } else {
            Step::AwaitBriefly(tip)
        }
    }

    /// Waits until the feed is past `version`, or over.
    async fn passed(&mut self, version: Version) {
        let is_over = |window: &Window| window.tip.cursor > version || window.failure.is_some();
        let _ = self.window.wait_for(is_over).await;
    }
}
