use serde::{Deserialize, Serialize};

use super::{escaped_len, names_len};
use crate::{GroupId, Payload, ProjectId, RecordKey, Stamp, Timestamp, UserId, Version};

/// One entry of a workspace's log: the whole state of a record after a write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Change {
    /// The position in the log.
    #[serde(rename = "serverVersion")]
    pub version: Version,
    /// The record's table.
    #[serde(rename = "tableName")]
    pub table: String,
    /// The record's key.
    #[serde(rename = "pk")]
    pub key: String,
    /// Whether the record lives or is deleted.
    #[serde(rename = "op")]
    pub kind: ChangeKind,
    /// The whole record, unless it is deleted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Payload>,
    /// The record's stamp from here on.
    pub stamp: Stamp,
    /// The record's project.
    #[serde(rename = "projectId", default, skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
    /// The group that this change committed with.
    #[serde(rename = "groupId", default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupId>,
    /// The top-level fields whose value changed. Absent when the record was
    /// created or deleted, which changes them all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed_fields: Option<Vec<String>>,
    /// When the server committed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub committed_at: Option<Timestamp>,
    /// The authenticated user who pushed it.
    #[serde(rename = "userId", default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserId>,
}

/// What a [`Change`] leaves behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum ChangeKind {
    /// A live record.
    Put,
    /// A tombstone.
    Delete,
}

impl Change {
    /// A change that leaves `payload`, or a tombstone if there is none.
    pub fn new(
        version: Version,
        record: RecordKey,
        payload: Option<Payload>,
        stamp: Stamp,
    ) -> Self {
        Self {
            version,
            table: record.table,
            key: record.key,
            kind: match payload {
                Some(_) => ChangeKind::Put,
                None => ChangeKind::Delete,
            },
            payload,
            stamp,
            project: None,
            group: None,
            changed_fields: None,
            committed_at: None,
            user: None,
        }
    }

    /// The record that changed.
    pub fn record_key(&self) -> RecordKey {
        RecordKey::new(&self.table, &self.key)
    }

    /// The record after this change, or none if it is deleted. Unlike the
    /// `payload` member, this ignores what some servers attach to a delete.
    pub fn live_payload(&self) -> Option<&Payload> {
        self.payload
            .as_ref()
            .filter(|_| self.kind == ChangeKind::Put)
    }

    /// What this change counts toward [`Limits::page_bytes`](crate::Limits): no
    /// less than the length of its JSON.
    pub fn size(&self) -> usize {
        const FRAME: usize = 256;
        FRAME
            + escaped_len(&self.table)
            + escaped_len(&self.key)
            + self.payload.as_ref().map_or(0, |json| json.as_str().len())
            + self.stamp.text_len()
            + self
                .project
                .as_ref()
                .map_or(0, |id| escaped_len(id.as_str()))
            + self.group.as_ref().map_or(0, |id| escaped_len(id.as_str()))
            + self.changed_fields.as_deref().map_or(0, names_len)
            + self.user.as_ref().map_or(0, |id| escaped_len(id.as_str()))
    }
}
