use std::fmt;
use std::str::FromStr;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::model::operation::named;
use crate::{Error, ErrorKind, Result, UserId, WorkspaceId};

/// Stores the members of each workspace. The server that authenticates users enforces their roles.
#[async_trait]
pub trait Membership: Send + Sync {
    /// The user's role, or none if they are no member.
    async fn role(&self, workspace: &WorkspaceId, user: &UserId) -> Result<Option<Role>>;

    /// Adds a member, or changes their role.
    async fn set_member(&self, workspace: &WorkspaceId, user: &UserId, role: Role) -> Result<()>;

    /// Removes a member and forgets their devices' cursors. Says whether there was such a member.
    async fn remove_member(&self, workspace: &WorkspaceId, user: &UserId) -> Result<bool>;

    /// The members, ordered by the bytes of their ids.
    async fn members(&self, workspace: &WorkspaceId) -> Result<Vec<Member>>;
}

/// What a user may do in a workspace or a realm. A greater role may do more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Reads.
    Viewer,
    /// Reads and writes.
    Editor,
    /// Reads and writes. In a workspace also compacts, and in a realm also shares and deletes it.
    Owner,
}

named!(Role, "role", { Owner => "owner", Editor => "editor", Viewer => "viewer" });

impl Role {
    /// Whether this role may push.
    pub const fn can_write(self) -> bool {
        matches!(self, Self::Editor | Self::Owner)
    }

    /// Whether this role may compact.
    pub const fn can_administer(self) -> bool {
        matches!(self, Self::Owner)
    }
}

/// A user and their role in a workspace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The user.
    pub user: UserId,
    /// Their role.
    pub role: Role,
}

impl Member {
    /// A member from its parts.
    pub fn new(user: impl Into<UserId>, role: Role) -> Self {
        Self {
            user: user.into(),
            role,
        }
    }
}
