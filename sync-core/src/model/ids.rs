use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

macro_rules! text_ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
        #[serde(transparent)]
        pub struct $name(Arc<str>);

        impl $name {
            /// The text of this value.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl From<String> for $name {
            fn from(text: String) -> Self {
                Self(text.into())
            }
        }

        impl From<&String> for $name {
            fn from(text: &String) -> Self {
                Self(text.as_str().into())
            }
        }

        impl From<&$name> for $name {
            fn from(id: &$name) -> Self {
                id.clone()
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&*self.0, f)
            }
        }
    )*};
}

text_ids! {
    /// Names a workspace: the unit of ordering, permission and local storage.
    WorkspaceId,
    /// Names a project: a part of a workspace that can be synced by itself.
    ProjectId,
    /// Names one replica.
    DeviceId,
    /// Names one operation, and is its idempotency key.
    OpId,
    /// Names operations that commit together.
    GroupId,
    /// Names an authenticated user.
    UserId,
    /// A reading of a hybrid logical clock. Readings sort by their bytes and
    /// are otherwise opaque to providers.
    Hlc,
    /// An opaque token for a workspace's history up to a cursor (P16).
    Checkpoint,
    /// Names a realm: a set of records with the same readers. Providers store it as opaque text.
    RealmId,
}

macro_rules! random_ids {
    ($($name:ident),*) => {$(
        impl $name {
            /// A random UUID.
            pub fn random() -> Self {
                let mut text = uuid::Uuid::encode_buffer();
                Self::from(&*uuid::Uuid::new_v4().hyphenated().encode_lower(&mut text))
            }
        }
    )*};
}

random_ids!(WorkspaceId, DeviceId, OpId, GroupId);

/// A position in a workspace's log. The first change has version 1.
///
/// A *cursor* is the version up to which a reader has seen the log.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(transparent)]
pub struct Version(u64);

impl Version {
    /// The position before the first change.
    pub const ZERO: Self = Self(0);

    /// The version with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The number of this version.
    pub const fn get(self) -> u64 {
        self.0
    }

    /// The version after this one.
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The version before this one, stopping at zero.
    #[must_use]
    pub const fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// Whether this is [`Version::ZERO`].
    pub const fn is_zero(&self) -> bool {
        self.0 == 0
    }

    /// From the signed integer that SQL databases store; zero if negative.
    pub fn from_i64(number: i64) -> Self {
        Self(u64::try_from(number).unwrap_or(0))
    }

    /// As the signed integer that SQL databases store, saturating.
    pub fn to_i64(self) -> i64 {
        i64::try_from(self.0).unwrap_or(i64::MAX)
    }
}

impl From<u64> for Version {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a record lives in its workspace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RecordKey {
    /// The table.
    pub table: String,
    /// The key within the table.
    pub key: String,
}

impl RecordKey {
    /// The record `key` of `table`.
    pub fn new(table: impl Into<String>, key: impl Into<String>) -> Self {
        Self {
            table: table.into(),
            key: key.into(),
        }
    }
}

impl fmt::Display for RecordKey {
    /// Escapes control characters, since keys end up in messages and logs.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}/{}",
            self.table.escape_debug(),
            self.key.escape_debug()
        )
    }
}

/// What a call may read and write: a workspace, or one project of it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Scope {
    /// The workspace.
    #[serde(rename = "workspaceId")]
    pub workspace: WorkspaceId,
    /// The project, or none for the whole workspace.
    #[serde(rename = "projectId", default, skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
}

impl Scope {
    /// A whole workspace.
    pub fn new(workspace: impl Into<WorkspaceId>) -> Self {
        Self {
            workspace: workspace.into(),
            project: None,
        }
    }

    /// Narrows the scope to one project.
    #[must_use]
    pub fn with_project(mut self, project: impl Into<ProjectId>) -> Self {
        self.project = Some(project.into());
        self
    }

    /// Whether a record of `project` is inside this scope.
    pub fn covers(&self, project: Option<&ProjectId>) -> bool {
        self.project.is_none() || self.project.as_ref() == project
    }
}
