use std::time::Duration;

use synclane_core::{Capability, Compacted, Compaction, CursorReport, ErrorKind, RetentionPolicy};

use super::Session;
use crate::verdict::{Stop, Verdict, same, skip_if};

const OWN_RETENTION: &str = "the server does not compact below its own retention";

impl Session {
    /// A policy under which only devices hold compaction back.
    pub(crate) fn no_retention() -> RetentionPolicy {
        RetentionPolicy::default().with_retention(Duration::ZERO)
    }

    pub(crate) fn compaction(&self) -> Verdict<&dyn Compaction> {
        self.require(Capability::Retention)?;
        let missing = || Stop::Skipped("the provider does not compact on request".into());
        self.provider.compaction().ok_or_else(missing)
    }

    /// Reports that `device`, which has no user, has read up to `version`.
    pub(crate) async fn report(&self, device: &str, version: u64) -> Verdict {
        self.send_report(CursorReport::new(self.scope.clone(), device, version))
            .await
    }

    pub(crate) async fn send_report(&self, report: CursorReport) -> Verdict {
        self.context.transcript.note_request("report", &report);
        Ok(self.provider.report_cursor(report).await?)
    }

    pub(crate) async fn compact(&self, policy: RetentionPolicy) -> Verdict<Compacted> {
        let compaction = self.compaction()?;
        // A backend may count only an earlier millisecond as past.
        tokio::time::sleep(Duration::from_millis(20)).await;
        self.context.transcript.note(format!("compact {policy:?}"));
        match compaction.compact(&self.scope.workspace, &policy).await {
            Err(error)
                if self.context.settings.keeps_own_retention
                    && matches!(
                        error.kind(),
                        ErrorKind::Invalid
                            | ErrorKind::Forbidden
                            | ErrorKind::Unsupported
                            | ErrorKind::NotFound
                    ) =>
            {
                Err(Stop::Skipped(format!(
                    "the server refuses to compact: {}",
                    crate::verdict::clip(error.message(), 200)
                )))
            }
            done => Ok(done?),
        }
    }

    /// Compacts all that it can, which must be up to `horizon`.
    pub(crate) async fn compact_to(&self, horizon: u64) -> Verdict<Compacted> {
        let done = self.compact(Self::no_retention()).await?;
        skip_if(
            self.context.settings.keeps_own_retention && done.horizon.is_zero(),
            OWN_RETENTION,
        )?;
        same(
            "compaction goes as far as age and devices allow, and no further",
            horizon,
            done.horizon.get(),
        )?;
        Ok(done)
    }
}
