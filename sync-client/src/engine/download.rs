//! Connects to the provider, and brings its log into the replica.

use std::time::Duration;

use futures_util::future::{OptionFuture, join};
use synclane_core::{
    Capability, CursorReport, Error, ErrorKind, Page, ProviderInfo, Result, Timestamp, Version,
};

use super::history;
use super::leader::Engine;
use crate::database::pages::{self, Applied, Asked};
use crate::database::scan::Server;
use crate::database::writer::Writer;
use crate::database::{entries, reads, upkeep};
use crate::model::progress::Progress;
use crate::platform::checkpoints::Checkpoints;

/// How often reading may start over before the server is taken to be at fault.
const RESTARTS: u32 = 3;

/// How often to tell the server that the device is still in use, when its cursor stands still.
const REPORT_INTERVAL: Duration = Duration::from_secs(60 * 60);

/// Learns what the provider can do, makes sure that the right user is signed in, and catches up.
pub(super) async fn connect(engine: &Engine<'_>) -> Result<ProviderInfo> {
    let info = engine.timed(engine.provider.info()).await?;
    let (limits, user) = (info.limits, info.user.clone());
    let adopting = engine.store.write(move |w| {
        if let Some(user) = user.filter(|user| w.progress().user.as_ref() != Some(user)) {
            w.progress_mut().claim_for(&user)?;
        }
        w.set(|progress| &mut progress.limits, limits);
        entries::recall(w)
    });
    adopting.await?;
    history::check_landmark(engine, &info).await?;
    catch_up(engine, &info).await?;
    Ok(info)
}

/// Reads the log to its end, scanning if need be, and then the realms that need a backfill.
pub(super) async fn catch_up(engine: &Engine<'_>, info: &ProviderInfo) -> Result<()> {
    // This is asked first, so that the log that is read is newer than these answers.
    let awaited = engine.store.read(reads::awaited_cursor).await?;
    let mut restarts = 0;
    while restarts <= RESTARTS {
        let end = read_to_end(engine, info, &engine.store.progress().await?).await;
        let Some(end) = history::unless_restored(engine, info, end).await? else {
            restarts += 1;
            continue;
        };
        engine.state().doubts_history = false;
        if info.has(Capability::Realms)
            && !engine
                .store
                .read(reads::realm_request)
                .await?
                .backfill
                .is_empty()
        {
            continue;
        }
        if Some(end) < awaited {
            engine.store.write(upkeep::withdraw_answers).await?;
        }
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Protocol,
        "the server keeps telling this replica to start again",
    ))
}

/// Returns the cursor at the end of the log, or none if reading must start over.
async fn read_to_end(
    engine: &Engine<'_>,
    info: &ProviderInfo,
    progress: &Progress,
) -> Result<Option<Version>> {
    let mut request = engine.next_request(info, progress).await?;
    let mut page = engine.pull(request.clone()).await?;
    if let Some(head) = page
        .head
        .filter(|_| page.has_more && request.cursor.is_zero())
    {
        // This keeps compaction from overtaking the scan.
        send_report(engine, progress, head).await;
    }
    let mut checkpoints = Checkpoints::new(engine.store);
    loop {
        let asked = Asked::by(&request, progress.epoch);
        let server = match page.has_more {
            true => Server::Same,
            false => history::scanned_server(engine, info, progress, &page).await?,
        };
        request.advance(&page);
        // The next page travels while this one is applied.
        let has_backfills =
            (request.realms.as_ref()).is_some_and(|realms| !realms.backfill.is_empty());
        let next = ((page.has_more && request.cursor > asked.cursor) || has_backfills)
            .then(|| engine.pull(request.clone()));
        let (applied, next) = join(
            apply(engine, info, asked, page, server),
            OptionFuture::from(next),
        )
        .await;
        match (applied?, next) {
            (Applied::Restart, _) => return Ok(None),
            (Applied::Whole, None) => return Ok(Some(request.cursor)),
            (Applied::Whole, Some(next)) => page = next?,
        }
        checkpoints.start_if_due();
    }
}

pub(super) async fn apply(
    engine: &Engine<'_>,
    info: &ProviderInfo,
    asked: Asked,
    page: Page,
    server: Server,
) -> Result<Applied> {
    history::learn_origin(engine, info, &page).await?;
    let backfilled = page
        .realms
        .as_ref()
        .map_or(0, |realms| realms.records.len());
    let changes = (page.changes.len() + backfilled) as u64;
    let applying =
        move |w: &mut Writer| Ok((pages::apply(w, asked, page, server)?, w.counters.last_entry));
    let (applied, last_entry) = engine.store.write(applying).await?;
    let mut state = engine.state();
    state.page_size.applied(last_entry);
    state.pulled += if applied == Applied::Whole {
        changes
    } else {
        0
    };
    Ok(applied)
}

/// Tells the server the cursor, if that has moved or the last report was long ago.
pub(super) async fn report_cursor(engine: &Engine<'_>) -> Result<()> {
    let progress = engine.store.progress().await?;
    let (cursor, now) = (progress.position.cursor, engine.now());
    let is_known = |(reported, at): (_, Timestamp)| {
        reported == cursor && (at..at.plus(REPORT_INTERVAL)).contains(&now)
    };
    if progress.reported.is_some_and(is_known) || !send_report(engine, &progress, cursor).await {
        return Ok(());
    }
    engine
        .remember(move |progress| progress.reported = Some((cursor, now)))
        .await
}

/// Says whether it arrived. A report that is lost only makes a rescan likelier, so it stops nothing.
async fn send_report(engine: &Engine<'_>, progress: &Progress, cursor: Version) -> bool {
    let report = CursorReport::new(progress.scope(), &progress.device, cursor)
        .with_user(progress.user.clone());
    let result = engine.timed(engine.provider.report_cursor(report)).await;
    result
        .inspect_err(|error| tracing::debug!("cannot report the cursor: {error:#}"))
        .is_ok()
}
