//! What the application can learn about realms.

use serde::Serialize;
use synclane_core::{RecordKey, Role, Timestamp};

/// What the replica's user may do with a record, as far as the device can tell from its schema
/// and the roles that it has heard of. The server has the last word.
///
/// Nothing may be done with a record that the replica does not show.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Permissions {
    /// The record that starts its realm. None if it is private, or belongs to the whole workspace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub realm: Option<RecordKey>,
    /// The user's role in that realm, or else in the workspace, once the device knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// Whether they may change its ordinary fields.
    pub can_edit: bool,
    /// Whether they may delete it.
    pub can_delete: bool,
    /// Whether they may change who has a role in its realm.
    pub can_share: bool,
}

/// A realm whose on-demand records the replica syncs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RealmSubscription {
    /// The table of the realm's first record.
    pub table: String,
    /// The key of that record.
    pub key: String,
    /// When it ends. None if it lasts until the application unsubscribes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
    /// Whether its records have arrived, or a sync has shown that the user may read none.
    pub loaded: bool,
}
