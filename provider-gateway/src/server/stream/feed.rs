//! One subscription to a workspace, and a short window of its latest pages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use synclane_core::{Error, ErrorKind, Page, PullRequest, Scope, SyncProvider, WorkspaceId};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::frame::{Frame, Position};
use crate::server::failure::{self, from_backend};
use crate::server::metrics::Metrics;
use crate::server::weak_map::WeakMap;

/// The window holds the latest page, and older ones up to this size in all.
const WINDOW_BYTES: usize = 2 << 20;
/// A workspace that is quiet for this long holds no pages.
const WINDOW_AGE: Duration = Duration::from_secs(10);
pub(super) struct Feeds {
    pub(super) provider: Arc<dyn SyncProvider>,
    pub(super) metrics: Arc<Metrics>,
    /// By workspace and `latest_only`. Other filters are applied afterwards.
    running: WeakMap<(WorkspaceId, bool), Feed>,
}

/// One subscription to the provider. It runs until the last stream drops it.
pub(super) struct Feed {
    pub(super) window: watch::Receiver<Window>,
    _running: DropGuard,
}

/// The latest pages of a feed.
pub(super) struct Window {
    frames: VecDeque<Arc<Frame>>,
    bytes: usize,
    /// Where the feed has read to.
    pub(super) tip: Position,
    /// How many frames there have been.
    pub(super) published: u64,
    pub(super) failure: Option<Error>,
}

impl Feeds {
    pub(super) fn new(provider: Arc<dyn SyncProvider>, metrics: Arc<Metrics>) -> Self {
        Self {
            provider,
            metrics,
            running: WeakMap::default(),
        }
    }

    /// The feed for `reader`. A new one starts where the reader is.
    pub(super) fn join(self: &Arc<Self>, reader: &PullRequest) -> Arc<Feed> {
        let key = (reader.scope.workspace.clone(), reader.latest_only);
        let is_alive = |feed: &Feed| {
            feed.window.has_changed().is_ok() && feed.window.borrow().failure.is_none()
        };
        self.running.share(key, is_alive, || {
            let (publisher, window) = watch::channel(Window {
                frames: VecDeque::new(),
                bytes: 0,
                tip: Position::of(reader),
                published: 0,
                failure: None,
            });
            let stop = CancellationToken::new();
            let work = Arc::clone(self).run(for_all(reader), publisher);
            tokio::spawn(stop.clone().run_until_cancelled_owned(work));
            Feed {
                window,
                _running: stop.drop_guard(),
            }
        })
    }

    async fn run(self: Arc<Self>, request: PullRequest, publisher: watch::Sender<Window>) {
        let mut pages = self.provider.subscribe(request);
        let mut first_generation = None;
        let error = loop {
            match tokio::time::timeout(WINDOW_AGE, pages.next()).await {
                Ok(Some(Ok(page))) => {
                    self.metrics.shared_reads.inc();
                    let generation = page.audience.as_ref().map(|a| a.generation().to_owned());
                    if *first_generation.get_or_insert_with(|| generation.clone()) != generation {
                        // As after a restore, each stream reads for itself and joins a new feed.
                        break Error::new(
                            ErrorKind::HistoryDiverged,
                            "the access rules have changed",
                        );
                    }
                    publisher.send_if_modified(|window| window.publish(page));
                }
                Ok(Some(Err(error))) => break from_backend(error),
                Ok(None) => break ended(),
                Err(_) => drop(publisher.send_if_modified(|window| {
                    (window.frames, window.bytes) = Default::default();
                    false
                })),
            }
        };
        failure::log(&error);
        publisher.send_modify(|window| window.failure = Some(error));
    }
}

pub(super) fn ended() -> Error {
    Error::new(ErrorKind::Unavailable, "the provider's subscription ended")
}

/// A request for all of the workspace from where `reader` is. It reads as server code, so each
/// page must say who may see it.
fn for_all(reader: &PullRequest) -> PullRequest {
    let mut request = PullRequest::new(Scope::new(&reader.scope.workspace), reader.cursor)
        .with_checkpoint(reader.checkpoint.clone())
        .with_latest_only(reader.latest_only);
    request.wants_audience = true;
    request
}

impl Window {
    /// The frame that starts exactly where `reader` is, unless its number is below
    /// `outdated`.
    pub(super) fn frame_for(&self, reader: &PullRequest, outdated: u64) -> Option<Arc<Frame>> {
        let index = (self.frames).partition_point(|frame| frame.from.cursor < reader.cursor);
        let frame = self.frames.get(index)?;
        (frame.from.matches(reader) && frame.number >= outdated).then(|| Arc::clone(frame))
    }

    /// Adds a page, and says whether it moved the tip.
    fn publish(&mut self, page: Page) -> bool {
        if page.next_cursor <= self.tip.cursor {
            return false;
        }
        let frame = Frame::new(self.tip.clone(), self.published, page);
        while self.bytes + frame.size > WINDOW_BYTES
            && let Some(oldest) = self.frames.pop_front()
        {
            self.bytes -= oldest.size;
        }
        self.tip = frame.to.clone();
        self.bytes += frame.size;
        self.frames.push_back(Arc::new(frame));
        self.published += 1;
        true
    }
}
