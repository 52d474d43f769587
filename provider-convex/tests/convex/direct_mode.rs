//! The conformance suite's cases of realms, with each user signed in to Convex. The test target
//! `conformance` runs them through a server.

use std::sync::Arc;

use synclane_conformance::{Backend, Harness, HarnessResult, Outcome};
use synclane_core::*;

use crate::backend::Local;
use crate::fixtures::*;
use crate::local::LocalConvex;

struct Direct(Local);

#[async_trait]
impl Backend for Direct {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.0.connect().await
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.0.connect().await
    }

    async fn connect_as(
        &self,
        workspace: &WorkspaceId,
        user: &UserId,
        role: Role,
    ) -> HarnessResult<Arc<dyn SyncProvider>> {
        let Local(local, _) = &self.0;
        server(local).set_member(workspace, user, role).await?;
        let login = Login::with(Some(local.token(user.as_str(), 3600)));
        Ok(Arc::new(device(local, login)))
    }

    async fn connect_with(&self, schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.0.connect_with(schema).await
    }

    async fn restart(&self) -> HarnessResult {
        self.0.restart().await
    }

    async fn backup(&self) -> HarnessResult {
        self.0.backup().await
    }

    async fn restore(&self) -> HarnessResult {
        self.0.restore().await
    }
}

#[tokio::test]
async fn users_who_are_signed_in_get_the_guarantees_of_realms() {
    for guarantee in ["p17_", "p18_", "p19_"] {
        let start = async |schema| Ok(Direct(Local(LocalConvex::start(), schema)));
        let harness = Harness::from_backend(start).without_write_checks();
        let report = harness.with_filter(guarantee).run().await;
        println!("{report}");
        assert!(report.is_success());
        for case in &report.cases {
            if let Outcome::Skipped { reason } = &case.outcome {
                assert!(reason.contains("write check"), "{case:?}");
            }
        }
    }
}
