use std::io::Write;
use std::time::Duration;

use clap::Args;
use futures_util::StreamExt;
use serde::Serialize;
use synclane::{Change, Error, ErrorKind, Page, PullRequest, Scope, SyncProvider};

use super::{Backend, IfMissing};
use crate::exit::{CommandError, CommandResult, Outcome};
use crate::output::{Output, note, time};
use crate::shutdown;

#[derive(Args)]
pub(crate) struct Log {
    #[command(flatten)]
    backend: Backend,
    /// The workspace
    #[arg(long, value_name = "W")]
    workspace: String,
    /// Only this project
    #[arg(long)]
    project: Option<String>,
    /// Only this table
    #[arg(long)]
    table: Option<String>,
    /// Only the record with this key
    #[arg(long, requires = "table", allow_negative_numbers = true)]
    key: Option<String>,
    /// Start after this version
    #[arg(long, value_name = "VERSION", default_value_t = 0)]
    after: u64,
    /// Go on printing changes as they happen, until interrupted
    #[arg(long)]
    follow: bool,
}

/// A change in the protocol's JSON, with a readable time added.
#[derive(Serialize)]
struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    #[serde(flatten)]
    change: &'a Change,
}

impl Log {
    pub(crate) async fn run(self) -> CommandResult {
        let mut scope = Scope::new(&self.workspace);
        scope.project = self.project.as_ref().map(Into::into);
        // A backend shows everything, and a gateway what the token's user may read.
        let mut request = PullRequest::new(scope, self.after)
            .with_tables(&self.table)
            .with_user(None);
        let work = async |provider: &dyn SyncProvider| {
            if !self.follow {
                return self.catch_up(provider, &mut request).await;
            }
            let stopped = shutdown::requested()?;
            tokio::select! {
                result = self.follow(provider, &mut request) => result,
                () = stopped => Ok(Outcome::Success),
            }
        };
        self.backend.with(IfMissing::Fail, work).await
    }

    async fn catch_up(
        &self,
        provider: &dyn SyncProvider,
        request: &mut PullRequest,
    ) -> CommandResult {
        let mut is_first = true;
        loop {
            let page = provider.pull(request.clone()).await?;
            let horizon = page.horizon.unwrap_or_default();
            if is_first && page.realms.is_some() {
                note!("this shows only what the user may read, and no records that sync on demand");
            }
            if std::mem::take(&mut is_first) && horizon > request.cursor {
                note!(
                    "up to version {horizon}, compaction has removed what was overwritten or deleted"
                );
            }
            if page.has_more && page.next_cursor <= request.cursor {
                let message = "a page has more, but its cursor did not move";
                return Err(Error::new(ErrorKind::Protocol, message).into());
            }
            self.print(&page, request)?;
            if !page.has_more {
                return Ok(Outcome::Success);
            }
        }
    }

    async fn follow(
        &self,
        provider: &dyn SyncProvider,
        request: &mut PullRequest,
    ) -> CommandResult {
        self.catch_up(provider, request).await?;
        let mut is_offline = false;
        loop {
            let mut pages = provider.subscribe(request.clone());
            while let Some(page) = pages.next().await {
                match page {
                    Ok(page) => {
                        is_offline = false;
                        self.print(&page, request)?;
                    }
                    Err(error) if !error.is_retryable() => return Err(error.into()),
                    Err(_) if is_offline => {}
                    Err(error) => {
                        is_offline = true;
                        note!("trying again: {error:#}");
                    }
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn print(&self, page: &Page, request: &mut PullRequest) -> Result<(), CommandError> {
        let mut output = Output::new();
        for change in &page.changes {
            if self.key.as_ref().is_none_or(|key| *key == change.key) {
                let time = change.committed_at.map(time);
                output.json(&Line { time, change })?;
            }
        }
        request.advance(page);
        Ok(output.flush()?)
    }
}
