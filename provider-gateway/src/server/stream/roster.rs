//! Who has a stream open in a workspace, checked against its members.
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
use crate::server::gateway::Shared;
use crate::server::registry::Registry;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Streams outlast one failed check. After more, nobody is known to be a member.
const FAILURES: u32 = 2;

type Seats = Mutex<HashMap<UserId, watch::Sender<Option<Error>>>>;

#[derive(Default)]
pub(super) struct Rosters(Registry<WorkspaceId, Roster>);

struct Roster {
    seats: Arc<Seats>,
    _running: DropGuard,
}

/// A stream's place on a roster.
pub(super) struct Seat {
    _roster: Arc<Roster>,
    verdict: watch::Receiver<Option<Error>>,
}

impl Rosters {
    pub(super) fn seat(&self, shared: &Shared, workspace: &WorkspaceId, user: &UserId) -> Seat {
        let start = || {
            let (seats, stop) = (Arc::<Seats>::default(), CancellationToken::new());
            let roles = shared.access.roles.clone();
            let interval = shared.settings.membership_interval;
            let work = review(Arc::clone(&seats), roles, workspace.clone(), interval);
            tokio::spawn(stop.clone().run_until_cancelled_owned(work));
            Roster {
                seats,
                _running: stop.drop_guard(),
            }
        };
        let roster = self.0.share(workspace.clone(), |_| true, start);
        let verdict = (roster.seats.lock().entry(user.clone()).or_default()).subscribe();
        Seat {
            _roster: roster,
            verdict,
        }
    }
}

impl Seat {
    /// Waits until the user has to go, and says why.
    pub(super) async fn lost(mut self) -> Error {
        let verdict = self.verdict.wait_for(Option::is_some).await;
        let verdict = verdict.ok().and_then(|verdict| verdict.clone());
        verdict.unwrap_or_else(unknown)
    }
}

fn unknown() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "cannot check the members of a workspace",
    )
}

async fn review(seats: Arc<Seats>, roles: RoleSource, workspace: WorkspaceId, interval: Duration) {
    use futures_util::FutureExt;

    let mut failures = 0;
    loop {
        tokio::time::sleep(interval).await;
        let users = {
            let mut seats = seats.lock();
            seats.retain(|_, seat| !seat.is_closed());
            seats.keys().cloned().collect()
        };
        // If a panic in the application's code ended this task, no stream would ever end.
        let check = std::panic::AssertUnwindSafe(roles.strangers(&workspace, users)).catch_unwind();
        match tokio::time::timeout(TIMEOUT, check).await {
            Ok(Ok(Ok(strangers))) => {
                failures = 0;
                for user in strangers {
                    if let Some(seat) = seats.lock().remove(&user) {
                        seat.send_replace(Some(access::stranger(&workspace, &user)));
                    }
                }
                continue;
            }
            Ok(Ok(Err(cause))) => failure::log(&unknown().with_source(cause)),
            _ => failure::log(&unknown()),
        }
        failures += 1;
        if failures >= FAILURES {
            seats.lock().clear();
        }
    }
}
