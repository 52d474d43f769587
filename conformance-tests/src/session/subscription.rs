use futures_util::StreamExt;
use synclane_core::{Change, Page, PageStream, PullRequest, Result, Version};

use super::Session;
use crate::verdict::{Verdict, failed};

/// A subscription, whose pages are checked like those of a pull.
pub(crate) struct Subscription<'a> {
    session: &'a Session,
    stream: PageStream<'a>,
    cursor: Version,
}

impl Session {
    pub(crate) fn subscribe(&self, request: PullRequest) -> Subscription<'_> {
        self.context.transcript.note_read("subscribe", &request);
        Subscription {
            session: self,
            cursor: request.cursor,
            stream: self.provider.subscribe(request),
        }
    }
}

impl Subscription<'_> {
    pub(crate) async fn try_next(&mut self) -> Verdict<Result<Page>> {
        // Less than the case has, so that the failure can say what was awaited.
        let timeout = self.session.context.settings.timeout / 2;
        let received = match tokio::time::timeout(timeout, self.stream.next()).await {
            Ok(Some(item)) => return Ok(item),
            Ok(None) => "the end of the stream".into(),
            Err(_) => format!("nothing for {timeout:?}"),
        };
        let expected = format!("a page after cursor {}", self.cursor);
        Err(failed("the subscription delivers (P8)", expected, received))
    }

    pub(crate) async fn next(&mut self) -> Verdict<Page> {
        let page = self.try_next().await??;
        self.session.check_page(self.cursor, &page)?;
        self.cursor = page.next_cursor;
        Ok(page)
    }

    /// The pages up to the one that reaches `version`.
    pub(crate) async fn pages_to(&mut self, version: usize) -> Verdict<Vec<Page>> {
        let mut pages = Vec::new();
        while self.cursor.get() < version as u64 {
            pages.push(self.next().await?);
            tokio::task::yield_now().await;
        }
        Ok(pages)
    }

    pub(crate) async fn read_to(&mut self, version: usize) -> Verdict<Vec<Change>> {
        Ok(self
            .pages_to(version)
            .await?
            .into_iter()
            .flat_map(|page| page.changes)
            .collect())
    }
}
