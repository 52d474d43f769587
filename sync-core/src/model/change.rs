use serde::{Deserialize, Serialize};

use super::{escaped_len, names_len};
use crate::{
    DeviceId, Error, ErrorKind, GroupId, OpId, Payload, ProjectId, RealmId, RecordKey, Result,
    Stamp, Timestamp, UserId, Version,
};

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
    /// The writes of other devices that this change overwrote although its author had
    /// not seen them. Those devices report them as lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<ReplacedWrite>,
    /// The record's realm, in a workspace that has realms.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub realm: Option<RealmId>,
    /// The realm that the record was in before, if that was another. Only server code gets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub left_realm: Option<RealmId>,
}

/// A write that the server had accepted, and that a concurrent write then overwrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ReplacedWrite {
    /// The device that made the write.
    #[serde(rename = "deviceId")]
    pub device: DeviceId,
    /// The id of its operation.
    #[serde(rename = "opId")]
    pub op_id: OpId,
    /// The fields that it had set or removed and that now have another value, sorted.
    /// Empty if the write deleted the record, or created it with no fields.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<String>,
    /// Who pushed it. Only a workspace with realms keeps this, to tell no one else of the write.
    #[serde(rename = "userId", default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserId>,
}

impl ReplacedWrite {
    /// The write with this stamp, which lost these fields.
    pub fn new(stamp: &Stamp, fields: Vec<String>) -> Self {
        Self {
            device: stamp.device.clone(),
            op_id: stamp.op_id.clone(),
            fields,
            user: None,
        }
    }

    /// A change's list as text to store, which has no NUL; none for the empty list.
    pub fn encode_list(list: &[Self]) -> Option<String> {
        (!list.is_empty())
            .then(|| serde_json::to_string(list).ok())
            .flatten()
    }

    /// Reads what [`encode_list`](Self::encode_list) gave.
    pub fn decode_list(text: Option<&str>) -> Result<Vec<Self>> {
        text.map_or(Ok(Vec::new()), serde_json::from_str)
            .map_err(|cause| {
                Error::new(
                    ErrorKind::Backend,
                    "a stored list of replaced writes is damaged",
                )
                .with_source(cause)
            })
    }

    /// No less than the length of its JSON.
    fn size(&self) -> usize {
        const FRAME: usize = 64;
        FRAME
            + escaped_len(self.device.as_str())
            + escaped_len(self.op_id.as_str())
            + names_len(&self.fields)
            + self.user.as_ref().map_or(0, |id| escaped_len(id.as_str()))
    }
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
            replaced: Vec::new(),
            realm: None,
            left_realm: None,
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
        let realm_len =
            |realm: Option<&RealmId>| realm.map_or(0, |id| 16 + escaped_len(id.as_str()));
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
            + self.replaced.iter().map(ReplacedWrite::size).sum::<usize>()
            + realm_len(self.realm.as_ref())
            + realm_len(self.left_realm.as_ref())
    }

    /// Whether the record only followed a parent into another realm. Such a change repeats
    /// the record's payload, stamp and user.
    pub fn follows_parent(&self) -> bool {
        self.left_realm.is_some() && self.changed_fields.as_ref().is_some_and(Vec::is_empty)
    }
}
