//! The least that a provider can be: no capabilities, no head, and a log of every
//! write, also of those that lose.

use parking_lot::Mutex;
use synclane_conformance::Harness;
use synclane_core::{
    Change, Limits, OpResult, Page, PullRequest, PushRequest, PushResponse, Result, SyncProvider,
    Version, async_trait,
};

/// The log of a single workspace.
#[derive(Default)]
struct Plain(Mutex<Vec<Change>>);

#[async_trait]
impl SyncProvider for Plain {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let (mut log, mut results) = (self.0.lock(), Vec::new());
        for op in request.ops {
            let id = op.stamp.op_id.clone();
            if let Some(first) = log.iter().find(|change| change.stamp.op_id == id) {
                results.push(OpResult::applied(id, first.version));
            } else if let Err(error) = Limits::default().check_operation(&op) {
                results.push(OpResult::rejected(id, &error));
            } else {
                let version = Version::new(log.len() as u64 + 1);
                let mut change = Change::new(version, op.record_key(), op.payload, op.stamp);
                change.project = op.project.or(request.scope.project.clone());
                log.push(change);
                results.push(OpResult::applied(id, version));
            }
        }
        Ok(PushResponse::new(results, Version::new(log.len() as u64)))
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let log = self.0.lock();
        let start = log.len().min(request.cursor.get() as usize);
        let end = log.len().min(start.saturating_add(request.limit));
        let changes = log[start..end]
            .iter()
            .filter(|change| request.selects(change));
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
