//! Records what a backend commits, replays it, and moves workspaces between backends.
//!
//! All of it works through [`SyncProvider`], and so with any backend.
//!
//! ```
//! use synclane::MemoryProvider;
//! use synclane::audit::{Recorder, Replay, WorkspaceCopy};
//!
//! # async fn example(old: MemoryProvider, new: MemoryProvider) -> synclane::Result<()> {
//! // Serve `recorded` in place of `old`, and every commit is also in a file.
//! let recorded = Recorder::open(old, "recording").await?;
//!
//! Replay::new(["recording"]).run(&MemoryProvider::new()).await?;
//! WorkspaceCopy::new("acme").run(&recorded, &new).await?;
//! # Ok(()) }
//! ```

mod copy;
mod field_hashes;
mod files;
mod mirror;
mod recorder;
mod replay;
mod rules;

use synclane_core::{Error, ErrorKind, Page, PullRequest, Result, SyncProvider};

pub use copy::{Copied, WorkspaceCopy};
pub use recorder::Recorder;
pub use replay::{Gap, Replay, Replayed};

/// Pulls a page, and advances `request` to the next one.
async fn next_page(provider: &dyn SyncProvider, request: &mut PullRequest) -> Result<Page> {
    let page = retry_when_asked(|| provider.pull(request.clone())).await?;
    if page.has_more && page.next_cursor <= request.cursor {
        let message = "a page has more, but its cursor did not move";
        return Err(Error::new(ErrorKind::Protocol, message));
    }
    request.advance(&page);
    Ok(page)
}

/// Makes a call, and repeats it a few times if the server answers with a short `Retry-After`.
async fn retry_when_asked<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    for _ in 0..5 {
        let result = call().await;
        match result.as_ref().err().and_then(Error::retry_after) {
            Some(wait) if wait.as_secs() <= 10 => tokio::time::sleep(wait).await,
            _ => return result,
        }
    }
    call().await
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|cause| {
        Error::new(ErrorKind::Closed, "work on a recording was cut short").with_source(cause)
    })?
}
