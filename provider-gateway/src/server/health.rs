//! Asks the backend whether it is healthy.

use std::time::Duration;

use synclane_core::{Health, SyncProvider};
use tokio::sync::Mutex;
use tokio::time::Instant;

const TIMEOUT: Duration = Duration::from_secs(5);

/// The last result, and when it came. Concurrent requests share one call to the backend,
/// because the routes that use this need no authentication.
#[derive(Debug, Default)]
pub(super) struct HealthCheck(Mutex<Option<(Instant, Option<Health>)>>);

impl HealthCheck {
    /// The backend's health, or none if the backend fails or does not answer.
    pub(super) async fn run(&self, provider: &dyn SyncProvider) -> Option<Health> {
        let asked = Instant::now();
        let mut last = self.0.lock().await;
        if let Some((answered, health)) = &*last
            && *answered > asked
        {
            return health.clone();
        }
        let health = match tokio::time::timeout(TIMEOUT, provider.health()).await {
            Ok(health) => health.map_err(|error| format!("{error:#}")),
            Err(_) => Err("it did not answer in time".into()),
        };
        let health = health.inspect_err(|cause| tracing::warn!(?cause, "the backend is unhealthy"));
        last.insert((Instant::now(), health.ok())).1.clone()
    }
}
