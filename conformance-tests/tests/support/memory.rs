//! The memory provider, with every ability that a harness can offer.

use std::sync::{Arc, OnceLock};

use synclane_conformance::{Backend, Harness, HarnessResult};
use synclane_core::storage::Rules;
use synclane_core::{MemoryBackup, MemoryProvider, Schema, SyncProvider, async_trait};

struct Memory {
    provider: MemoryProvider,
    backup: OnceLock<MemoryBackup>,
}

#[async_trait]
impl Backend for Memory {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        Ok(Arc::new(self.provider.clone()))
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn connect_with(&self, schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        let provider = MemoryProvider::with_rules(Rules::new(schema)?);
        provider.restore(self.provider.backup());
        Ok(Arc::new(provider))
    }

    /// The shared memory stands in for the disk, and outlives the handles on it.
    async fn restart(&self) -> HarnessResult {
        Ok(())
    }

    async fn backup(&self) -> HarnessResult {
        self.backup.get_or_init(|| self.provider.backup());
        Ok(())
    }

    async fn restore(&self) -> HarnessResult {
        self.provider
            .restore(self.backup.get().ok_or("no backup was made")?.clone());
        Ok(())
    }
}

pub(crate) fn harness() -> Harness {
    Harness::from_backend(async |schema| {
        Ok(Memory {
            provider: MemoryProvider::with_rules(Rules::new(schema)?),
            backup: OnceLock::new(),
        })
    })
}
