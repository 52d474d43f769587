//! Queued calls to the application's API: into the outbox, out of it, and their answers.

use std::time::Duration;

use synclane_core::{
    CallRequest, CallResponse, ConflictPolicy, Error, ErrorCode, ErrorKind, OpResult, OpStatus,
    Payload, RecordKey,
};

use super::waits::{self, Reason};
use super::{EntryId, EntryState, Item, Kind, Pause, Response, capture, select_items, settle};
use crate::call::{self, Stored};
use crate::store::{Db, Fault, Writer, column, execute, payload_at, select};
use crate::{Call, Event};

/// How much of an answer's body is kept.
const RESPONSE_BYTES: usize = 64 << 10;

/// After so many tries that did not reach the API, the call may be what is wrong. It then
/// rests for a while after each, and the calls behind it get their turn.
const MISSES: u32 = 4;
const REST: Duration = Duration::from_secs(60);

pub(crate) fn capture(w: &mut Writer, call: Call) -> Db<i64> {
    let Call {
        path,
        stored,
        options,
    } = call;
    let mut item = Item::new(w, Kind::Call, RecordKey::new("", path))?;
    stored.request(&item, None).check()?;
    let payload = Payload::encode(&stored)?;
    let (size, limit) = (
        payload.as_str().len() + item.key.key.len(),
        w.progress().limits.batch_bytes,
    );
    if size > limit {
        return Err(Fault::new(
            ErrorKind::Oversized,
            format!("the call has {size} bytes; the limit is {limit}"),
        ));
    }
    capture::check_room(w)?;

    let mut awaited = options.after;
    let body = stored.body.as_ref().map_or("", Payload::as_str);
    for local in call::local_ids(&item.key.key).chain(call::local_ids(body)) {
        let sql = "SELECT entry FROM sync$ids WHERE local = ? AND remote IS NULL";
        awaited.extend(column(&w.conn, sql, [local])?.into_iter().map(EntryId));
    }
    let mut waits = capture::named(w, &awaited)?;
    // A path stands for a resource, whose changes keep their order; but what is
    // posted to one, such as new members of a collection, is independent.
    let sql = "SELECT id FROM sync$outbox
               WHERE kind = 'call' AND state < 3 AND key = ?1 AND ?2 != 'POST'
               ORDER BY id DESC LIMIT 1";
    let earlier = column(&w.conn, sql, [&item.key.key, &stored.method])?;
    waits.extend(earlier.into_iter().map(|id| (id, Reason::Order)));

    if let Some((local, _)) = &stored.creates {
        // A call that was given up leaves its id to the next, such as a corrected one.
        let sql = "INSERT INTO sync$ids VALUES (?1, ?2, NULL)
                   ON CONFLICT DO UPDATE SET entry = ?2
                   WHERE remote IS NULL
                     AND NOT EXISTS (SELECT 1 FROM sync$outbox WHERE id = entry AND state < 5)";
        if execute(&w.conn, sql, (local.as_str(), item.id))? == 0 {
            return Err(Fault::new(
                ErrorKind::Invalid,
                format!("another call already creates {local}"),
            ));
        }
    }
    item.payload = Some(payload);
    item.policy = options.policy;
    item.priority = options.priority.unwrap_or(0).into();
    item.blocked = waits::add(w, item.unit, &waits)?;
    item.insert(w)?;
    w.emit(|| Event::Captured {
        entry: EntryId(item.id),
    });
    Ok(item.id)
}

/// The id that the server gave for `local`, as JSON.
pub(crate) fn remote_id(conn: &rusqlite::Connection, local: &str) -> Db<Option<Payload>> {
    let sql = "SELECT remote FROM sync$ids WHERE local = ?";
    Ok(select(conn, sql, [local], |row| payload_at(row, 0))?
        .pop()
        .flatten())
}

/// The request for a claimed call, with the server's ids in place of local ones.
/// None if it has failed instead.
pub(crate) fn prepare(w: &mut Writer, item: &mut Item) -> Db<Option<CallRequest>> {
    let mut request = stored(item)?.request(item, w.progress().user.clone());
    let remote = |local: &str| -> Db<Option<Payload>> {
        let id = remote_id(&w.conn, local)?;
        if id.is_none()
            && crate::store::exists(&w.conn, "SELECT 1 FROM sync$ids WHERE local = ?", [local])?
        {
            return Err(Fault::new(
                ErrorKind::NotFound,
                format!("the server never assigned an id for {local}"),
            ));
        }
        Ok(id)
    };
    let filled = call::fill_in(&mut request, remote).and_then(|()| Ok(request.check()?));
    match filled {
        Ok(()) => Ok(Some(request)),
        Err(Fault(error)) if error.kind() == ErrorKind::Storage => Err(Fault(error)),
        Err(Fault(error)) => {
            settle::fail(w, item, format!("{error:#}"), error.kind().code()).map(|()| None)
        }
    }
}

/// Settles a call by its answer. An `Err` inside is trouble that is not the call's
/// own: it stays pending, and has used no attempt.
pub(crate) fn answer(
    w: &mut Writer,
    id: i64,
    answer: Result<CallResponse, Error>,
) -> Db<Result<Option<Error>, Error>> {
    let Some(mut item) = settle::in_flight(w, id)? else {
        return Ok(Ok(None));
    };
    let error = match answer {
        Err(error) => error,
        Ok(response) => {
            let kept = response.body.floor_char_boundary(RESPONSE_BYTES);
            item.note.response = Some(Response {
                status: response.status,
                body: response.body[..kept].into(),
            });
            match classify(&response) {
                Verdict::Done => return complete(w, &mut item, &response).map(|()| Ok(None)),
                Verdict::Contested => return contest(w, &mut item).map(|()| Ok(None)),
                Verdict::Trouble(error) => error,
            }
        }
    };
    use ErrorKind::{Protocol, RateLimited, Unauthenticated, Unavailable, WrongUser};
    if matches!(
        error.kind(),
        Protocol | RateLimited | Unauthenticated | Unavailable | WrongUser
    ) {
        let note = &mut item.note;
        let is_miss =
            matches!(error.kind(), Protocol | Unavailable) && error.retry_after().is_none();
        note.misses = note.misses.saturating_add(is_miss.into());
        let rests = is_miss && note.misses >= MISSES;
        note.pause = rests.then(|| Pause {
            since: w.now,
            until: w.now.plus(REST),
            firm: false,
        });
        note.reason = Some(format!("{error:#}"));
        item.move_to(w, EntryState::Pending)?;
        return Ok(if rests { Ok(Some(error)) } else { Err(error) });
    }
    settle::put_off(w, &mut item, &error)?;
    Ok(Ok(Some(error).filter(|_| item.state == EntryState::Pending)))
}

/// The API is back, so the calls that rest were not at fault, and go in their order.
pub(crate) fn wake(w: &mut Writer) -> Db<()> {
    let sql = select_items!("kind = 'call' AND state < 3 AND note IS NOT NULL");
    for mut item in select(&w.conn, sql, [], Item::read)? {
        if item.note.misses >= MISSES && item.note.pause.take_if(|pause| !pause.firm).is_some() {
            item.move_to(w, item.state)?;
        }
    }
    Ok(())
}

enum Verdict {
    Done,
    Contested,
    Trouble(Error),
}

fn classify(response: &CallResponse) -> Verdict {
    let start = response.body.trim_start().get(..5).unwrap_or_default();
    let is_web_page = ["<!doc", "<html"]
        .iter()
        .any(|tag| start.eq_ignore_ascii_case(tag));
    let kind = match response.status {
        // A captive portal answers everything with a page.
        200..=299 if is_web_page => ErrorKind::Protocol,
        200..=299 => return Verdict::Done,
        409 | 412 => return Verdict::Contested,
        401 => ErrorKind::Unauthenticated,
        403 => ErrorKind::Forbidden,
        404 | 410 => ErrorKind::NotFound,
        413 => ErrorKind::Oversized,
        429 => ErrorKind::RateLimited,
        408 | 425 | 502..=504 | 511 => ErrorKind::Unavailable,
        400..=499 => ErrorKind::Invalid,
        _ => ErrorKind::Backend,
    };
    let excerpt = &response.body[..response.body.floor_char_boundary(200)];
    let error = Error::new(
        kind,
        format!("the API answered {}: {excerpt:?}", response.status),
    );
    Verdict::Trouble(
        match response.retry_after.filter(|_| error.is_retryable()) {
            Some(wait) => error.with_retry_after(wait),
            None => error,
        },
    )
}

fn complete(w: &mut Writer, item: &mut Item, response: &CallResponse) -> Db<()> {
    if let Some((local, pointer)) = stored(item)?.creates {
        let Some(remote) = call::id_at(&response.body, &pointer) else {
            let reason = format!("the API's answer has no string or number at {pointer:?}");
            return settle::fail(w, item, reason, ErrorCode::ValidationError);
        };
        execute(
            &w.conn,
            "UPDATE sync$ids SET remote = ? WHERE local = ?",
            [remote, local.as_str()],
        )?;
    }
    (item.note.pause, item.note.reason, item.note.code) = (None, None, None);
    waits::release(w, item)?;
    settle::close(w, item)
}

fn contest(w: &mut Writer, item: &mut Item) -> Db<()> {
    let reason = "the API answered that it conflicts";
    let is_conditional = !item.note.forced && stored(item)?.is_conditional();
    match item.policy.unwrap_or(ConflictPolicy::Manual) {
        ConflictPolicy::ServerWins => settle::lose(w, item, reason),
        ConflictPolicy::ClientWins | ConflictPolicy::Lww if is_conditional => {
            item.note.forced = true;
            item.move_to(w, EntryState::Pending)
        }
        _ => settle::contest(
            w,
            item,
            reason.into(),
            OpResult::new(item.op_id.clone(), OpStatus::Conflict),
        ),
    }
}

fn stored(item: &Item) -> Db<Stored> {
    Ok(serde_json::from_str(
        item.payload.as_ref().map_or("", Payload::as_str),
    )?)
}
