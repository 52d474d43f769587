//! Compaction on a timer.

use std::sync::Arc;
use std::time::Duration;

use synclane_core::{Compaction, Error};

use super::state::Shared;

/// The first round comes soon, or a gateway that is restarted often would never compact.
const FIRST_ROUND: Duration = Duration::from_secs(60);

pub(super) async fn run_until_closed(shared: Arc<Shared>) {
    shared
        .closed
        .run_until_cancelled(periodically(&shared))
        .await;
}

async fn periodically(shared: &Shared) {
    let interval = shared.settings.compaction_interval;
    let Some((interval, compaction)) = interval.zip(shared.provider.compaction()) else {
        return;
    };
    tokio::time::sleep(interval.min(FIRST_ROUND)).await;
    loop {
        round(shared, compaction).await;
        tokio::time::sleep(interval).await;
    }
}

/// Compacts each workspace in turn. One that fails does not hold up the rest.
async fn round(shared: &Shared, compaction: &dyn Compaction) {
    let report = |error: Error| {
        shared.metrics.compaction_failures.inc();
        tracing::warn!(cause = ?format!("{error:#}"), "compaction failed");
    };
    let workspaces = match compaction.workspaces().await {
        Ok(workspaces) => workspaces,
        Err(error) => return report(error),
    };
    for workspace in workspaces {
        match compaction
            .compact(&workspace, &shared.settings.retention)
            .await
        {
            Ok(done) if done.removed_changes == 0 && done.removed_tombstones == 0 => {}
            Ok(done) => {
                shared.metrics.count_compaction(&done);
                tracing::info!(?workspace, ?done, "compacted");
            }
            Err(error) => report(error.context(format_args!("workspace {workspace:?}"))),
        }
        tokio::task::yield_now().await;
    }
}
