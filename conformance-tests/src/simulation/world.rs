//! What the devices, the network and the oracle share.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use synclane_core::{
    Capability, Change, Error, ErrorKind, PullRequest, PushRequest, PushResponse, RecordKey,
    Result, Schema, Scope, Stamp, SyncProvider, Version, WorkspaceId,
};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::oracle::Oracle;
use super::plan::Plan;
use super::server::Server;
use super::trace::{self, Trace};
use super::violation::{Broken, Checked};

/// Tasks wake each other by `Notify` alone: a `watch` wakes its receivers in an
/// order that no seed decides.
pub(super) struct World {
    pub(super) plan: Plan,
    pub(super) schema: Schema,
    pub(super) server: Server,
    pub(super) began: Instant,
    pub(super) rng: Mutex<Rng>,
    pub(super) oracle: Mutex<Oracle>,
    pub(super) troubles: Mutex<Troubles>,
    pub(super) route: Mutex<Route>,
    /// Notified when the log grows or is replaced.
    pub(super) moved: Notify,
    /// Notified when an answer or a page reaches a device.
    pub(super) delivered: Notify,
    pub(super) trace: Mutex<Trace>,
    /// The first invariant that a task found broken.
    pub(super) broken: Mutex<Option<Broken>>,
}

/// The troubles that last a while.
#[derive(Default)]
pub(super) struct Troubles {
    /// The run is ending, and no call goes wrong at random any more.
    pub(super) is_calm: bool,
    pub(super) offline: BTreeSet<usize>,
    /// The records to which the server refuses writes.
    pub(super) refused: BTreeSet<RecordKey>,
    /// A firewall drops every push that writes this record.
    pub(super) firewalled: Option<RecordKey>,
    /// When the last request that is on its way will arrive.
    pub(super) last_arrival: Option<Instant>,
}

/// Which server the devices reach. Each server is a workspace of the one provider, so that
/// a backend need offer nothing more, and the network swaps the name in each request.
#[derive(Clone)]
pub(super) struct Route {
    /// The server whose log the oracle follows.
    pub(super) home: WorkspaceId,
    /// A wrong server that answers in its place for a while.
    pub(super) stand_in: Option<WorkspaceId>,
    /// How often either has changed. That breaks every connection.
    pub(super) changes: usize,
}

impl Route {
    pub(super) fn workspace(&self) -> WorkspaceId {
        self.stand_in.as_ref().unwrap_or(&self.home).clone()
    }
}

impl World {
    pub(super) fn draw<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.rng.lock())
    }

    pub(super) fn one_in(&self, times: u32) -> bool {
        self.draw(|rng| rng.u32(..times) == 0)
    }

    pub(super) fn has(&self, capability: Capability) -> bool {
        self.server.info.has(capability)
    }

    pub(super) fn head(&self) -> Version {
        self.oracle.lock().history.head()
    }

    pub(super) fn scope(&self) -> Scope {
        Scope::new(self.route.lock().home.clone())
    }

    /// Adds a line to the trace, about a device or else the server.
    pub(super) fn say(&self, device: Option<usize>, kind: &'static str, what: impl Display) {
        if self.broken.lock().is_none() {
            let who = device.map_or("server".into(), |device| format!("d{device}"));
            (self.trace.lock()).add(self.began.elapsed(), &who, kind, &what.to_string());
        }
    }

    /// Ends the run soon if a check failed, from a task that cannot end it itself.
    pub(super) fn note(&self, checked: Checked) {
        if let Err(broken) = checked {
            self.broken.lock().get_or_insert(broken);
        }
    }

    pub(super) fn verdict(&self) -> Checked {
        self.broken.lock().clone().map_or(Ok(()), Err)
    }

    /// Calls the provider with no network between.
    pub(super) fn ask<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        call: impl FnOnce(Arc<dyn SyncProvider>) -> F,
    ) -> Result<T> {
        let provider = self.server.provider.lock().clone();
        self.server
            .io
            .wait(call(provider))
            .unwrap_or_else(|broken| {
                self.note(Err(broken));
                Err(Error::new(ErrorKind::Unavailable, "the run is over"))
            })
    }

    /// Has the home server judge a batch, and shows the oracle all that came of it.
    pub(super) fn push(&self, device: Option<usize>, request: PushRequest) -> Result<PushResponse> {
        // Every provider rejects a clock past the limit, which stands in for a
        // permission that comes and goes.
        let mut request = request;
        for op in &mut request.ops {
            if self.troubles.lock().refused.contains(&op.record_key())
                && !self.oracle.lock().history.is_judged(&op.stamp.op_id)
            {
                op.stamp.clock = Stamp::MAX_CLOCK + 1;
            }
        }
        let sent = request.clone();
        let response = self.ask(async |provider| provider.push(sent).await);
        if let (Some(device), Err(error)) = (device, &response) {
            self.note((self.oracle.lock()).check_error(
                device,
                &format!("{error:#}"),
                &request.ops,
            ));
        }
        let response = response?;
        for (op, result) in request.ops.iter().zip(&response.results) {
            self.say(device, "pushed", trace::operation(op, result));
            self.trace.lock().count(result.status.as_str());
        }
        let logged = self.read_log(self.scope(), self.head());
        self.note(logged.and_then(|changes| {
            for change in &changes {
                self.say(None, "logged", trace::change(change));
            }
            (self.oracle.lock()).pushed(device, &request, &response.results, changes)
        }));
        self.moved.notify_waiters();
        Ok(response)
    }

    pub(super) fn read_log(&self, scope: Scope, after: Version) -> Checked<Vec<Change>> {
        let (mut next, mut changes) = (PullRequest::new(scope, after), Vec::new());
        loop {
            let asked = next.clone();
            let page = self.ask(async |provider| provider.pull(asked).await)?;
            let goes_on = page.has_more && page.next_cursor > next.cursor;
            next.advance(&page);
            changes.extend(page.changes);
            if !goes_on {
                return Ok(changes);
            }
        }
    }
}
