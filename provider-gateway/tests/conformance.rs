//! The conformance suite, through a gateway on loopback over the memory provider.
//!
//! In the cases of realms, each user calls the gateway with a token of their own.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use synclane_conformance::{Backend, Harness, HarnessResult, suite};
use synclane_core::storage::Rules;
use synclane_core::{
    Membership, MemoryBackup, MemoryProvider, RetentionPolicy, Role, Schema, SyncProvider, UserId,
    WorkspaceId, async_trait,
};
use synclane_gateway::{Auth, Gateway, GatewayProvider, Jwt};
use tokio::task::JoinSet;

const SECRET: &str = "a secret that only these tests ever use";

struct Served {
    memory: Mutex<MemoryProvider>,
    backup: OnceLock<MemoryBackup>,
    gateways: Mutex<JoinSet<synclane_core::Result<()>>>,
    /// The gateway that all signed-in users call, so that their streams share its feed.
    users_url: Mutex<Option<String>>,
}

impl Served {
    fn memory(&self) -> MemoryProvider {
        self.memory.lock().clone()
    }

    /// Starts another gateway, and gives its URL.
    async fn serve(&self, auth: Auth) -> HarnessResult<String> {
        let (listener, url) = synclane_test_support::listen().await;
        // The cases say what to keep, and the gateway never keeps less than its own policy.
        let nothing = RetentionPolicy::default()
            .with_retention(Duration::ZERO)
            .with_device_expiry(Duration::ZERO)
            .with_receipt_retention(Duration::ZERO);
        let gateway = Gateway::builder(Arc::new(self.memory()), auth)
            .with_retention(nothing)
            .with_compaction_interval(None)
            .with_rate_limit(None)
            .build()?;
        let serving = gateway.serve(listener, std::future::pending());
        self.gateways.lock().spawn(serving);
        Ok(url)
    }
}

#[async_trait]
impl Backend for Served {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.users_url.lock().take();
        // Under access rules a gateway serves only users, so server code holds the provider.
        if self.memory().info().await?.has_access_rules {
            return Ok(Arc::new(self.memory()));
        }
        let url = self.serve(Auth::none()).await?;
        Ok(Arc::new(GatewayProvider::new(url)?))
    }

    async fn connect_as(
        &self,
        workspace: &WorkspaceId,
        user: &UserId,
        role: Role,
    ) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.memory().set_member(workspace, user, role).await?;
        let jwt = Jwt::secret(SECRET)?;
        let token = jwt.mint(user, Duration::from_secs(3600))?;
        let running = self.users_url.lock().clone();
        let url = match running {
            Some(url) => url,
            None => self.serve(Auth::jwt(jwt)).await?,
        };
        *self.users_url.lock() = Some(url.clone());
        let builder = GatewayProvider::builder(url).with_token_source(Arc::new(token));
        Ok(Arc::new(builder.build()?))
    }

    async fn connect_with(&self, schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        let reopened = MemoryProvider::with_rules(Rules::new(schema)?);
        reopened.restore(self.memory().backup());
        *self.memory.lock() = reopened;
        self.connect().await
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn restart(&self) -> HarnessResult {
        self.gateways.lock().abort_all();
        Ok(())
    }

    async fn backup(&self) -> HarnessResult {
        self.backup.get_or_init(|| self.memory().backup());
        Ok(())
    }

    async fn restore(&self) -> HarnessResult {
        let backup = self.backup.get().ok_or("no backup")?;
        self.memory().restore(backup.clone());
        Ok(())
    }
}

suite!(Harness::from_backend(async |schema| {
    Ok(Served {
        memory: Mutex::new(MemoryProvider::with_rules(Rules::new(schema)?)),
        backup: OnceLock::new(),
        gateways: Mutex::default(),
        users_url: Mutex::default(),
    })
}));
