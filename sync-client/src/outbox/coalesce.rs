//! Decides when a write can fold into the entry before it.

use super::waits::{Reason, Wait};
use super::{EntryState, Item, Kind};
use crate::store::Db;

pub(super) enum Fold {
    /// The write needs an entry of its own.
    Apart,
    /// This stands for both, in the earlier entry's place.
    Into(Box<Item>),
    /// The earlier entry created what the write deletes, and neither need be sent.
    Cancel,
}

/// What else bears on a fold.
pub(super) struct Around<'a> {
    /// What the new write has to wait for.
    pub(super) waits: &'a [Wait],
    /// The strongest reason for which anything waits for the earlier entry.
    pub(super) awaited: Option<Reason>,
    /// Whether deleting the record may delete others.
    pub(super) is_referenced: bool,
    /// Whether the device sees records that refer to it.
    pub(super) has_children: bool,
    /// Whether the server is known to have a live record under the key.
    pub(super) is_confirmed: bool,
}

/// Folds `next` into `last`, the latest entry of the same record.
pub(super) fn fold(last: &Item, next: &Item, around: &Around<'_>) -> Db<Fold> {
    // What was ever sent may have arrived, and a transaction is neither split nor widened.
    let is_free =
        |item: &Item| item.state == EntryState::Pending && !item.tried && item.group.is_none();
    let is_alike = (last.policy, last.priority, last.base_version, &last.project)
        == (next.policy, next.priority, next.base_version, &next.project);
    // The write moves up to the earlier entry's place, so all it needs must be ahead of that.
    let can_move_up = (around.waits.iter())
        .all(|(awaited, reason)| *awaited <= last.id && *reason != Reason::Named);
    if !(is_free(last) && is_free(next) && is_alike && can_move_up)
        || last.kind == Kind::Delete
        || next.creates
        || around.awaited == Some(Reason::Named)
    {
        return Ok(Fold::Apart);
    }

    // The fresh id matters: a power cut can undo the mark that an entry was sent.
    let mut folded = Item {
        id: last.id,
        unit: last.unit,
        blocked: last.blocked,
        created_at: last.created_at,
        creates: last.creates,
        before: last.before.clone(),
        ..next.clone()
    };
    match (last.kind, next.kind) {
        (_, Kind::Delete) if around.awaited.is_some() || around.has_children => {
            return Ok(Fold::Apart);
        }
        (_, Kind::Delete) if last.creates && !around.is_confirmed => return Ok(Fold::Cancel),
        // A cascade depends on where in the order its delete stands.
        (_, Kind::Delete) if last.creates || around.is_referenced => return Ok(Fold::Apart),
        (Kind::Put, Kind::Patch) => {
            folded.payload = next.lay_over(last.payload.as_ref())?;
            (folded.kind, folded.unset) = (Kind::Put, Vec::new());
        }
        (Kind::Patch, Kind::Patch) => {
            let both = last.patch().then(&next.patch())?;
            (folded.payload, folded.unset) = (both.set, both.unset);
        }
        _ => {}
    }
    Ok(Fold::Into(Box::new(folded)))
}
