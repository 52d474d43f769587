//! Tells what the server would let this replica's user write, as far as the device can know.
//!
//! Where it does not know a role, it assumes the highest, and leaves the decision to the server.

use synclane_core::permission::{self, Home, Write};
use synclane_core::{Error, ErrorKind, Payload, RecordKey, Result, Role, Schema, UserId};

use super::writer::Db;
use crate::model::progress::Progress;
use crate::model::realms::Permissions;
use crate::storage::meta::Stored;
use crate::storage::{realms, records};

/// Where a record is, and what the user is there.
enum Place {
    Workspace,
    Private(UserId),
    /// The record that starts the realm, and the user's role if it is known.
    Shared(RecordKey, Option<Role>),
    /// A parent is not on this device.
    OutOfSight,
    /// The record names no parent or no user.
    Nowhere,
}

impl Place {
    fn of(db: &Db, schema: &Schema, key: &RecordKey, payload: &Payload) -> Result<Self> {
        Ok(match permission::home(schema, &key.table, payload) {
            Home::Workspace => Self::Workspace,
            Home::User(user) => Self::Private(user),
            Home::Unknown => Self::Nowhere,
            Home::Parent(parent) => match records::get(db, &parent.table, &parent.key)? {
                Some(payload) => Self::of(db, schema, &parent, &payload)?,
                None => Self::OutOfSight,
            },
            Home::Own => {
                let confirmed = records::by_key(db, key)?.confirmed;
                let role = match (confirmed.payload, confirmed.realm) {
                    // This device is starting the realm.
                    (None, _) => Some(Role::Owner),
                    (_, Some(realm)) => realms::role(db, &realm)?,
                    (_, None) => None,
                };
                Self::Shared(key.clone(), role)
            }
        })
    }

    fn known_role(&self, progress: &Progress) -> Option<Role> {
        match self {
            Self::Workspace => progress.role,
            Self::Private(user) => (progress.user.as_ref() == Some(user)).then_some(Role::Owner),
            Self::Shared(_, role) => *role,
            Self::OutOfSight | Self::Nowhere => None,
        }
    }

    fn assumed_role(&self, progress: &Progress) -> Option<Role> {
        let highest = (!matches!(self, Self::Private(_))).then_some(Role::Owner);
        self.known_role(progress).or(highest)
    }

    fn is_other_than(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Private(a), Self::Private(b)) => a != b,
            (Self::Shared(a, _), Self::Shared(b, _)) => a != b,
            _ => false,
        }
    }
}

/// Refuses a write that turns `before` into `after`, if the server surely would.
pub(super) fn check(
    db: &Db,
    schema: &Schema,
    progress: &Progress,
    key: &RecordKey,
    [before, after]: [Option<&Payload>; 2],
) -> Result<()> {
    let Some(user) = progress.user.as_ref().filter(|_| schema.has_access_rules()) else {
        return Ok(());
    };
    let place = |payload: Option<&Payload>| {
        payload
            .map(|json| Place::of(db, schema, key, json))
            .transpose()
    };
    let (from, to) = (place(before)?, place(after)?);
    if matches!(to, Some(Place::Nowhere)) {
        let message =
            format!("the realm of {key} cannot be found: it must name its parent or its user");
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    let role = |place: Option<&Place>| place.unwrap_or(&Place::OutOfSight).assumed_role(progress);
    let write = Write {
        user,
        workspace_role: progress.role.unwrap_or(Role::Owner),
        record: key,
        before,
        after,
        role_before: role(from.as_ref().or(to.as_ref())),
        role_after: role(to.as_ref().or(from.as_ref())),
        moves: from
            .zip(to)
            .is_some_and(|(from, to)| from.is_other_than(&to)),
    };
    write.check(schema)
}

/// Whether the user may write `payload` under `key`.
pub(crate) fn can_put(
    db: &Db,
    schema: &Schema,
    key: &RecordKey,
    payload: &Payload,
) -> Result<bool> {
    let before = records::get(db, &key.table, &key.key)?;
    is_allowed(check(
        db,
        schema,
        &Progress::load(db)?,
        key,
        [before.as_ref(), Some(payload)],
    ))
}

pub(crate) fn of_record(db: &Db, schema: &Schema, key: &RecordKey) -> Result<Permissions> {
    let Some(payload) = &records::get(db, &key.table, &key.key)? else {
        return Ok(Permissions::default());
    };
    let (progress, place) = (&Progress::load(db)?, Place::of(db, schema, key, payload)?);
    let can_write = progress.role.is_none_or(Role::can_write);
    let may_leave = |after| {
        is_allowed(check(db, schema, progress, key, [Some(payload), after]))
            .map(|may| may && can_write)
    };
    let is_owner = place.assumed_role(progress) == Some(Role::Owner);
    Ok(Permissions {
        role: place.known_role(progress),
        can_edit: may_leave(Some(payload))?,
        can_delete: may_leave(None)?,
        can_share: can_write && is_owner && matches!(place, Place::Shared(..)),
        realm: match place {
            Place::Shared(root, _) => Some(root),
            _ => None,
        },
    })
}

fn is_allowed(checked: Result<()>) -> Result<bool> {
    match checked {
        Err(error) if error.kind() == ErrorKind::Storage => Err(error),
        checked => Ok(checked.is_ok()),
    }
}
