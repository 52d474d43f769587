//! The real provider. It works on a runtime of its own while the simulation's
//! thread waits, so no virtual time passes during its I/O.

use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use synclane_core::{ProviderInfo, SyncProvider, WorkspaceId};
use tokio::runtime::Handle;

use super::violation::{Broken, Checked, Invariant};
use crate::Backend;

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
    /// The workspace that the devices ask for.
    pub(super) workspace: WorkspaceId,
}

/// A workspace that nobody has used. It is not drawn from the seed, because a backend
/// may outlive the run and see the same seed again.
pub(super) fn fresh_workspace() -> WorkspaceId {
    format!("conformance-{}", WorkspaceId::random()).into()
}
