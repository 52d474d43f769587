//! One subscription to a workspace, and a short window of its latest pages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use synclane_core::{
    Checkpoint, Error, ErrorKind, Page, PullRequest, Result, Scope, SyncProvider, Version,
    WorkspaceId,
};
use tokio::sync::{OnceCell, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::event;
use crate::server::failure::{self, from_backend};
use crate::server::metrics::Metrics;
use crate::server::weak_map::WeakMap;

/// The window holds the latest page, and older ones up to this size in all.
const WINDOW_BYTES: usize = 2 << 20;
/// A workspace that is quiet for this long holds no pages.
const WINDOW_AGE: Duration = Duration::from_secs(10);
/// How many differently filtered encodings of one page are kept.
const ENCODINGS: usize = 16;

/// An encoding, made by the first stream that needs it.
type Slot = Arc<OnceCell<Bytes>>;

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

/// A place in the log. It needs the checkpoint, because after a restore the same versions
/// are given out again for other changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) cursor: Version,
    checkpoint: Option<Checkpoint>,
}

impl Position {
    pub(super) fn matches(&self, request: &PullRequest) -> bool {
        self.cursor == request.cursor && self.checkpoint == request.checkpoint
    }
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

/// An unfiltered page, and where it starts.
pub(super) struct Frame {
    from: Position,
    number: u64,
    size: usize,
    pub(super) page: Page,
    /// Keyed by which changes were selected, so that filters with the same result share one.
    encodings: Mutex<Vec<(Vec<bool>, Slot)>>,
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
                tip: Position {
                    cursor: reader.cursor,
                    checkpoint: reader.checkpoint.clone(),
                },
                published: 0,
                failure: None,
            });
            let stop = CancellationToken::new();
            let work = Arc::clone(self).run(unfiltered(reader), publisher);
            tokio::spawn(stop.clone().run_until_cancelled_owned(work));
            Feed {
                window,
                _running: stop.drop_guard(),
            }
        })
    }

    async fn run(self: Arc<Self>, request: PullRequest, publisher: watch::Sender<Window>) {
        let mut pages = self.provider.subscribe(request);
        let error = loop {
            match tokio::time::timeout(WINDOW_AGE, pages.next()).await {
                Ok(Some(Ok(page))) => {
                    self.metrics.shared_reads.inc();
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

/// A request for all of the workspace from where `reader` is.
pub(super) fn unfiltered(reader: &PullRequest) -> PullRequest {
    PullRequest::new(Scope::new(&reader.scope.workspace), reader.cursor)
        .with_checkpoint(reader.checkpoint.clone())
        .with_latest_only(reader.latest_only)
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
        let tip = Position {
            cursor: page.next_cursor,
            checkpoint: page.checkpoint.clone(),
        };
        let size = event::size(&page);
        while self.bytes + size > WINDOW_BYTES
            && let Some(oldest) = self.frames.pop_front()
        {
            self.bytes -= oldest.size;
        }
        self.frames.push_back(Arc::new(Frame {
            from: std::mem::replace(&mut self.tip, tip),
            number: self.published,
            size,
            page,
            encodings: Mutex::default(),
        }));
        self.bytes += size;
        self.published += 1;
        true
    }
}

impl Frame {
    /// The event for `reader`, or none if it would have more changes than that asks for.
    pub(super) async fn event(
        &self,
        reader: &PullRequest,
        metrics: &Metrics,
    ) -> Result<Option<Bytes>> {
        let changes = self.page.changes.iter();
        let selected: Vec<_> = changes.map(|change| reader.selects(change)).collect();
        if selected.iter().filter(|is_in| **is_in).count() > reader.limit.max(1) {
            return Ok(None);
        }
        let encode = || {
            let mut page = self.page.clone();
            page.changes.retain(|change| reader.selects(change));
            // Boxed, because every open stream would carry room for this future.
            Box::pin(event::changes(page, metrics))
        };
        let slot = self.slot(selected);
        Ok(Some(slot.get_or_try_init(encode).await?.clone()))
    }

    fn slot(&self, selected: Vec<bool>) -> Slot {
        let mut encodings = self.encodings.lock();
        if let Some((_, slot)) = encodings.iter().find(|(known, _)| *known == selected) {
            return Arc::clone(slot);
        }
        let slot = Arc::default();
        if encodings.len() < ENCODINGS {
            encodings.push((selected, Arc::clone(&slot)));
        }
        slot
    }
}
