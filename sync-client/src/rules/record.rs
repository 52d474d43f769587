//! A record on the device: what the server has confirmed, and what the application sees.

use synclane_core::{Change, Payload, ProjectId, RealmId, RecordKey, Version};

use super::write::Revision;

#[derive(Clone, Debug)]
pub(crate) struct Record {
    /// Its row; zero until it is saved.
    pub(crate) id: i64,
    pub(crate) key: RecordKey,
    /// Whether an open entry or a pending cascade concerns it.
    pub(crate) is_overlaid: bool,
    /// Whether it is of a local table. It then counts as overlaid, so sync leaves its payload alone.
    pub(crate) is_local: bool,
    /// The last entry that created it on this device.
    pub(crate) creator: Option<i64>,
    /// The newest entry of the outbox when sync last put it under another parent.
    pub(crate) moved_after: Option<i64>,
    pub(crate) project: Option<ProjectId>,
    pub(crate) confirmed: Confirmed,
    pub(crate) visible: Option<Payload>,
}

/// What the server is known to have for a key.
#[derive(Clone, Debug)]
pub(crate) struct Confirmed {
    /// Zero if nothing.
    pub(crate) version: Version,
    pub(crate) revision: Revision,
    pub(crate) payload: Option<Payload>,
    pub(crate) realm: Option<RealmId>,
}

impl Record {
    /// A key of which the replica knows nothing.
    pub(crate) fn unknown(key: RecordKey) -> Self {
        let revision = Revision {
            clock: 0,
            hlc: "".into(),
            op_id: "".into(),
        };
        Self {
            id: 0,
            key,
            is_overlaid: false,
            is_local: false,
            creator: None,
            moved_after: None,
            project: None,
            confirmed: Confirmed {
                version: Version::ZERO,
                revision,
                payload: None,
                realm: None,
            },
            visible: None,
        }
    }

    /// The confirmed state as a change. The replica does not keep which device made it.
    pub(crate) fn confirmed_change(&self) -> Change {
        self.confirmed.to_change(self.key.clone())
    }
}

impl Confirmed {
    pub(crate) fn of(change: &Change) -> Self {
        Self {
            version: change.version,
            revision: Revision::of(&change.stamp),
            payload: change.live_payload().cloned(),
            realm: change.realm.clone(),
        }
    }

    pub(crate) fn to_change(&self, key: RecordKey) -> Change {
        Change::new(
            self.version,
            key,
            self.payload.clone(),
            self.revision.stamp(""),
        )
    }

    pub(crate) fn is_tombstone(&self) -> bool {
        !self.version.is_zero() && self.payload.is_none()
    }

    /// The version of the live record; zero if there is none.
    pub(crate) fn live_version(&self) -> Version {
        self.payload
            .as_ref()
            .map_or(Version::ZERO, |_| self.version)
    }
}
