//! The conformance suite, through a gateway on loopback over the memory provider.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use synclane_conformance::{Backend, Harness, HarnessResult, suite};
use synclane_core::storage::Rules;
use synclane_core::{MemoryBackup, MemoryProvider, RetentionPolicy, SyncProvider, async_trait};
use synclane_gateway::{Auth, Gateway, GatewayProvider};
use tokio::task::JoinSet;

struct Served {
    memory: MemoryProvider,
    backup: OnceLock<MemoryBackup>,
    gateways: Mutex<JoinSet<synclane_core::Result<()>>>,
}

#[async_trait]
impl Backend for Served {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        let (listener, url) = synclane_test_support::listen().await;
        // The cases say what to keep, and the gateway never keeps less than its own policy.
        let nothing = RetentionPolicy::default()
            .with_retention(Duration::ZERO)
            .with_device_expiry(Duration::ZERO)
            .with_receipt_retention(Duration::ZERO);
        let gateway = Gateway::builder(Arc::new(self.memory.clone()), Auth::none())
            .with_retention(nothing)
            .with_compaction_interval(None)
            .build()?;
        let serving = gateway.serve(listener, std::future::pending());
        self.gateways.lock().spawn(serving);
        Ok(Arc::new(GatewayProvider::new(url)?))
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn restart(&self) -> HarnessResult {
        self.gateways.lock().abort_all();
        Ok(())
    }

    async fn backup(&self) -> HarnessResult {
        self.backup.get_or_init(|| self.memory.backup());
        Ok(())
    }

    async fn restore(&self) -> HarnessResult {
        let backup = self.backup.get().ok_or("no backup")?;
        self.memory.restore(backup.clone());
        Ok(())
    }
}

suite!(Harness::from_backend(async |schema| {
    Ok(Served {
        memory: MemoryProvider::with_rules(Rules::new(schema)?),
        backup: OnceLock::new(),
        gateways: Mutex::default(),
    })
}));
