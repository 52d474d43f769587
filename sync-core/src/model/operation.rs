use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{escaped_len, names_len};
use crate::{
    Delta, Error, ErrorKind, GroupId, Patch, Payload, ProjectId, RecordKey, Stamp, Version,
};

/// One write, as a device sends it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Operation {
    /// The record's table.
    #[serde(rename = "tableName")]
    pub table: String,
    /// The record's key.
    #[serde(rename = "pk")]
    pub key: String,
    /// What to do.
    #[serde(rename = "operation")]
    pub kind: OperationKind,
    /// The whole record for a put, the fields to set for a patch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Payload>,
    /// The fields that a patch removes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unset: Vec<String>,
    /// The differences that a patch makes to counters and sets, by field (P22).
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub deltas: BTreeMap<String, Delta>,
    /// The fields in which a patch overrides an edit that its device saw only after the patch
    /// was written. The change lists those edits as replaced, whatever the base version (P22).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub overrides: Vec<String>,
    /// Who wrote, and when.
    pub stamp: Stamp,
    /// The version of the live record that the author saw; zero or absent for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base_version: Option<Version>,
    /// The version up to which the author had read the log when it wrote. The server
    /// needs it to tell which of the records that a cascade deletes were news to the author.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seen_version: Option<Version>,
    /// The conflict policy. By default it is the table's policy in the schema, or else `lww`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_conflict: Option<ConflictPolicy>,
    /// Operations of one batch that share a group commit together.
    #[serde(rename = "groupId", default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupId>,
    /// The record's project; by default that of the scope.
    #[serde(rename = "projectId", default, skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
}

impl Operation {
    /// Writes a whole record.
    pub fn put(
        table: impl Into<String>,
        key: impl Into<String>,
        payload: Payload,
        stamp: Stamp,
    ) -> Self {
        Self {
            kind: OperationKind::Put,
            payload: Some(payload),
            ..Self::delete(table, key, stamp)
        }
    }

    /// Sets and removes top-level fields of a live record.
    pub fn patch(
        table: impl Into<String>,
        key: impl Into<String>,
        patch: Patch,
        stamp: Stamp,
    ) -> Self {
        Self {
            kind: OperationKind::Patch,
            payload: patch.set,
            unset: patch.unset,
            deltas: patch.deltas,
            ..Self::delete(table, key, stamp)
        }
    }

    /// Deletes a record.
    pub fn delete(table: impl Into<String>, key: impl Into<String>, stamp: Stamp) -> Self {
        Self {
            table: table.into(),
            key: key.into(),
            kind: OperationKind::Delete,
            payload: None,
            unset: Vec::new(),
            deltas: BTreeMap::new(),
            overrides: Vec::new(),
            stamp,
            base_version: None,
            seen_version: None,
            on_conflict: None,
            group: None,
            project: None,
        }
    }

    /// Names the version that the author saw.
    #[must_use]
    pub fn with_base_version(mut self, version: impl Into<Version>) -> Self {
        self.base_version = Some(version.into());
        self
    }

    /// Says how far the author had read the log.
    #[must_use]
    pub fn with_seen_version(mut self, version: impl Into<Version>) -> Self {
        self.seen_version = Some(version.into());
        self
    }

    /// Sets the conflict policy.
    #[must_use]
    pub fn with_policy(mut self, policy: ConflictPolicy) -> Self {
        self.on_conflict = Some(policy);
        self
    }

    /// Puts the operation in a group.
    #[must_use]
    pub fn with_group(mut self, group: impl Into<GroupId>) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Names the record's project.
    #[must_use]
    pub fn with_project(mut self, project: impl Into<ProjectId>) -> Self {
        self.project = Some(project.into());
        self
    }

    /// The record that this operation writes.
    pub fn record_key(&self) -> RecordKey {
        RecordKey::new(&self.table, &self.key)
    }

    pub(crate) fn deltas_size(&self) -> usize {
        let size = |(name, delta): (&String, &Delta)| escaped_len(name) + delta.size();
        self.deltas.iter().map(size).sum()
    }

    /// What this operation counts toward [`Limits::batch_bytes`](crate::Limits):
    /// its texts as JSON, and a fixed allowance for the member names.
    pub fn size(&self) -> usize {
        const FRAME: usize = 128;
        FRAME
            + escaped_len(&self.table)
            + escaped_len(&self.key)
            + self.payload.as_ref().map_or(0, |json| json.as_str().len())
            + names_len(&self.unset)
            + names_len(&self.overrides)
            + self.deltas_size()
            + self.stamp.text_len()
            + self.group.as_ref().map_or(0, |id| escaped_len(id.as_str()))
            + self
                .project
                .as_ref()
                .map_or(0, |id| escaped_len(id.as_str()))
    }
}

/// What an [`Operation`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OperationKind {
    /// Write the whole record.
    Put,
    /// Set and remove top-level fields.
    Patch,
    /// Delete the record.
    Delete,
}

/// Decides between a write and another device's write that its author had not seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ConflictPolicy {
    /// The greater stamp wins.
    #[default]
    Lww,
    /// What the server has stays.
    ServerWins,
    /// The arriving write wins.
    ClientWins,
    /// Nothing applies, and the application decides.
    Manual,
}

/// Gives an enum its wire names as `as_str`, `Display` and `FromStr`.
macro_rules! named {
    ($type:ident, $what:literal, { $($variant:ident => $name:literal),* $(,)? }) => {
        impl $type {
            /// The name that JSON uses.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl FromStr for $type {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self, Error> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => {
                        let known = [$($name),*].join(", ");
                        let message = format!("{name:?} is no {}; use one of {known}", $what);
                        Err(Error::new(ErrorKind::Invalid, message))
                    }
                }
            }
        }
    };
}
pub(crate) use named;

named!(OperationKind, "operation", { Put => "put", Patch => "patch", Delete => "delete" });
named!(ConflictPolicy, "conflict policy", {
    Lww => "lww",
    ServerWins => "server_wins",
    ClientWins => "client_wins",
    Manual => "manual",
});
