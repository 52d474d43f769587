//! Real devices on a bad network, against the real functions.

use std::sync::Arc;

use synclane_conformance::simulation::Simulation;
use synclane_conformance::{Backend, Harness, HarnessResult};
use synclane_convex::ConvexProvider;
use synclane_core::{Schema, SyncProvider, async_trait};

use crate::local::LocalConvex;

struct Local(LocalConvex, Schema);

#[async_trait]
impl Backend for Local {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        let builder = ConvexProvider::builder(self.0.url()).with_server_key(LocalConvex::KEY);
        Ok(Arc::new(builder.with_schema(self.1.clone()).build()?))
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

#[test]
fn devices_keep_every_invariant() {
    let harness = Harness::from_backend(async |schema| Ok(Local(LocalConvex::start(), schema)));
    Simulation::new(harness).check(0..4);
}
