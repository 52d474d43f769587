//! Brings the server's log into the replica.

use std::time::Duration;

use synclane_core::{
    Capability, CursorReport, Error, ErrorKind, Page, ProviderInfo, PullRequest, Result, Version,
};

use super::Engine;
use crate::outbox::recover;
use crate::records::pages::{self, Applied, Asked};
use crate::records::scan::Server;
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
            if let Some(end) = self.unless_restored(info, end).await? {
                *self.is_in_doubt.lock() = false;
                if Some(end) < awaited {
                    self.store.write(recover::resend_answered).await?;
                }
                return self.learn_origin(info).await;
            }
        }
        Err(Error::new(
            ErrorKind::Protocol,
            "the server keeps telling this replica to start again",
        ))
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
            let server = match page.has_more {
                true => Server::Same,
                false => self.scanned_server(info, progress, &page).await?,
            };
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
            let (applied, next) = futures_util::join!(self.apply(asked, page, server), fetch);
            match (applied?, next) {
                (Applied::Restart, _) => return Ok(None),
                (Applied::Whole, None) => return Ok(Some(request.cursor)),
                (Applied::Whole, Some(next)) => page = next?,
            }
        }
    }

    pub(super) async fn pull(&self, request: PullRequest) -> Result<Page> {
        let request = request.with_limit(self.page_size.lock().get());
        let result = self.timed(self.provider.pull(request)).await;
        self.page_size.lock().pulled(result.as_ref().err());
        result
    }

    pub(super) async fn apply(&self, asked: Asked, page: Page, server: Server) -> Result<Applied> {
        let changes = page.changes.len() as u64;
        let bulk = match page.has_more {
            true => Some(self.store.wal.bulk().await),
            false => None,
        };
        let applying = move |w: &mut Writer| {
            Ok((pages::apply(w, asked, page, server)?, w.counters.last_entry))
        };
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
