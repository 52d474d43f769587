//! Keeps writes away from a server that was replaced while a stream was down.
//!
//! A subscription reconnects, or polls, without telling its subscriber. Until the server
//! has checked its checkpoint again, it may be another server. So a subscription without
//! a stream registers its position here, and a push first has the server check that.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use synclane_core::{PullRequest, RealmRequest, WorkspaceId};

/// The positions of the subscriptions that have no stream at the moment.
#[derive(Debug, Default)]
pub(super) struct PushGuard(Mutex<Vec<Weak<PullRequest>>>);

impl PushGuard {
    /// Registers the position of `subscription` until the result is dropped. A position
    /// without a checkpoint cannot be checked, and is not registered.
    pub(super) fn register(&self, subscription: &PullRequest) -> Option<Arc<PullRequest>> {
        subscription.checkpoint.as_ref()?;
        let mut check = subscription.clone().with_limit(1);
        // The check needs no subscriptions and no backfills.
        check.realms = check.realms.map(|_| RealmRequest::default());
        let check = Arc::new(check);
        let mut checks = self.0.lock();
        checks.retain(|check| check.strong_count() > 0);
        checks.push(Arc::downgrade(&check));
        Some(check)
    }

    /// The pulls that must succeed before a push to `workspace` is sent.
    pub(super) fn checks(&self, workspace: &WorkspaceId) -> Vec<PullRequest> {
        let checks = self.0.lock();
        (checks.iter().filter_map(Weak::upgrade))
            .filter(|check| check.scope.workspace == *workspace)
            .map(Arc::unwrap_or_clone)
            .collect()
    }
}
