//! Queued calls to the application's API: into the outbox, out of it, and their answers.

use std::time::Duration;

use synclane_core::{
    CallRequest, CallResponse, ConflictPolicy, Error, ErrorCode, ErrorKind, Payload, RecordKey,
    Result,
};

use super::capture::{self, Captured};
use super::writer::Writer;
use super::{entries, outcomes};
use crate::model::call::Call;
use crate::model::entry::{EntryId, EntryState, Response};
use crate::model::event::Event;
use crate::rules::calls::{self, Verdict};
use crate::rules::entry::{OutboxEntry, Pause, WaitReason};
use crate::rules::write::Edit;
use crate::storage::{local_ids, queue, waits};

/// How much of an answer's body is kept.
const RESPONSE_BYTES: usize = 64 << 10;

/// After so many tries that did not reach the API, the call may be what is wrong. It then
/// rests for a while after each, and the calls behind it get their turn.
const MISSES: u32 = 4;
const REST: Duration = Duration::from_secs(60);

pub(crate) fn capture(
    w: &mut Writer,
    Call {
        path,
        stored,
        options,
    }: Call,
) -> Result<Captured> {
    let json = Payload::encode(&stored)?;
    let (size, limit) = (
        json.as_str().len() + path.len(),
        w.progress().limits.batch_bytes,
    );
    let mut entry = entries::new(w, RecordKey::new("", &path), Edit::Call(json))?;
    calls::request(&entry, None)?.check()?;
    if size > limit {
        return Err(Error::new(
            ErrorKind::Oversized,
            format!("the call has {size} bytes; the limit is {limit}"),
        ));
    }
    capture::check_room(w)?;

    let mut named = options.after;
    for local in calls::local_ids(&path).chain(calls::local_ids(
        stored.body.as_ref().map_or("", Payload::as_str),
    )) {
        if let Some((creator, None)) = local_ids::find(&w.db, local)? {
            named.push(EntryId(creator));
        }
    }
    let mut awaited = capture::named_waits(w, &named)?;
    // A path stands for a resource, whose changes keep their order. But what is posted
    // to one, such as new members of a collection, is independent.
    if stored.method != "POST" {
        awaited.extend(queue::last_call_to(&w.db, &path)?.map(|id| (id, WaitReason::Order)));
    }
    if let Some((local, _)) = &stored.creates
        && !local_ids::claim(&w.db, local.as_str(), entry.id)?
    {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("another call already creates {local}"),
        ));
    }
    (entry.write.policy, entry.priority) = (options.policy, options.priority.unwrap_or(0).into());
    entry.is_blocked = waits::add(&w.db, entry.unit, &awaited)?;
    entries::insert(w, &entry)?;
    w.emit(Event::Captured {
        entry: EntryId(entry.id),
    });
    Ok(Captured {
        entry: entry.id,
        step: None,
    })
}

/// The request for a call that is in flight, with the server's ids in place of local ones.
/// None if the call has failed instead.
pub(crate) fn prepare(w: &mut Writer, entry: &mut OutboxEntry) -> Result<Option<CallRequest>> {
    let mut request = calls::request(entry, w.progress().user.clone())?;
    let server_id = |local: &str| match local_ids::find(&w.db, local)? {
        Some((_, None)) => Err(Error::new(
            ErrorKind::NotFound,
            format!("the server never assigned an id for {local}"),
        )),
        found => Ok(found.and_then(|(_, id)| id)),
    };
    match calls::fill_in(&mut request, server_id).and_then(|()| request.check()) {
        Ok(()) => Ok(Some(request)),
        Err(error) if error.kind() == ErrorKind::Storage => Err(error),
        Err(error) => {
            outcomes::fail(w, entry, format!("{error:#}"), error.kind().code()).map(|()| None)
        }
    }
}

/// How an attempt at a call ended.
pub(crate) enum Attempt {
    /// The call is settled, or waits for a decision.
    Answered,
    /// This call is backing off.
    BackingOff(Error),
    /// The API cannot be used just now. The call stays pending, and has used no attempt.
    ApiIsDown(Error),
}

pub(crate) fn settle(w: &mut Writer, id: i64, answer: Result<CallResponse>) -> Result<Attempt> {
    let Some(mut entry) = entries::in_flight(w, id)? else {
        return Ok(Attempt::Answered);
    };
    let error = match answer {
        Err(error) => error,
        Ok(response) => {
            let body = response.body[..response.body.floor_char_boundary(RESPONSE_BYTES)].into();
            entry.details.response = Some(Response {
                status: response.status,
                body,
            });
            match calls::classify(&response) {
                Verdict::Done => {
                    return complete(w, &mut entry, &response).map(|()| Attempt::Answered);
                }
                Verdict::Conflict => return conflict(w, &mut entry).map(|()| Attempt::Answered),
                Verdict::Error(error) => error,
            }
        }
    };
    use ErrorKind::{Protocol, RateLimited, Unauthenticated, Unavailable, WrongUser};
    if !matches!(
        error.kind(),
        Protocol | RateLimited | Unauthenticated | Unavailable | WrongUser
    ) {
        outcomes::back_off(w, &mut entry, &error)?;
        return Ok(if entry.state.is(EntryState::Pending) {
            Attempt::BackingOff(error)
        } else {
            Attempt::Answered
        });
    }
    let (details, pending) = (&mut entry.details, entry.state.recalled());
    let is_miss = matches!(error.kind(), Protocol | Unavailable) && error.retry_after().is_none();
    details.misses = details.misses.saturating_add(is_miss.into());
    let rests = is_miss && details.misses >= MISSES;
    details.pause = rests.then(|| Pause {
        since: w.now,
        until: w.now.plus(REST),
        firm: false,
    });
    details.reason = Some(format!("{error:#}"));
    entries::set_state(w, &mut entry, pending)?;
    Ok(if rests {
        Attempt::BackingOff(error)
    } else {
        Attempt::ApiIsDown(error)
    })
}

/// The API is back, so the calls that rest were not at fault, and go in their order.
pub(crate) fn wake(w: &mut Writer) -> Result<()> {
    for mut entry in queue::troubled_calls(&w.db)? {
        let state = entry.state;
        if entry.details.misses >= MISSES
            && entry.details.pause.take_if(|pause| !pause.firm).is_some()
        {
            entries::set_state(w, &mut entry, state)?;
        }
    }
    Ok(())
}

fn complete(w: &mut Writer, entry: &mut OutboxEntry, response: &CallResponse) -> Result<()> {
    if let Some((local, pointer)) = calls::stored(entry)?.creates {
        let Some(remote) = calls::id_at(&response.body, &pointer) else {
            let reason = format!("the API's answer has no string or number at {pointer:?}");
            return outcomes::fail(w, entry, reason, ErrorCode::ValidationError);
        };
        local_ids::assign(&w.db, local.as_str(), remote)?;
    }
    entry.details.set_problem(None);
    entries::release(w, entry)?;
    outcomes::advance(w, entry, entry.state.settled())
}

fn conflict(w: &mut Writer, entry: &mut OutboxEntry) -> Result<()> {
    let reason = "the API answered that it conflicts";
    let is_conditional = calls::request(entry, None)?
        .headers
        .iter()
        .any(|(name, _)| calls::is_if_match(name));
    match entry.write.policy {
        Some(ConflictPolicy::ServerWins) => outcomes::lose(w, entry, reason),
        Some(ConflictPolicy::ClientWins | ConflictPolicy::Lww) if is_conditional => {
            entry.details.forced = true;
            entries::set_state(w, entry, entry.state.recalled())
        }
        _ => {
            outcomes::conflict(w, entry, reason.into())?;
            outcomes::announce_conflicts(w, entry.unit)
        }
    }
}
