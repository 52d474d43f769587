//! The way from a device to the provider, and all that goes wrong on it.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use synclane_core::{
    Capabilities, CursorReport, Error, ErrorKind, Page, PageStream, ProviderInfo, PullRequest,
    PushRequest, PushResponse, Result, SyncProvider, storage,
};
use tokio::time::{Instant, sleep, sleep_until};

use super::plan::pick;
use super::trace;
use super::world::World;

/// When a device gives up on a call. A late request takes up to three times as long.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    /// The request never arrives.
    Dropped,
    /// The server answers with an error, and does nothing.
    Refused(ErrorKind),
    /// The server does the work, and its sender never hears of it.
    ReplyLost,
    /// The server does the work, and then errs.
    ErredAfter,
    /// The reply takes seconds.
    Slow,
    /// A copy of the request arrives much later.
    Repeated,
    /// The request arrives long after its sender gave up.
    Late,
}

impl Fault {
    const ALL: [Self; 11] = [
        Self::Dropped,
        Self::Refused(ErrorKind::Backend),
        Self::Refused(ErrorKind::RateLimited),
        Self::Refused(ErrorKind::Unauthenticated),
        Self::ReplyLost,
        Self::ReplyLost,
        Self::ErredAfter,
        Self::Slow,
        Self::Slow,
        Self::Repeated,
        Self::Late,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Dropped => "request dropped",
            Self::Refused(_) => "error",
            Self::ReplyLost => "reply lost",
            Self::ErredAfter => "error after commit",
            Self::Slow => "reply delayed",
            Self::Repeated => "request repeated",
            Self::Late => "request delayed",
        }
    }
}

/// The provider, as one device reaches it.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) world: Arc<World>,
    pub(super) device: usize,
}

impl Link {
    fn is_offline(&self) -> bool {
        self.world.weather.lock().offline.contains(&self.device)
    }

    fn goes_wrong(&self) -> bool {
        !self.world.weather.lock().is_calm
            && self.world.draw(|rng| rng.f64()) < self.world.plan.faults
    }

    fn up_to(&self, longest: Duration) -> Duration {
        let millis = self.world.draw(|rng| rng.u128(1..=longest.as_millis()));
        Duration::from_millis(millis as u64)
    }

    fn latency(&self) -> Duration {
        self.up_to(Duration::from_millis(if self.world.one_in(8) {
            300
        } else {
            20
        }))
    }

    /// Ends a call that has no answer: with a reset, or not at all.
    async fn silence<T>(&self) -> Result<T> {
        if self.world.one_in(5) {
            pending::<()>().await;
        }
        sleep(self.latency()).await;
        Err(Error::new(ErrorKind::Unavailable, "the connection broke"))
    }

    /// Lets a request travel. It arrives whatever becomes of its sender.
    fn send<T: Send + 'static>(
        &self,
        delay: Duration,
        serve: impl FnOnce(&World) -> T + Send + 'static,
    ) -> tokio::task::JoinHandle<T> {
        let (world, arrival) = (self.world.clone(), Instant::now() + delay);
        let last = &mut self.world.weather.lock().last_arrival;
        *last = Some(arrival).max(*last);
        tokio::spawn(async move {
            sleep_until(arrival).await;
            serve(&world)
        })
    }

    async fn call<T: Send + 'static>(
        &self,
        name: &str,
        serve: impl FnOnce(&World) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        if self.is_offline() {
            return self.silence().await;
        }
        let fault = (self.goes_wrong()).then(|| self.world.draw(|rng| pick(rng, &Fault::ALL)));
        if let Some(fault) = fault {
            self.world.say(Some(self.device), fault.name(), name);
        }
        if matches!(fault, Some(Fault::Late | Fault::Repeated)) {
            self.send(self.up_to(CALL_TIMEOUT * 3), serve.clone());
        }
        let reply = match fault {
            Some(Fault::Dropped | Fault::Late) => return self.silence().await,
            Some(Fault::Refused(kind @ ErrorKind::RateLimited)) => {
                Err(Error::new(kind, "slow down").with_retry_after(Duration::from_millis(300)))
            }
            Some(Fault::Refused(kind)) => Err(Error::new(kind, "not now")),
            _ => (self.send(self.latency(), serve).await)
                .unwrap_or_else(|_| Err(Error::new(ErrorKind::Backend, "the provider panicked"))),
        };
        sleep(match fault {
            Some(Fault::ReplyLost) => return self.silence().await,
            Some(Fault::Slow) => self.up_to(CALL_TIMEOUT),
            _ => self.latency(),
        })
        .await;
        self.world.delivered.notify_waiters();
        match fault {
            Some(Fault::ErredAfter) => Err(Error::new(ErrorKind::Backend, "it broke afterwards")),
            _ => reply,
        }
    }

    fn with_small_pages(&self, request: PullRequest) -> PullRequest {
        let limit = request.limit.min(self.world.plan.page_changes);
        request.with_limit(limit)
    }

    /// The provider's own subscription. It is asked for a page only when one is due,
    /// since no virtual time passes while it thinks.
    fn follow(&self, request: PullRequest) -> PageStream<'_> {
        let (world, device) = (&self.world, Some(self.device));
        Box::pin(async_stream::try_stream! {
            self.call("subscribe", |_| Ok(())).await?;
            let (provider, restores) = (world.server.provider.lock().clone(), world.oracle.lock().history.restores());
            let mut pages = Feed(world, Some(Box::pin(async_stream::stream! {
                for await page in provider.subscribe(request) {
                    yield page;
                }
            })));
            let mut cursor = None;
            loop {
                let moved = world.moved.notified();
                let is_cut = self.is_offline() || restores != world.oracle.lock().history.restores();
                if !is_cut && cursor >= Some(world.head()) {
                    moved.await;
                    // Commits that come close together share a page.
                    sleep(self.latency()).await;
                    continue;
                }
                if is_cut || (self.goes_wrong() && world.one_in(2)) {
                    world.say(device, "subscription broken", "");
                    if !world.one_in(4) {
                        self.silence::<()>().await?;
                    }
                    break;
                }
                let page = pages.next()?;
                world.say(device, "streamed", trace::page(&page));
                cursor = Some(page.next_cursor);
                sleep(if self.goes_wrong() { self.up_to(CALL_TIMEOUT) } else { self.latency() }).await;
                world.delivered.notify_waiters();
                yield page;
            }
        })
    }
}

/// A provider's subscription, which is read and dropped on the provider's runtime.
struct Feed<'a>(&'a World, Option<PageStream<'static>>);

impl Feed<'_> {
    fn next(&mut self) -> Result<Page> {
        let ended = || Error::new(ErrorKind::Unavailable, "the subscription ended");
        let pages = self.1.take().ok_or_else(ended)?;
        let (page, pages) = self.0.ask(async |_| Ok(pages.into_future().await))?;
        self.1 = Some(pages);
        page.ok_or_else(ended)?
    }
}

impl Drop for Feed<'_> {
    fn drop(&mut self) {
        let _inside = self.0.server.io.runtime.enter();
        self.1 = None;
    }
}

#[async_trait]
impl SyncProvider for Link {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let device = self.device;
        self.call("push", move |world| world.push(device, request))
            .await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let (device, request) = (self.device, self.with_small_pages(request));
        let serve = move |world: &World| {
            let (cursor, scans) = (request.cursor, request.latest_only);
            let page = world.ask(async |provider| provider.pull(request).await);
            let told =
                (page.as_ref()).map_or_else(|error| format!("{:?}", error.kind()), trace::page);
            let kind = if scans { "scanned" } else { "pulled" };
            world.say(Some(device), kind, format_args!("from v{cursor}: {told}"));
            page
        };
        self.call("pull", serve).await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        // A provider that declares nothing most likely polls, which is quicker in virtual time.
        match self.world.server.info.capabilities == Capabilities::default() {
            true => storage::poll(self, request, Duration::from_secs(1)),
            false => self.follow(self.with_small_pages(request)),
        }
    }

    async fn info(&self) -> Result<ProviderInfo> {
        let mut info = self.world.server.info.clone();
        info.limits.batch_ops = info.limits.batch_ops.min(self.world.plan.batch_ops);
        self.call("info", |_| Ok(info)).await
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        let serve =
            |world: &World| world.ask(async |provider| provider.report_cursor(report).await);
        self.call("report", serve).await
    }
}
