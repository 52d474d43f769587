//! A provider that writes what another commits to files.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use synclane_core::{
    Compacted, Compaction, CursorReport, Error, ErrorKind, Gauge, Health, Membership, Page,
    PageStream, ProviderInfo, PullRequest, PushRequest, PushResponse, Result, RetentionPolicy,
    RuleStore, Scope, SyncProvider, SystemClock, Version, WallClock, WorkspaceId, async_trait,
};

use super::files::{Batch, Writer};
use super::{blocking, next_page};

/// Wraps a provider, and appends what it commits to a JSON Lines file a day (UTC),
/// for audit and for [`Replay`](super::Replay).
///
/// It records the log and not the requests: before a push is answered, the log of its
/// workspace is read from where the recording stands. So the files are in commit
/// order however pushes race, and they hold cascades, what was written before the
/// recording began, and what other processes wrote before the push.
///
/// A failure to record fails no push. It is logged and counted in the gauge
/// `recording_failures`, and the next push to the workspace makes up for it.
pub struct Recorder<P> {
    provider: P,
    /// `None` after the recorder is disposed of.
    writer: Arc<Mutex<Option<Writer>>>,
    clock: Arc<dyn WallClock>,
    /// Numbers the requests to record. One read of the log serves all earlier requests.
    commits: AtomicU64,
    /// For each workspace, the number of the last request that has been served.
    recorded: Mutex<HashMap<WorkspaceId, Arc<tokio::sync::Mutex<u64>>>>,
    failures: AtomicU64,
}

impl<P: SyncProvider> Recorder<P> {
    /// Starts or continues the recording in `folder`, which is created if it is
    /// missing. Only one recorder at a time can use a folder.
    pub async fn open(provider: P, folder: impl Into<PathBuf>) -> Result<Self> {
        let folder = folder.into();
        let writer = blocking(move || Writer::open(folder)).await?;
        Ok(Self {
            provider,
            writer: Arc::new(Mutex::new(Some(writer))),
            clock: Arc::new(SystemClock),
            commits: AtomicU64::new(0),
            recorded: Mutex::default(),
            failures: AtomicU64::new(0),
        })
    }

    /// Uses `clock` to choose the daily file.
    #[must_use]
    pub fn with_clock(mut self, clock: Arc<dyn WallClock>) -> Self {
        self.clock = clock;
        self
    }

    /// Records `workspace` up to its head now, as a push to it would.
    pub async fn record(&self, workspace: &WorkspaceId) -> Result<()> {
        let commit = self.commits.fetch_add(1, Ordering::SeqCst) + 1;
        let turn = Arc::clone(self.recorded.lock().entry(workspace.clone()).or_default());
        let mut recorded = turn.lock().await;
        if *recorded >= commit {
            return Ok(());
        }
        let covered = self.commits.load(Ordering::SeqCst);
        let id = workspace.clone();
        let (cursor, checkpoint) = self.write(move |writer| Ok(writer.cursor(&id))).await?;
        let start = PullRequest::new(Scope::new(workspace), Version::ZERO);
        let mut request = start.clone().with_checkpoint(checkpoint);
        request.cursor = cursor;
        match self.record_from(request).await {
            Err(error) if error.kind() == ErrorKind::HistoryDiverged => {
                tracing::warn!(
                    ?workspace,
                    "the backend was restored; recording its log anew"
                );
                self.record_from(start).await
            }
            result => result,
        }?;
        *recorded = covered;
        Ok(())
    }

    async fn record_from(&self, mut request: PullRequest) -> Result<()> {
        loop {
            let after = request.cursor;
            let page = next_page(&self.provider, &mut request).await?;
            if page.next_cursor > after {
                let batch = Batch {
                    workspace: request.scope.workspace.clone(),
                    after,
                    cursor: page.next_cursor,
                    horizon: page.horizon.unwrap_or_default(),
                    checkpoint: page.checkpoint,
                    changes: page.changes,
                };
                let now = self.clock.now();
                self.write(move |writer| writer.append(batch, now)).await?;
            }
            if !page.has_more {
                return Ok(());
            }
        }
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let writer = Arc::clone(&self.writer);
        blocking(move || match &mut *writer.lock() {
            Some(writer) => work(writer),
            None => Err(Error::new(ErrorKind::Closed, "the recording has ended")),
        })
        .await
    }

    fn compactor(&self) -> Result<&dyn Compaction> {
        let unsupported = || Error::new(ErrorKind::Unsupported, "this backend does not compact");
        self.provider.compaction().ok_or_else(unsupported)
    }

    async fn record_or_log(&self, workspace: &WorkspaceId) {
        if let Err(error) = self.record(workspace).await {
            self.failures.fetch_add(1, Ordering::Relaxed);
            tracing::error!(?workspace, "the recording has fallen behind: {error:#}");
        }
    }
}

#[async_trait]
impl<P: SyncProvider> SyncProvider for Recorder<P> {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let workspace = request.scope.workspace.clone();
        let response = self.provider.push(request).await?;
        self.record_or_log(&workspace).await;
        Ok(response)
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.provider.pull(request).await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        self.provider.subscribe(request)
    }

    async fn info(&self) -> Result<ProviderInfo> {
        self.provider.info().await
    }

    async fn head(&self, scope: &Scope) -> Result<Version> {
        self.provider.head(scope).await
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        self.provider.report_cursor(report).await
    }

    async fn health(&self) -> Result<Health> {
        let mut health = self.provider.health().await?;
        health.gauges.push(Gauge::new(
            "recording_failures",
            "Times that committed changes could not be recorded",
            self.failures.load(Ordering::Relaxed) as f64,
        ));
        Ok(health)
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        self.provider.compaction().and(Some(self))
    }

    fn membership(&self) -> Option<&dyn Membership> {
        self.provider.membership()
    }

    fn rule_store(&self) -> Option<&dyn RuleStore> {
        self.provider.rule_store()
    }

    fn bytes_transferred(&self) -> u64 {
        self.provider.bytes_transferred()
    }

    async fn forget_credentials(&self) {
        self.provider.forget_credentials().await;
    }

    async fn dispose(&self) {
        let writer = Arc::clone(&self.writer);
        let synced = blocking(move || Ok(writer.lock().take().map(|writer| writer.sync())));
        if let Ok(Some(Err(cause))) = synced.await {
            tracing::error!(%cause, "cannot bring the recording to disk");
        }
        self.provider.dispose().await;
    }
}

/// Records a workspace before it is compacted, so that no history goes unrecorded.
#[async_trait]
impl<P: SyncProvider> Compaction for Recorder<P> {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        self.compactor()?.workspaces().await
    }

    async fn compact(
        &self,
        workspace: &WorkspaceId,
        policy: &RetentionPolicy,
    ) -> Result<Compacted> {
        self.record(workspace).await?;
        self.compactor()?.compact(workspace, policy).await
    }
}

impl<P> fmt::Debug for Recorder<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").finish_non_exhaustive()
    }
}
