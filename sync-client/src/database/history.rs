//! What the replica knows of its server's history, for telling that server from another.

use std::collections::HashMap;

use synclane_core::{Change, Error, ErrorKind, Result};

use super::upkeep;
use super::writer::{Db, Writer};
use crate::model::missing::NewServer;
use crate::model::progress::Position;
use crate::storage::{outbox, records};

/// Where a server's log has a change that the replica knows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Found {
    Elsewhere,
    /// At the version that the replica knows it by.
    InPlace,
}

pub(crate) fn knows_any_change(db: &Db) -> Result<bool> {
    Ok(records::any_confirmed(db)? || outbox::any_confirmed(db)?)
}

/// Looks among `changes` for the first change of the old log, this device's confirmed
/// writes, and the changes that its records stand at.
pub(crate) fn find_known(
    db: &Db,
    origin: Option<Position>,
    changes: &[Change],
) -> Result<Option<Found>> {
    let ids = Vec::from_iter(changes.iter().map(|change| &change.stamp.op_id));
    let mut known = HashMap::<_, _>::from_iter(outbox::confirmed_among(db, &ids)?);
    known.extend(
        origin
            .and_then(|origin| origin.last)
            .map(|first| (first.op_id, first.version)),
    );
    let mut found = None;
    for change in changes {
        let confirmed = records::by_key(db, &change.record_key())?.confirmed;
        known
            .entry(confirmed.revision.op_id)
            .or_insert(confirmed.version);
        let place = |version| {
            if version == &change.version {
                Found::InPlace
            } else {
                Found::Elsewhere
            }
        };
        found = found.max(known.get(&change.stamp.op_id).map(place));
    }
    Ok(found)
}

pub(crate) fn accept_new_server(w: &mut Writer, decision: NewServer) -> Result<()> {
    let Some(unknown) = &mut w.progress_mut().unknown_server else {
        let message = "sync has not stopped at an unknown server, so there is nothing to decide";
        return Err(Error::new(ErrorKind::Invalid, message));
    };
    unknown.decision = Some(decision);
    // Background sync need not wait for its next try.
    upkeep::ask_for_sync(w).map(drop)
}
