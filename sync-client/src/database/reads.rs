//! What the engine and the application ask about a replica. Any connection can answer.

use synclane_core::{Error, ErrorKind, RealmRequest, Result};

use super::capture::Captured;
use super::writer::Db;
use crate::model::conflict::Conflict;
use crate::model::entry::{Entry, EntryState};
use crate::model::progress::{Counters, Progress};
use crate::model::status::Status;
use crate::rules::conflict::Sides;
use crate::storage::meta::Stored;
pub(crate) use crate::storage::queue::awaited_cursor;
pub(crate) use crate::storage::subscriptions::any_loading as is_any_subscription_loading;
use crate::storage::{backfills, outbox, records, subscriptions};

pub(crate) fn progress(db: &Db) -> Result<Progress> {
    Progress::load(db)
}

pub(crate) fn counters(db: &Db) -> Result<Counters> {
    Counters::load(db)
}

/// The realms to ask for. Backfills wait until a scan has ended.
pub(crate) fn realm_request(db: &Db) -> Result<RealmRequest> {
    db.snapshot(|db| {
        let mut request = RealmRequest::default();
        (request.subscribed, request.backfill) = (subscriptions::realms(db)?, backfills::next(db)?);
        if !request.backfill.is_empty() && progress(db)?.scan.is_some() {
            request.backfill.clear();
        }
        Ok(request)
    })
}

/// The status, with the connection as the last leader reported it.
pub(crate) fn status(db: &Db, outbox_limit: u64) -> Result<Status> {
    let (counters, progress, loading_realms) =
        db.snapshot(|db| Ok((counters(db)?, progress(db)?, backfills::count(db)?)))?;
    let underway = EntryState::ALL
        .into_iter()
        .filter(|state| state.is_underway());
    Ok(Status {
        scan: progress.scan_progress(),
        connection: progress.link.connection,
        problem: progress.link.problem,
        pending: underway.map(|state| counters.of(state)).sum(),
        in_flight: counters.of(EntryState::InFlight),
        failed: counters.of(EntryState::Failed),
        conflicts: counters.of(EntryState::Conflict),
        missing: counters.missing,
        loading_realms,
        outbox_full: counters.total() >= outbox_limit,
        cursor: progress.position.cursor,
        head: progress.head,
        synced_at: progress.synced_at,
    })
}

/// The conflicts on records, oldest first, but for the first `skip`.
pub(crate) fn conflicts(db: &Db, skip: usize, limit: usize) -> Result<Vec<Conflict>> {
    let (progress, mut conflicts) = (progress(db)?, Vec::new());
    for id in outbox::contested_records(db)?
        .into_iter()
        .skip(skip)
        .take(limit)
    {
        if let Some(record) = records::by_id(db, id)?
            && let Some(sides) = Sides::of(&record, outbox::of_record(db, id)?, &progress)?
        {
            conflicts.push(sides.to_public(record)?);
        }
    }
    Ok(conflicts)
}

/// The entries of `writes`, up to the first that is still under way.
pub(crate) fn settled(db: &Db, writes: &[Captured]) -> Result<Vec<Entry>> {
    let mut settled = Vec::new();
    for Captured { entry: id, step } in writes {
        let own = step
            .map(|step| outbox::by_id(db, step))
            .transpose()?
            .flatten();
        let gone = || {
            Error::new(
                ErrorKind::NotFound,
                format!("entry {id} has left the history"),
            )
        };
        let entry = own.or(outbox::by_id(db, *id)?).ok_or_else(gone)?;
        if entry.state.name().is_underway() {
            break;
        }
        settled.push(entry.to_public()?);
    }
    Ok(settled)
}
