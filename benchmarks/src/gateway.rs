//! A gateway with its default settings, in a process of its own.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use synclane::gateway::{Auth, Gateway, GatewayProvider};
use synclane::{
    CursorReport, OpStatus, Operation, Page, PageStream, ProviderInfo, PullRequest, PushRequest,
    PushResponse, Scope, SyncProvider, async_trait,
};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::data;
use crate::process::{self, Server};

pub(crate) async fn start(backend: &str) -> Result<Server> {
    Server::start(process::own_executable()?.args(["gateway", backend])).await
}

pub(crate) async fn on_sqlite(dir: &Path) -> Result<Server> {
    start(&format!("sqlite:{}", dir.join("server.db").display())).await
}

/// A gateway on SQLite that the web pages of `origin` may call.
pub(crate) async fn for_pages(dir: &Path, origin: &str) -> Result<Server> {
    let backend = format!("sqlite:{}", dir.join("server.db").display());
    Server::start(process::own_executable()?.args(["gateway", &backend, origin])).await
}

/// Pushes a batch, all of which must apply.
pub(crate) async fn push(to: &GatewayProvider, workspace: &str, ops: Vec<Operation>) -> Result<()> {
    let response = to
        .push(PushRequest::new(Scope::new(workspace), ops))
        .await?;
    ensure!(
        response
            .results
            .iter()
            .all(|result| result.status == OpStatus::Applied)
    );
    Ok(())
}

/// Pushes `count` messages at `revision` to the server.
pub(crate) async fn fill(server: &Server, count: usize, revision: u64) -> Result<()> {
    let to = GatewayProvider::new(&server.url)?;
    for indexes in data::batches(count, 1000) {
        push(&to, data::WORKSPACE, data::operations(indexes, revision)?).await?;
    }
    Ok(())
}

/// Serves until standard input ends, and answers each line there with the number of
/// pages that the backend has given. The web pages of `origin` may call it.
pub(crate) async fn serve(backend: &str, origin: Option<String>) -> Result<()> {
    let counted = Arc::new(Counted {
        backend: synclane::provider(backend).await?,
        pages: AtomicU64::new(0),
    });
    let listener = tokio::net::TcpSocket::new_v4()?;
    listener.bind(([127, 0, 0, 1], 0).into())?;
    let listener = listener.listen(1024)?;
    println!("http://{}", listener.local_addr()?);

    let mut builder = Gateway::builder(counted.clone(), Auth::none());
    if let Some(origin) = origin {
        builder = builder.with_allowed_origin(origin);
    }
    let gateway = builder.build()?;
    let questions = async move {
        let mut lines = BufReader::new(tokio::io::stdin()).lines();
        while let Ok(Some(_)) = lines.next_line().await {
            println!("{}", counted.pages.load(Ordering::Relaxed));
        }
    };
    Ok(gateway.serve(listener, questions).await?)
}

/// Counts the pages that the gateway reads from its backend.
struct Counted {
    backend: Arc<dyn SyncProvider>,
    pages: AtomicU64,
}

#[async_trait]
impl SyncProvider for Counted {
    async fn push(&self, request: PushRequest) -> synclane::Result<PushResponse> {
        self.backend.push(request).await
    }

    async fn pull(&self, request: PullRequest) -> synclane::Result<Page> {
        self.pages.fetch_add(1, Ordering::Relaxed);
        self.backend.pull(request).await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        let count = |_: &_| _ = self.pages.fetch_add(1, Ordering::Relaxed);
        self.backend.subscribe(request).inspect(count).boxed()
    }

    async fn info(&self) -> synclane::Result<ProviderInfo> {
        self.backend.info().await
    }

    async fn report_cursor(&self, report: CursorReport) -> synclane::Result<()> {
        self.backend.report_cursor(report).await
    }

    fn bytes_transferred(&self) -> u64 {
        self.backend.bytes_transferred()
    }

    async fn forget_credentials(&self) {
        self.backend.forget_credentials().await;
    }
}
