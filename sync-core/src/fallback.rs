use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;

use crate::{
    Compaction, CursorReport, ErrorKind, Health, Membership, Page, PageStream, ProviderInfo,
    PullRequest, PushRequest, PushResponse, Result, RuleStore, Scope, SyncProvider, Version,
};

/// Uses a direct provider, and a gateway to the same backend while the direct one has no token.
///
/// Each call goes to the direct provider, and to the gateway if that answers
/// [`ErrorKind::Unauthenticated`]. A subscription moves between the two by itself,
/// from the cursor that it has reached. Since both show one log, a replica keeps its
/// cursor and its outbox throughout. No other error causes a switch: a user whom the
/// backend forbids something does not get to try the gateway.
///
/// [Compaction](SyncProvider::compaction) and [membership](SyncProvider::membership)
/// are those of the direct provider, and do not fall back.
///
/// ```
/// use synclane_core::{Fallback, MemoryProvider};
///
/// # let (convex, gateway) = (MemoryProvider::new(), MemoryProvider::new());
/// let provider = Fallback::new(convex, gateway);
/// ```
#[derive(Clone, Debug)]
pub struct Fallback {
    direct: Arc<dyn SyncProvider>,
    gateway: Arc<dyn SyncProvider>,
    recheck: Duration,
}

impl Fallback {
    /// Uses `direct` when it can, and otherwise `gateway`.
    pub fn new(direct: impl SyncProvider + 'static, gateway: impl SyncProvider + 'static) -> Self {
        Self {
            direct: Arc::new(direct),
            gateway: Arc::new(gateway),
            recheck: Duration::from_secs(5),
        }
    }

    /// Sets how often a subscription on the gateway tries the direct provider again.
    /// Every five seconds by default.
    #[must_use]
    pub fn with_recheck(mut self, interval: Duration) -> Self {
        self.recheck = interval;
        self
    }

    /// A push that the direct provider has committed in part is safe to repeat (P3).
    async fn either<'a, T>(
        &'a self,
        call: impl Fn(&'a dyn SyncProvider) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        match call(&*self.direct).await {
            Err(error) if error.kind() == ErrorKind::Unauthenticated => {
                tracing::debug!(%error, "using the gateway")
            }
            result => return result,
        }
        call(&*self.gateway).await
    }

    /// Waits until the direct provider can read `scope`.
    async fn direct_is_back(&self, scope: Scope) {
        loop {
            crate::time::sleep(self.recheck).await;
            if self.direct.head(&scope).await.is_ok() {
                tracing::debug!("leaving the gateway");
                return;
            }
        }
    }
}

#[async_trait]
impl SyncProvider for Fallback {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.either(|provider| provider.push(request.clone())).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.either(|provider| provider.pull(request.clone())).await
    }

    fn subscribe(&self, mut request: PullRequest) -> PageStream<'_> {
        Box::pin(async_stream::try_stream! {
            let (mut is_direct, mut is_first, mut generation) = (true, true, None);
            loop {
                let mut pages = match is_direct {
                    true => self.direct.subscribe(request.clone()),
                    false => self.gateway.subscribe(request.clone()),
                };
                let mut back = std::pin::pin!(self.direct_is_back(request.scope.clone()));
                loop {
                    let item = tokio::select! {
                        biased;
                        () = &mut back, if !is_direct => break,
                        item = pages.next() => item,
                    };
                    let page = match item {
                        Some(Err(error)) if is_direct && error.kind() == ErrorKind::Unauthenticated => break,
                        Some(page) => page?,
                        None => return,
                    };
                    // Each provider begins with a page, but only the first of all may be idle.
                    if page.has_realm_news(&mut generation) || is_first || page.next_cursor > request.cursor {
                        is_first = false;
                        request.advance(&page);
                        yield page;
                    }
                }
                is_direct = !is_direct;
            }
        })
    }

    async fn info(&self) -> Result<ProviderInfo> {
        self.either(|provider| provider.info()).await
    }

    async fn head(&self, scope: &Scope) -> Result<Version> {
        self.either(|provider| provider.head(scope)).await
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        self.either(|provider| provider.report_cursor(report.clone()))
            .await
    }

    async fn health(&self) -> Result<Health> {
        self.either(|provider| provider.health()).await
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        self.direct.compaction()
    }

    fn membership(&self) -> Option<&dyn Membership> {
        self.direct.membership()
    }

    fn rule_store(&self) -> Option<&dyn RuleStore> {
        self.direct.rule_store()
    }

    fn bytes_transferred(&self) -> u64 {
        let direct = self.direct.bytes_transferred();
        direct.wrapping_add(self.gateway.bytes_transferred())
    }

    async fn forget_credentials(&self) {
        self.direct.forget_credentials().await;
        self.gateway.forget_credentials().await;
    }

    async fn dispose(&self) {
        tokio::join!(self.direct.dispose(), self.gateway.dispose());
    }
}
