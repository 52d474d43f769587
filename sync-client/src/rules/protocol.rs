//! Checks that a server's pages and answers can be true, before the replica acts on them.

use synclane_core::{
    Backfill, Change, ChangeKind, Error, ErrorKind, Limits, OpId, OpResult, OpStatus, Page,
    PushResponse, Result, Version,
};

pub(crate) fn history_diverged() -> Error {
    Error::new(
        ErrorKind::HistoryDiverged,
        "the server's log is not the one that this replica has read",
    )
}

/// Refuses a page that would make the replica skip changes or go round in circles.
pub(crate) fn check_page(cursor: Version, page: &Page) -> Result<()> {
    if page.head.is_some_and(|head| head < cursor) {
        return Err(history_diverged());
    }
    let fault = if page.next_cursor < cursor {
        "its cursor went back"
    } else if page.has_more && page.next_cursor == cursor {
        "it has more, but its cursor did not move"
    } else if page.next_cursor.to_i64() == i64::MAX
        || page.head.is_some_and(|head| head < page.next_cursor)
    {
        "its cursor is past the head"
    } else if page
        .changes
        .iter()
        .any(|change| change.version > page.next_cursor)
    {
        "it has changes past its cursor"
    } else if !page.changes.is_sorted_by_key(|change| change.version) {
        "its changes are out of order"
    } else if (page.realms.iter().flat_map(|realms| &realms.records)).any(|c| c.version > cursor) {
        "its backfill has records past the cursor"
    } else {
        return Ok(());
    };
    Err(Error::new(
        ErrorKind::Protocol,
        format!("the server sent an impossible page: {fault}"),
    ))
}

/// Refuses a page that brings neither the log nor the backfills `asked` any further.
pub(crate) fn check_backfill(cursor: Version, asked: &[Backfill], page: &Page) -> Result<()> {
    let reached = page
        .realms
        .as_ref()
        .and_then(|realms| realms.backfilled.first());
    let has_moved = asked.first().is_none_or(|asked| {
        reached.is_some_and(|to| to.realm == asked.realm && (to.done || to.after > asked.after))
    });
    match has_moved || page.next_cursor > cursor {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::Protocol,
            "the server does not send the records of a realm that were asked for",
        )),
    }
}

/// Refuses a change that is no record. Other servers may log anything.
pub(crate) fn check_change(change: &Change) -> Result<()> {
    let mut limits = Limits::default();
    // SQLite's JSON functions, which indexes run, give up at 1,000 levels.
    (limits.payload_bytes, limits.payload_depth) = (usize::MAX, 900);
    match (change.kind, &change.payload) {
        (ChangeKind::Delete, _) => Ok(()),
        (ChangeKind::Put, Some(payload)) => limits.check_payload(payload),
        (ChangeKind::Put, None) => Err(Error::new(ErrorKind::Invalid, "it has no payload")),
    }
}

/// Refuses results that are not for exactly the operations `sent`.
pub(crate) fn check_results(sent: &[OpId], response: &PushResponse) -> Result<()> {
    match response.results.iter().map(|result| &result.op_id).eq(sent) {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::Protocol,
            "the server's results are not for the operations sent",
        )),
    }
}

/// Refuses results from another history than the one that was read up to `cursor`.
pub(crate) fn check_same_history(cursor: Version, response: &PushResponse) -> Result<()> {
    let reuses_version = |result: &OpResult| {
        result.status == OpStatus::Applied
            && result.version.is_some_and(|version| version <= cursor)
    };
    match response.head < cursor || response.results.iter().any(reuses_version) {
        true => Err(history_diverged()),
        false => Ok(()),
    }
}
