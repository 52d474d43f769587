//! The conformance suite, on the local server or on the deployment in `SYNCLANE_TEST_CONVEX_URL`.

#[path = "support/local.rs"]
mod local;

use std::sync::Arc;

use local::LocalConvex;
use synclane_conformance::{Backend, Harness, HarnessResult, suite};
use synclane_convex::ConvexProvider;
use synclane_core::{Schema, SyncProvider, async_trait};

fn provider(url: &str, key: &str, schema: &Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
    let builder = ConvexProvider::builder(url).with_server_key(key);
    Ok(Arc::new(builder.with_schema(schema.clone()).build()?))
}

struct Local(LocalConvex, Schema);

#[async_trait]
impl Backend for Local {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        provider(self.0.url(), LocalConvex::KEY, &self.1)
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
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
        }),
        None => Harness::from_backend(async |schema| Ok(Local(LocalConvex::start(), schema))),
    }
}

suite!(harness());
