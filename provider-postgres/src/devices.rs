//! Stores how far each device has read, so that compaction can wait for it.

use synclane_core::{CursorReport, Limits, Result, UserId};

use crate::backend::Backend;
use crate::rows::{maybe_text, only};
use crate::sql::Script;

pub(crate) async fn report(backend: &Backend, report: &CursorReport) -> Result<()> {
    Limits::check_report(report)?;
    let schema = &backend.schema;
    let (workspace, device) = (report.scope.workspace.as_str(), report.device.as_str());
    let script = Script::new()
        .then("SET TRANSACTION ISOLATION LEVEL READ COMMITTED", &[])
        .then(
            &format!(
                "INSERT INTO {schema}.devices AS old (workspace, device, version, seen_at, owner)
                 VALUES (?, ?, ?, ?, ?)
                 ON CONFLICT (workspace, device) DO UPDATE
                 SET version = excluded.version,
                     seen_at = excluded.seen_at,
                     owner = coalesce(old.owner, excluded.owner)
                 WHERE (old.owner = excluded.owner) IS NOT FALSE"
            ),
            &[
                &workspace,
                &device,
                &report.version,
                &backend.clock.now().as_millis(),
                &report.user.as_ref().map(UserId::as_str),
            ],
        )
        .then(
            &format!("SELECT owner FROM {schema}.devices WHERE workspace = ? AND device = ?"),
            &[&workspace, &device],
        );
    let [_, _, stored] = backend.run(script).await?;
    let owner = maybe_text(only(&stored)?, 0)?.map(UserId::from);
    report.check_owner(owner.as_ref())
}
