//! The least that a provider can be: no capabilities, no head, and a log of every
//! write, also of those that lose.

use std::collections::HashMap;

use parking_lot::Mutex;
use synclane_conformance::Harness;
use synclane_core::{
    Change, Limits, OpResult, OperationKind, Page, PullRequest, PushRequest, PushResponse, Result,
    SyncProvider, Version, WorkspaceId, async_trait,
};

#[derive(Default)]
pub(crate) struct Plain {
    pub(crate) logs: Mutex<HashMap<WorkspaceId, Vec<Change>>>,
    /// Whether it also checks no operation and applies no filter, which is all that can be
    /// assumed of a server of the base protocol.
    pub(crate) is_unchecked: bool,
}

#[async_trait]
impl SyncProvider for Plain {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let (mut logs, mut results) = (self.logs.lock(), Vec::new());
        let log = logs.entry(request.scope.workspace).or_default();
        for op in request.ops {
            let id = op.stamp.op_id.clone();
            if let Some(first) = log.iter().find(|change| change.stamp.op_id == id) {
                results.push(OpResult::applied(id, first.version));
            } else if !self.is_unchecked
                && let Err(error) = Limits::default().check_operation(&op)
            {
                results.push(OpResult::rejected(id, &error));
            } else {
                let version = Version::new(log.len() as u64 + 1);
                let payload = op.payload.clone().filter(|_| op.kind == OperationKind::Put);
                let mut change = Change::new(version, op.record_key(), payload, op.stamp);
                change.project = op.project.or(request.scope.project.clone());
                log.push(change);
                results.push(OpResult::applied(id, version));
            }
        }
        Ok(PushResponse::new(results, Version::new(log.len() as u64)))
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let mut logs = self.logs.lock();
        let log = logs.entry(request.scope.workspace.clone()).or_default();
        let start = log.len().min(request.cursor.get() as usize);
        let end = log.len().min(start.saturating_add(request.limit));
        let changes = log[start..end]
            .iter()
            .filter(|change| self.is_unchecked || request.selects(change));
        Ok(Page::new(
            changes.cloned().collect(),
            Version::new(end as u64),
            end < log.len(),
        ))
    }
}

pub(crate) fn harness() -> Harness {
    Harness::new(async |_| Ok(Plain::default()))
}
