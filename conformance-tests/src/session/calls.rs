//! Pushes and pulls. Each call is recorded in the transcript, and each answer is
//! checked for what must be true of every answer.

use std::collections::BTreeMap;

use synclane_core::{
    Change, OpResult, OpStatus, Operation, Page, PullRequest, PushRequest, PushResponse, Result,
    Version,
};

use super::Session;
use crate::ops::{Value, fold, json, versions};
use crate::verdict::{Verdict, holds, same, same_list};

impl Session {
    pub(crate) async fn try_push(&self, request: PushRequest) -> Result<PushResponse> {
        self.context.transcript.note_push(&request);
        self.provider.push(request).await
    }

    pub(crate) fn batch(&self, ops: impl Into<Vec<Operation>>) -> PushRequest {
        PushRequest::new(self.scope.clone(), ops.into())
    }

    pub(crate) async fn push(&self, ops: impl Into<Vec<Operation>>) -> Verdict<PushResponse> {
        self.push_request(self.batch(ops)).await
    }

    pub(crate) async fn push_request(&self, request: PushRequest) -> Verdict<PushResponse> {
        let ids: Vec<_> = request
            .ops
            .iter()
            .map(|op| op.stamp.op_id.clone())
            .collect();
        let response = self.try_push(request).await?;
        let answered = response.results.iter().map(|result| result.op_id.clone());
        same_list("one result per operation, in order (P6)", ids, answered)?;
        Ok(response)
    }

    pub(crate) async fn send(&self, op: Operation) -> Verdict<OpResult> {
        Ok(self.push([op]).await?.results.remove(0))
    }

    /// Pushes one batch and checks the status of each operation.
    pub(crate) async fn push_expecting<const N: usize>(
        &self,
        check: &str,
        batch: [(Operation, OpStatus); N],
    ) -> Verdict<Vec<OpResult>> {
        let (ops, expected): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let results = self.push(ops).await?.results;
        let agree = results.iter().zip(&expected).all(|(result, expected)| {
            match self.has_base_protocol_only {
                true => result.status.is_success() == expected.is_success(),
                false => result.status == *expected,
            }
        });
        let received: Vec<_> = results
            .iter()
            .map(|result| (result.status, &result.error))
            .collect();
        holds(check, agree, format!("{expected:?}"), received)?;
        Ok(results)
    }

    /// Pushes one operation and checks its status.
    pub(crate) async fn send_expecting(
        &self,
        check: &str,
        op: Operation,
        status: OpStatus,
    ) -> Verdict<OpResult> {
        Ok(self.push_expecting(check, [(op, status)]).await?.remove(0))
    }

    /// Pushes operations that must all apply, in as few batches as the limits allow.
    pub(crate) async fn write(&self, ops: impl Into<Vec<Operation>>) -> Verdict<Vec<OpResult>> {
        let (limits, mut ops, mut results) = (self.limits(), ops.into(), Vec::new());
        while !ops.is_empty() {
            let mut bytes = 0;
            let fitting = ops.iter().take(limits.batch_ops).take_while(|op| {
                bytes += op.size();
                bytes <= limits.batch_bytes
            });
            let rest = ops.split_off(fitting.count().max(1));
            results.extend(self.push(std::mem::replace(&mut ops, rest)).await?.results);
        }
        for result in &results {
            let applied = result.status == OpStatus::Applied && result.version.is_some();
            holds(
                "a valid, uncontested write applies",
                applied,
                "Applied, with a version",
                result,
            )?;
        }
        Ok(results)
    }

    pub(crate) fn after(&self, cursor: impl Into<Version>) -> PullRequest {
        PullRequest::new(self.scope.clone(), cursor)
    }

    pub(crate) async fn try_pull(&self, request: PullRequest) -> Result<Page> {
        self.context.transcript.note_read("pull", &request);
        self.provider.pull(request).await
    }

    pub(crate) async fn pull(&self, request: PullRequest) -> Verdict<Page> {
        let cursor = request.cursor;
        let page = self.try_pull(request).await?;
        self.check_page(cursor, &page)?;
        Ok(page)
    }

    pub(crate) fn check_page(&self, cursor: Version, page: &Page) -> Verdict {
        let (listed, next) = (versions(&page.changes), page.next_cursor);
        let ordered = listed.is_sorted_by(|a, b| a < b)
            && listed.first().is_none_or(|first| *first > cursor.get());
        holds(
            "a page is in version order (P7)",
            ordered,
            format!("rising versions above {cursor}"),
            &listed,
        )?;
        let last = page.changes.last().map_or(cursor, |change| change.version);
        holds(
            "the next cursor covers the page (P7)",
            next >= last,
            format!("{last} or more"),
            next,
        )?;
        let moved = !page.has_more || next > cursor;
        holds(
            "`hasMore` implies that the cursor moved (P7)",
            moved,
            format!("a cursor above {cursor}"),
            next,
        )?;
        let most = self.limits().page_changes;
        holds(
            "a page keeps to the stated limit (P7)",
            listed.len() <= most,
            format!("at most {most} changes"),
            listed.len(),
        )?;
        let within = page.head.is_none_or(|head| head >= next);
        holds(
            "the cursor does not pass the head (P7)",
            within,
            format!("a head of {next} or more"),
            page.head,
        )
    }

    /// Pulls until there is no more.
    pub(crate) async fn pages(&self, mut request: PullRequest) -> Verdict<Vec<Page>> {
        let mut pages = Vec::new();
        loop {
            let page = self.pull(request.clone()).await?;
            request.advance(&page);
            let has_more = page.has_more;
            pages.push(page);
            if !has_more {
                return Ok(pages);
            }
            // A provider that answers without ever waiting must not starve the time-out.
            tokio::task::yield_now().await;
        }
    }

    pub(crate) async fn read(&self, request: PullRequest) -> Verdict<Vec<Change>> {
        Ok(self
            .pages(request)
            .await?
            .into_iter()
            .flat_map(|page| page.changes)
            .collect())
    }

    pub(crate) async fn log(&self) -> Verdict<Vec<Change>> {
        self.read(self.after(0)).await
    }

    /// Checks that the log, folded by stamp order, has these live records and no others.
    pub(crate) async fn expect_state(&self, check: &str, records: &[(&str, &str)]) -> Verdict {
        let expected = records
            .iter()
            .map(|(name, payload)| (name.to_string(), Value(json(payload))));
        same(
            check,
            BTreeMap::from_iter(expected),
            fold(&self.log().await?),
        )
    }

    /// Checks that the log has the versions from 1 to `head`, and no others.
    pub(crate) async fn expect_head(&self, check: &str, head: usize) -> Verdict {
        same_list(check, 1..=head as u64, versions(&self.log().await?))
    }
}
