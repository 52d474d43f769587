//! Runs the suite on a server that allows only certain table names.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use synclane_core::{
    Change, Compaction, CursorReport, Error, ErrorKind, Health, Membership, Page, PageStream,
    ProviderInfo, PullRequest, PushRequest, PushResponse, Result, Scope, SyncProvider, Version,
};

/// The tables that cases use with no regard to the schema, the most used first.
const PLAIN_TABLES: [&str; 3] = ["notes", "tasks", "threads"];

/// The server's names for the [`PLAIN_TABLES`], during one case.
pub(crate) struct TableNames {
    allowed: Vec<String>,
    ran_out: AtomicBool,
}

impl TableNames {
    pub(crate) fn new(allowed: Vec<String>) -> Self {
        Self {
            allowed,
            ran_out: AtomicBool::new(false),
        }
    }

    /// Whether the case has used a table for which no name was given.
    pub(crate) fn ran_out(&self) -> bool {
        self.ran_out.load(Ordering::Relaxed)
    }

    /// Other names are left alone: cases send them in order to be refused.
    fn rename_for_server(&self, table: &mut String) -> Result<()> {
        let Some(place) = PLAIN_TABLES.iter().position(|name| name == table) else {
            return Ok(());
        };
        let Some(name) = self.allowed.get(place) else {
            self.ran_out.store(true, Ordering::Relaxed);
            return Err(Error::new(ErrorKind::Invalid, "too few table names"));
        };
        table.clone_from(name);
        Ok(())
    }

    fn rename_for_suite(&self, change: &mut Change) {
        let mut pairs = self.allowed.iter().zip(PLAIN_TABLES);
        if let Some((_, name)) = pairs.find(|(allowed, _)| **allowed == change.table) {
            change.table = name.into();
        }
    }

    fn request_for_server(&self, mut request: PullRequest) -> Result<PullRequest> {
        for table in request.tables.iter_mut().flatten() {
            self.rename_for_server(table)?;
        }
        Ok(request)
    }

    fn page_for_suite(&self, mut page: Page) -> Page {
        for change in &mut page.changes {
            self.rename_for_suite(change);
        }
        page
    }
}

/// A provider whose tables are renamed in every request and every answer.
pub(crate) struct Renamed {
    pub(crate) provider: Arc<dyn SyncProvider>,
    pub(crate) names: Arc<TableNames>,
}

#[async_trait]
impl SyncProvider for Renamed {
    async fn push(&self, mut request: PushRequest) -> Result<PushResponse> {
        for op in &mut request.ops {
            self.names.rename_for_server(&mut op.table)?;
        }
        let mut response = self.provider.push(request).await?;
        for current in response
            .results
            .iter_mut()
            .flat_map(|result| &mut result.current)
        {
            self.names.rename_for_suite(current);
        }
        Ok(response)
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let request = self.names.request_for_server(request)?;
        Ok(self
            .names
            .page_for_suite(self.provider.pull(request).await?))
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        match self.names.request_for_server(request) {
            Ok(request) => {
                let pages = self.provider.subscribe(request);
                pages.map_ok(|page| self.names.page_for_suite(page)).boxed()
            }
            Err(error) => futures_util::stream::iter([Err(error)]).boxed(),
        }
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
        self.provider.health().await
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        self.provider.compaction()
    }

    fn membership(&self) -> Option<&dyn Membership> {
        self.provider.membership()
    }

    fn bytes_transferred(&self) -> u64 {
        self.provider.bytes_transferred()
    }

    async fn forget_credentials(&self) {
        self.provider.forget_credentials().await;
    }

    async fn dispose(&self) {
        self.provider.dispose().await;
    }
}
