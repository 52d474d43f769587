//! A real file, for the conformance suite and the simulation.

use std::path::PathBuf;
use std::sync::Arc;

use synclane_conformance::{Backend, Harness, HarnessResult};
use synclane_core::{Schema, SyncProvider, async_trait};
use synclane_sqlite::SqliteProvider;
use tempfile::TempDir;

struct File {
    folder: TempDir,
    schema: Schema,
}

impl File {
    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

#[async_trait]
impl Backend for File {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect_with(self.schema.clone()).await
    }

    async fn connect_with(&self, schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        let builder = SqliteProvider::builder(self.path("server.db"));
        Ok(Arc::new(builder.with_schema(schema).open().await?))
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn restart(&self) -> HarnessResult {
        Ok(())
    }

    async fn backup(&self) -> HarnessResult {
        let provider = SqliteProvider::open(self.path("server.db")).await?;
        provider.backup(self.path("backup.db")).await?;
        provider.dispose().await;
        Ok(())
    }

    async fn restore(&self) -> HarnessResult {
        std::fs::copy(self.path("backup.db"), self.path("server.db"))?;
        Ok(())
    }
}

pub(crate) fn harness() -> Harness {
    Harness::from_backend(async |schema| {
        let folder = tempfile::tempdir()?;
        Ok(File { folder, schema })
    })
}
