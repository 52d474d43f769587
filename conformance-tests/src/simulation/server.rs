//! The real provider. It works on a runtime of its own while the simulation's
//! thread waits, so no virtual time passes during its I/O.

use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use synclane_core::{
    Capability, Error, ErrorKind, ProviderInfo, PullRequest, PushRequest, PushResponse, Result,
    RetentionPolicy, Scope, Stamp, SyncProvider, Version,
};
use tokio::runtime::Handle;

use super::world::World;
use super::{Broken, Checked, Invariant, trace};
use crate::Backend;
use crate::backend::NotOffered;

/// Where the provider's futures run.
#[derive(Clone)]
pub(super) struct Io {
    pub(super) runtime: Handle,
    pub(super) timeout: Duration,
}

impl Io {
    pub(super) fn wait<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Checked<T> {
        let _inside = self.runtime.enter();
        // A provider without I/O is done at the first poll, and needs no other thread.
        let mut work = Box::pin(tokio::task::unconstrained(work));
        if let Poll::Ready(done) = work.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            return Ok(done);
        }
        let (sender, receiver) = mpsc::channel();
        let task = self
            .runtime
            .spawn(work.map(move |done| sender.send(done).is_ok()));
        receiver.recv_timeout(self.timeout).map_err(|cause| {
            task.abort();
            let detail = format!("the provider panicked or hung: {cause}");
            Broken(Invariant::Runs, detail)
        })
    }
}

pub(super) struct Server {
    pub(super) io: Io,
    pub(super) backend: Arc<dyn Backend>,
    pub(super) provider: Mutex<Arc<dyn SyncProvider>>,
    pub(super) info: ProviderInfo,
    pub(super) scope: Scope,
}

impl World {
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

    /// Has the provider judge a batch, and shows the oracle all that came of it.
    pub(super) fn push(&self, device: usize, request: PushRequest) -> Result<PushResponse> {
        // Every provider rejects a clock past the limit, which stands in for a
        // permission that comes and goes.
        let mut sent = request.clone();
        for op in &mut sent.ops {
            if self.weather.lock().refused.contains(&op.record_key())
                && !self.oracle.lock().history.is_judged(&op.stamp.op_id)
            {
                op.stamp.clock = Stamp::MAX_CLOCK + 1;
            }
        }
        let response = self.ask(async |provider| provider.push(sent).await)?;
        for (op, result) in request.ops.iter().zip(&response.results) {
            self.say(Some(device), "pushed", trace::operation(op, result));
            self.trace.lock().count(result.status.as_str());
        }
        self.note(self.record(&request, &response));
        self.moved.notify_waiters();
        Ok(response)
    }

    fn record(&self, request: &PushRequest, response: &PushResponse) -> Checked {
        let mut next = PullRequest::new(self.server.scope.clone(), self.head());
        let mut changes = Vec::new();
        loop {
            let asked = next.clone();
            let page = self.ask(async |provider| provider.pull(asked).await)?;
            let goes_on = page.has_more && page.next_cursor > next.cursor;
            next.advance(&page);
            changes.extend(page.changes);
            if !goes_on {
                break;
            }
        }
        for change in &changes {
            self.say(None, "logged", trace::change(change));
        }
        (self.oracle.lock().history).record(&request.ops, &response.results, changes)
    }

    pub(super) fn head(&self) -> Version {
        self.oracle.lock().history.head()
    }

    /// Compacts all that it may: up to the slowest device, or past it.
    pub(super) fn compact(&self) -> Checked {
        let mut policy = RetentionPolicy::default().with_retention(Duration::ZERO);
        if !self.one_in(3) {
            policy = policy.with_device_expiry(Duration::ZERO);
        }
        let workspace = self.server.scope.workspace.clone();
        let done = self.ask(async move |provider| match provider.compaction() {
            Some(compaction) => compaction.compact(&workspace, &policy).await.map(Some),
            None => Ok(None),
        })?;
        if let Some(done) = done {
            self.say(None, "compacted", format_args!("to v{}", done.horizon));
            self.oracle.lock().history.compacted(done.horizon);
        }
        Ok(())
    }

    /// Makes the backup, and says whether the backend could.
    pub(super) fn back_up(&self) -> Checked<bool> {
        let backend = self.server.backend.clone();
        match self.server.io.wait(async move { backend.backup().await })? {
            Err(error) if error.is::<NotOffered>() => return Ok(false),
            made => made?,
        }
        self.say(None, "backed up", format_args!("at v{}", self.head()));
        self.oracle.lock().history.backed_up();
        Ok(true)
    }

    pub(super) fn restore(&self) -> Checked {
        let (backend, old) = (
            self.server.backend.clone(),
            self.server.provider.lock().clone(),
        );
        let restored = self.server.io.wait(async move {
            old.dispose().await;
            backend.restore().await?;
            backend.connect().await
        });
        *self.server.provider.lock() = restored??;
        self.oracle.lock().history.restored();
        self.say(None, "restored", format_args!("to v{}", self.head()));
        self.moved.notify_waiters();
        Ok(())
    }

    pub(super) fn has(&self, capability: Capability) -> bool {
        self.server.info.has(capability)
    }
}
