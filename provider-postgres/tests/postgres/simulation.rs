//! Real devices on a bad network, against a real server.

use std::sync::Arc;

use synclane_conformance::simulation::Simulation;
use synclane_conformance::{Backend, Harness, HarnessResult};
use synclane_core::{Schema, SyncProvider, async_trait};
use synclane_postgres::PostgresProvider;

use crate::support::Database;

struct Fresh(Database, Schema);

#[async_trait]
impl Backend for Fresh {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        let builder = PostgresProvider::builder().with_schema(self.1.clone());
        Ok(Arc::new(builder.connect(&self.0.url).await?))
    }
}

#[test]
fn devices_keep_every_invariant() {
    let harness = Harness::from_backend(async |schema| Ok(Fresh(Database::new().await, schema)));
    Simulation::new(harness).check(0..4);
}
