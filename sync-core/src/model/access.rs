//! The index of grants, which says who has a role in which realm.

use serde::{Deserialize, Deserializer, Serialize};

use crate::{RealmId, Role, UserId, Version};

/// What the grants of one realm give to one user, or to every member.
///
/// A provider stores these by realm and user, and also finds them by user and version. One that
/// gives no role tells its user of the loss, and stays until compaction passes its version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Access {
    /// The realm.
    pub realm: RealmId,
    /// The user, or none for every member of the workspace.
    #[serde(rename = "userId", default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserId>,
    /// How many grants give the role of viewer, of editor and of owner.
    pub grants: [u32; 3],
    /// The version since which there has been a role without a break, or has been none.
    pub since: Version,
    /// The version at which the role last changed.
    pub version: Version,
}

const ROLES: [Role; 3] = [Role::Viewer, Role::Editor, Role::Owner];

impl Access {
    /// An entry with no grants.
    pub fn new(realm: RealmId, user: Option<UserId>) -> Self {
        Self {
            realm,
            user,
            grants: [0; 3],
            since: Version::ZERO,
            version: Version::ZERO,
        }
    }

    /// The highest role that a grant gives.
    pub fn role(&self) -> Option<Role> {
        let mut counts = ROLES.into_iter().zip(self.grants);
        counts.rfind(|(_, count)| *count > 0).map(|(role, _)| role)
    }

    pub(crate) fn count(&mut self, role: Role, difference: i32) {
        let count = &mut self.grants[role as usize];
        *count = count.saturating_add_signed(difference);
    }
}

/// A user's role in a realm, by their own grants and those of every member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) role: Option<Role>,
    /// Since when they have had a role, or have had none.
    pub(crate) since: Version,
    /// When either entry last changed.
    pub(crate) version: Version,
}

impl Standing {
    #[must_use]
    pub(crate) fn with(self, access: &Access) -> Self {
        let since = match (self.role, access.role()) {
            (Some(_), Some(_)) => self.since.min(access.since),
            (Some(_), None) => self.since,
            (None, Some(_)) => access.since,
            (None, None) => self.since.max(access.since),
        };
        Self {
            role: self.role.max(access.role()),
            since,
            version: self.version.max(access.version),
        }
    }
}

/// Who may read the changes of a page. With it, a gateway serves many users from one read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Audience {
    pub(crate) generation: String,
    pub(crate) root_tables: Vec<String>,
    /// The entries of every realm that a change of the page is in or has left, sorted.
    #[serde(deserialize_with = "sorted")]
    pub(crate) access: Vec<Access>,
}

impl Audience {
    pub(crate) fn sort(access: &mut [Access]) {
        access.sort_unstable_by(|a, b| (&a.realm, &a.user).cmp(&(&b.realm, &b.user)));
    }

    pub(crate) fn entry(&self, realm: &RealmId, user: Option<&UserId>) -> Option<&Access> {
        let order = |entry: &Access| (&entry.realm, entry.user.as_ref()).cmp(&(realm, user));
        self.access.get(self.access.binary_search_by(order).ok()?)
    }
}

fn sorted<'de, D: Deserializer<'de>>(json: D) -> Result<Vec<Access>, D::Error> {
    let mut access = Vec::deserialize(json)?;
    Audience::sort(&mut access);
    Ok(access)
}
