//! The conformance suite, on the local server or on the deployment in `SYNCLANE_TEST_CONVEX_URL`.

#[path = "support/backend.rs"]
mod backend;
#[path = "support/local.rs"]
mod local;

use std::sync::Arc;

use backend::{local_harness, provider};
use synclane_conformance::{Backend, Harness, HarnessResult, suite};
use synclane_core::{Schema, SyncProvider, async_trait};

struct Hosted((String, String), Schema);

#[async_trait]
impl Backend for Hosted {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        provider(&self.0.0, &self.0.1, &self.1)
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }
}

fn harness() -> Harness {
    match local::hosted() {
        Some(hosted) => Harness::from_backend(move |schema| {
            std::future::ready(Ok(Hosted(hosted.clone(), schema)))
        })
        .without_access_rules(),
        None => local_harness(),
    }
}

suite!(harness());
