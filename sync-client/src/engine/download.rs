//! Brings the server's log into the replica.

use std::time::Duration;

use synclane_core::{
    Capability, CursorReport, Error, ErrorKind, Page, ProviderInfo, PullRequest, Result, Version,
};

use super::Engine;
use crate::ScanReason;
use crate::outbox::recover;
use crate::records::pages::{self, Applied, Asked};
use crate::records::scan;
use crate::store::Writer;
use crate::store::meta::Progress;

/// How often reading may start over before the server is taken to be at fault.
const RESTARTS: u32 = 3;

/// How often to tell the server that the device lives, when its cursor stands still.
const HEARTBEAT: Duration = Duration::from_secs(60 * 60);

impl Engine<'_> {
    /// Reads the log to its end, scanning if need be.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) async fn catch_up(&self, info: &ProviderInfo) -> Result<()> {
        // Asked first, so that the log that is read is newer than these answers.
        let awaited = self.store.read(recover::awaited_cursor).await?;
        for _ in 0..=RESTARTS {
            let progress = self.store.progress().await?;
            let end = self.read_on(info, &progress).await;
            match self.unless_restored(end).await? {
                Some(end) if Some(end) < awaited => {
                    return self.store.write(recover::resend_answered).await;
                }
                Some(_) => return Ok(()),
                None => {}
            }
        }
        Err(Error::new(
            ErrorKind::Protocol,
            "the server keeps telling this replica to start again",
        ))
    }

    /// Turns word of a restored server into the start of a scan.
    pub(super) async fn unless_restored<T>(&self, result: Result<Option<T>>) -> Result<Option<T>> {
        match result {
            Err(error) if error.kind() == ErrorKind::HistoryDiverged => {
                tracing::warn!("{error:#}");
                self.store
                    .write(|w| scan::begin(w, ScanReason::Restored))
                    .await
                    .map(|()| None)
            }
            result => result,
        }
    }

    /// The request for what comes after `progress`.
    pub(super) fn request(&self, info: &ProviderInfo, progress: &Progress) -> PullRequest {
        let at = progress.reading_at();
        let mut request = PullRequest::new(progress.scope(), at.cursor)
            .with_limit(self.page_size.lock().get())
            .with_checkpoint(at.checkpoint.clone())
            .with_latest_only(progress.scan.is_some() && info.has(Capability::Retention));
        request.tables = progress
            .filter
            .tables
            .as_ref()
            .map(|tables| tables.iter().cloned().collect());
        request
    }

    /// Gives the cursor at the end of the log, or none if reading must start over.
    async fn read_on(&self, info: &ProviderInfo, progress: &Progress) -> Result<Option<Version>> {
        let mut request = self.request(info, progress);
        let mut page = self.pull(request.clone()).await?;
        if let Some(head) = page
            .head
            .filter(|_| page.has_more && request.cursor.is_zero())
        {
            // Keeps compaction from overtaking the scan.
            self.report(progress, head).await;
        }
        loop {
            let asked = Asked {
                cursor: request.cursor,
                epoch: progress.epoch,
            };
            if !page.has_more {
                self.check_history(info, progress).await?;
            }
            request.advance(&page);
            let goes_on = page.has_more && request.cursor > asked.cursor;
            // The next page travels while this one is applied.
            let fetch = async {
                if goes_on {
                    Some(self.pull(request.clone()).await)
                } else {
                    None
                }
            };
            let (applied, next) = futures_util::join!(self.apply(asked, page), fetch);
            match (applied?, next) {
                (Applied::Restart, _) => return Ok(None),
                (Applied::Whole, None) => return Ok(Some(request.cursor)),
                (Applied::Whole, Some(next)) => page = next?,
            }
        }
    }

    /// A rescan starts from zero, so it cannot notice a restore. Before it replaces the
    /// old cursor, this has the server vouch for that one last time.
    async fn check_history(&self, info: &ProviderInfo, progress: &Progress) -> Result<()> {
        let is_blind =
            (progress.scan.as_ref()).is_some_and(|scan| scan.staged.is_some() && !scan.heals);
        if !is_blind || !info.has(Capability::HistoryCheck) {
            return Ok(());
        }
        let mut request = self.request(info, progress).with_limit(1);
        request.cursor = progress.position.cursor;
        request.checkpoint.clone_from(&progress.position.checkpoint);
        self.timed(self.provider.pull(request)).await.map(drop)
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let request = request.with_limit(self.page_size.lock().get());
        let result = self.timed(self.provider.pull(request)).await;
        self.page_size.lock().pulled(result.as_ref().err());
        result
    }

    pub(super) async fn apply(&self, asked: Asked, page: Page) -> Result<Applied> {
        let changes = page.changes.len() as u64;
        let bulk = match page.has_more {
            true => Some(self.store.wal.bulk().await),
            false => None,
        };
        let applying =
            move |w: &mut Writer| Ok((pages::apply(w, asked, page)?, w.counters.last_entry));
        let (applied, last_entry) = self.store.write(applying).await?;
        if bulk.is_none() {
            self.store.wal.end_bulk();
        }
        self.page_size.lock().applied(last_entry);
        if applied == Applied::Whole {
            self.tally.lock().pulled += changes;
        }
        Ok(applied)
    }

    /// Tells the server the cursor, if that is news or the last word was long ago.
    pub(super) async fn report_cursor(&self) -> Result<()> {
        let progress = self.store.progress().await?;
        let (cursor, now) = (progress.position.cursor, self.store.config.clock.now());
        let is_known = |(reported, at)| {
            reported == cursor && (at..synclane_core::Timestamp::plus(at, HEARTBEAT)).contains(&now)
        };
        if progress.reported.is_some_and(is_known) || !self.report(&progress, cursor).await {
            return Ok(());
        }
        self.store
            .write(move |w| {
                w.progress_mut().reported = Some((cursor, now));
                Ok(())
            })
            .await
    }

    /// A report that is lost only makes a rescan likelier, so it stops nothing.
    async fn report(&self, progress: &Progress, cursor: Version) -> bool {
        let report = CursorReport::new(progress.scope(), &progress.device, cursor)
            .with_user(progress.user.clone());
        let result = self.timed(self.provider.report_cursor(report)).await;
        result
            .inspect_err(|error| tracing::debug!("cannot report the cursor: {error:#}"))
            .is_ok()
    }
}
