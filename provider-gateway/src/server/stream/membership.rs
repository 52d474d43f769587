//! Checks that the users who have a stream open are still members of the workspace.
//!
//! This polls, because members are also removed by other processes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use synclane_core::{Error, ErrorKind, UserId, WorkspaceId};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::server::access::{self, RoleSource};
use crate::server::failure;
use crate::server::weak_map::WeakMap;

const TIMEOUT: Duration = Duration::from_secs(10);
/// After this many checks have failed in a row, all streams of the workspace end.
const MAX_FAILURES: u32 = 2;

/// For each user with a stream, the channel that tells their streams why they must end.
type Users = Mutex<HashMap<UserId, watch::Sender<Option<Error>>>>;

/// Runs one periodic check for each workspace that has open streams.
pub(super) struct MembershipChecks {
    roles: RoleSource,
    interval: Duration,
    running: WeakMap<WorkspaceId, WorkspaceCheck>,
}

/// The check of one workspace. Its task stops when this is dropped.
struct WorkspaceCheck {
    users: Arc<Users>,
    _running: DropGuard,
}

/// Tells one stream when its user has been removed.
pub(super) struct MemberWatch {
    _check: Arc<WorkspaceCheck>,
    reason: watch::Receiver<Option<Error>>,
}

impl MembershipChecks {
    pub(super) fn new(roles: RoleSource, interval: Duration) -> Self {
        Self {
            roles,
            interval,
            running: WeakMap::default(),
        }
    }

    pub(super) fn watch(&self, workspace: &WorkspaceId, user: &UserId) -> MemberWatch {
        let start = || {
            let (users, stop) = (Arc::<Users>::default(), CancellationToken::new());
            let work = check_periodically(
                Arc::clone(&users),
                self.roles.clone(),
                workspace.clone(),
                self.interval,
            );
            tokio::spawn(stop.clone().run_until_cancelled_owned(work));
            WorkspaceCheck {
                users,
                _running: stop.drop_guard(),
            }
        };
        let check = self.running.share(workspace.clone(), |_| true, start);
        let reason = (check.users.lock().entry(user.clone()).or_default()).subscribe();
        MemberWatch {
            _check: check,
            reason,
        }
    }
}

impl MemberWatch {
    /// Waits until the user is not known to be a member any more, and says why.
    pub(super) async fn removed(mut self) -> Error {
        let reason = self.reason.wait_for(Option::is_some).await;
        let reason = reason.ok().and_then(|reason| reason.clone());
        reason.unwrap_or_else(check_failed)
    }
}

fn check_failed() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "cannot check the members of a workspace",
    )
}

async fn check_periodically(
    streaming: Arc<Users>,
    roles: RoleSource,
    workspace: WorkspaceId,
    interval: Duration,
) {
    use futures_util::FutureExt;

    let mut failures = 0;
    loop {
        tokio::time::sleep(interval).await;
        let users = {
            let mut streaming = streaming.lock();
            streaming.retain(|_, channel| !channel.is_closed());
            streaming.keys().cloned().collect()
        };
        // If a panic in the application's code ended this task, no stream would ever end.
        let check =
            std::panic::AssertUnwindSafe(roles.non_members(&workspace, users)).catch_unwind();
        match tokio::time::timeout(TIMEOUT, check).await {
            Ok(Ok(Ok(non_members))) => {
                failures = 0;
                for user in non_members {
                    if let Some(channel) = streaming.lock().remove(&user) {
                        channel.send_replace(Some(access::not_a_member(&workspace, &user)));
                    }
                }
                continue;
            }
            Ok(Ok(Err(cause))) => failure::log(&check_failed().with_source(cause)),
            _ => failure::log(&check_failed()),
        }
        failures += 1;
        if failures >= MAX_FAILURES {
            streaming.lock().clear();
        }
    }
}
