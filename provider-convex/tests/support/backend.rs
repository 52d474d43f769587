//! The local server as a backend for the conformance suite and the simulator.

use std::sync::Arc;

use synclane_conformance::{Backend, Harness, HarnessResult};
use synclane_convex::ConvexProvider;
use synclane_core::{Schema, SyncProvider, async_trait};

use crate::local::LocalConvex;

/// A provider that calls the deployment at `url` as a server.
pub(crate) fn provider(
    url: &str,
    key: &str,
    schema: &Schema,
) -> HarnessResult<Arc<dyn SyncProvider>> {
    let builder = ConvexProvider::builder(url).with_server_key(key);
    Ok(Arc::new(builder.with_schema(schema.clone()).build()?))
}

/// A harness that gives each case an empty local server.
pub(crate) fn local_harness() -> Harness {
    Harness::from_backend(async |schema| Ok(Local(LocalConvex::start(), schema)))
        .without_write_checks()
}

pub(crate) struct Local(pub(crate) LocalConvex, pub(crate) Schema);

#[async_trait]
impl Backend for Local {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        provider(self.0.url(), LocalConvex::KEY, &self.1)
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn connect_with(&self, schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        let provider = provider(self.0.url(), LocalConvex::KEY, &schema)?;
        // The provider connects when it is used, and only then is a schema refused.
        provider.info().await?;
        Ok(provider)
    }

    async fn restart(&self) -> HarnessResult {
        self.0.restart();
        Ok(())
    }

    async fn backup(&self) -> HarnessResult {
        self.0.backup();
        Ok(())
    }

    async fn restore(&self) -> HarnessResult {
        self.0.restore();
        Ok(())
    }
}
