//! The base protocol: push, pull and update-cursor as the servers of OR3 Chat take
//! them in the version of its pull request 140.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use synclane_core::{
    Error, ErrorKind, Limits, Mode, OpId, Operation, Page, ProviderInfo, PullRequest, PushRequest,
    PushResponse, Result, Scope, SystemClock, WallClock,
};

use super::answer;

const FILTER_TABLES: usize = 50;

/// The `info` of a base-protocol server, which has no route for it.
pub(super) fn info() -> ProviderInfo {
    let mut limits = Limits::default();
    limits.batch_ops = 100;
    // The server's limit of 2 MiB is for the whole body, including the members added here.
    limits.batch_bytes = (2 << 20) - (64 << 10);
    limits.page_changes = 1000;
    ProviderInfo::new("gateway", Mode::Gateway).with_limits(limits)
}

#[derive(Debug, Serialize)]
pub(super) struct Push {
    scope: Scope,
    ops: Vec<Pending>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Pending {
    id: OpId,
    #[serde(flatten)]
    op: Operation,
    created_at: i64,
    attempts: u32,
    status: &'static str,
}

pub(super) fn push(request: PushRequest) -> Push {
    let created_at = SystemClock.now().as_millis();
    let pending = |mut op: Operation| {
        op.seen_version = None;
        Pending {
            id: op.stamp.op_id.clone(),
            op,
            created_at,
            attempts: 0,
            status: "pending",
        }
    };
    Push {
        scope: request.scope,
        ops: request.ops.into_iter().map(pending).collect(),
    }
}

/// Puts results in the order of their operations, which these servers do not promise.
pub(super) fn sort_results(sent: &[OpId], response: &mut PushResponse) {
    let places: HashMap<_, _> = sent.iter().zip(0..).collect();
    if places.len() == sent.len() {
        (response.results).sort_by_key(|result| places.get(&result.op_id).copied());
    }
}

/// `request` without what these servers refuse or do not know.
pub(super) fn pull(request: &PullRequest) -> PullRequest {
    let plain = PullRequest::new(request.scope.clone(), request.cursor).with_limit(request.limit);
    match request.table_filter() {
        Some(tables) if tables.len() <= FILTER_TABLES => plain.with_tables(tables),
        _ => plain,
    }
}

/// Reads the answer to `request`.
pub(super) fn page(request: &PullRequest, body: &[u8]) -> Result<Page> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct SnapshotDemand {
        requires_snapshot: Option<bool>,
    }

    if answer::parse::<SnapshotDemand>(body, "a page")?.requires_snapshot == Some(true) {
        let cursor = request.cursor;
        let message = format!(
            "the server no longer has the history after version {cursor} and requires a \
             snapshot, which is not part of the protocol that this client speaks"
        );
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    let mut page: Page = answer::parse(body, "a page")?;
    if let Some(tables) = request.table_filter() {
        page.changes.retain(|change| tables.contains(&change.table));
    }
    Ok(page)
}
