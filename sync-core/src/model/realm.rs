//! What a device and a server tell each other about realms.

use serde::{Deserialize, Serialize};

use crate::{Change, OpId, RealmId, RecordKey, Role, UserId, Version};

/// The ids are spelled so:
///
/// | Id | Realm |
/// | --- | --- |
/// | `17-5f0c2a4e` | The one that a record started at version 17 |
/// | `0-17-5f0c2a4e` | The same, where a reindex found that record at version 17 |
/// | `+17-5f0c2a4e` | The part of it that syncs on demand |
/// | `@ada` | The private records of a user |
/// | `*` | The whole workspace |
/// | `!` | None that can be found, so no user reads the record |
///
/// An id does not contain the first record's key, because users who have lost a realm are told
/// its id. If that key is deleted and created again, it starts a realm with another id.
impl RealmId {
    /// For the records that every member reads, in a workspace that has realms.
    pub fn workspace() -> Self {
        "*".into()
    }

    /// For the records whose realm cannot be found.
    pub fn nowhere() -> Self {
        "!".into()
    }

    /// The part of this realm that syncs only to devices that subscribe.
    #[must_use]
    pub fn on_demand_part(&self) -> Self {
        match self.is_on_demand() || !self.is_shared() {
            true => self.clone(),
            false => format!("+{self}").into(),
        }
    }

    /// The realm itself, if this is its on-demand part.
    #[must_use]
    pub fn main_part(&self) -> Self {
        (self.as_str().strip_prefix('+')).map_or_else(|| self.clone(), Self::from)
    }

    pub(crate) fn of_user(user: &UserId) -> Self {
        format!("@{user}").into()
    }

    /// The version makes the id unique. The hash, which is FNV-1a, keeps it apart from the realm
    /// that gets the same version after a restore.
    pub(crate) fn started_by(version: Version, op: &OpId) -> Self {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let hash = op.as_str().bytes().fold(0x811c_9dc5, step);
        format!("{version}-{hash:08x}").into()
    }

    /// The realm's other records may be older than its first, so it counts as started at zero.
    pub(crate) fn found_at(version: Version, op: &OpId) -> Self {
        format!("0-{}", Self::started_by(version, op)).into()
    }

    pub(crate) fn is_on_demand(&self) -> bool {
        self.as_str().starts_with('+')
    }

    /// Whether grants decide who reads it.
    pub(crate) fn is_shared(&self) -> bool {
        (self.as_str()).starts_with(|c: char| c == '+' || c.is_ascii_digit())
    }

    /// The version at which a shared realm was started.
    pub(crate) fn first_version(&self) -> Option<Version> {
        let (number, _) = self.as_str().split_once('-')?;
        number.parse().ok().map(Version::new)
    }

    /// The role that `user` has with no grant: all in their private realm, and
    /// `workspace_role` in the workspace.
    pub(crate) fn implied_role(&self, user: &UserId, workspace_role: Role) -> Option<Role> {
        match self.as_str() {
            "*" => Some(workspace_role),
            id => (id.strip_prefix('@') == Some(user.as_str())).then_some(Role::Owner),
        }
    }
}

/// By what right a request is made. It matters only under a schema with access rules.
///
/// A request's JSON never has it, so a device cannot claim one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Authority {
    /// The caller holds the provider. If the request names no user, it sees and may do
    /// everything. If it names one, it is judged as that user, and as an editor of the workspace.
    #[default]
    Server,
    /// A gateway has authenticated the request's user, who has this role in the workspace.
    Member(Role),
    /// A gateway that does not authenticate passes the request on. Access rules refuse it.
    Anonymous,
    /// The push copies another server's log, so it is not judged and nothing cascades. Its records
    /// are in no realm until the workspace is [indexed again](crate::RuleStore::reindex).
    Copy,
}

/// The part of a pull by which a device shows that it understands realms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct RealmRequest {
    /// The realms whose on-demand records the device wants.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub subscribed: Vec<RealmId>,
    /// The realms whose older records the device lacks, in the order in which to send them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub backfill: Vec<Backfill>,
    /// Asks only for a checkpoint. The page of a user in a workspace with realms then has no
    /// changes and moves the cursor by one, and its checkpoint does not depend on the head.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub probe: bool,
}

/// How far the records of one realm have been read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Backfill {
    /// The realm, or its on-demand part.
    pub realm: RealmId,
    /// The version up to which its records have been read.
    pub after: Version,
    /// In a page: there are no more.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub done: bool,
}

impl Backfill {
    /// Asks for the records of `realm` after a version. Start from zero.
    pub fn new(realm: RealmId, after: Version) -> Self {
        Self {
            realm,
            after,
            done: false,
        }
    }
}

/// What a page tells its reader about realms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct RealmPage {
    /// Changes when the records are put in realms anew. A reader must then scan again.
    pub generation: String,
    /// The tables whose records start realms.
    pub root_tables: Vec<String>,
    /// The realms in which the reader's role changed during this page.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access: Vec<AccessChange>,
    /// The records that moved out of the reader's sight during this page.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub evicted: Vec<Eviction>,
    /// The live records that the request's backfills asked for. None is newer than its cursor.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub records: Vec<Change>,
    /// How far the first of those backfills have come. Only a page that reaches the head has any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub backfilled: Vec<Backfill>,
}

/// The reader's role in a realm, as it is now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct AccessChange {
    /// The realm.
    pub realm: RealmId,
    /// The role, or none if the reader has lost the realm.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// The version since which the reader has had a role, or has had none.
    pub since: Version,
    /// The realm was started during this page, so it needs no backfill.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub new: bool,
}

/// A record that left the reader's sight. It was not deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Eviction {
    /// When it left. A reader who holds a later version of it keeps that.
    #[serde(rename = "serverVersion")]
    pub version: Version,
    /// The record's table.
    #[serde(rename = "tableName")]
    pub table: String,
    /// The record's key.
    #[serde(rename = "pk")]
    pub key: String,
    /// The realm that it is in now, if the reader may read that but is not sent this change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub realm: Option<RealmId>,
}

impl Eviction {
    /// The record that left.
    pub fn record_key(&self) -> RecordKey {
        RecordKey::new(&self.table, &self.key)
    }
}
