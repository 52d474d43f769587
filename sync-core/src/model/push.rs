use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::operation::named;
use super::stamp::ID_BYTES;
use crate::{
    Authority, Change, Error, ErrorCode, ErrorKind, OpId, Operation, Scope, UserId, Version,
};

/// The most bytes of a result's `error`. A reason can quote its operation, and every member
/// of a group that is held back repeats it.
const ERROR_BYTES: usize = 1000;

/// A batch of operations for one scope.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct PushRequest {
    /// What may be written.
    pub scope: Scope,
    /// The operations, in the order in which to judge them.
    pub ops: Vec<Operation>,
    /// Whose writes these are. A provider that authenticates its caller refuses
    /// the batch, as [`ErrorKind::WrongUser`], when this names someone else; one
    /// that trusts its caller logs the changes under this name, and judges them as that
    /// user's if the schema has access rules.
    #[serde(rename = "userId", default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserId>,
    /// By what right they are made.
    #[serde(skip)]
    pub authority: Authority,
}

impl PushRequest {
    /// A batch for `scope`.
    pub fn new(scope: Scope, ops: Vec<Operation>) -> Self {
        Self {
            scope,
            ops,
            user: None,
            authority: Authority::Server,
        }
    }

    /// Names whose writes these are.
    #[must_use]
    pub fn with_user(mut self, user: Option<UserId>) -> Self {
        self.user = user;
        self
    }
}

/// What became of a batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct PushResponse {
    /// One result per operation, in order.
    pub results: Vec<OpResult>,
    /// The workspace's latest version.
    #[serde(rename = "serverVersion")]
    pub head: Version,
}

impl PushResponse {
    /// A response from its parts.
    pub fn new(results: Vec<OpResult>, head: Version) -> Self {
        Self { results, head }
    }
}

/// How an operation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OpStatus {
    /// It was logged, whole or in the fields that did not lose.
    Applied,
    /// It had been logged before.
    Duplicate,
    /// It lost, and nothing was logged.
    Superseded,
    /// It, or a member of its group, was contested under the `manual` policy.
    Conflict,
    /// It, or a member of its group, was refused.
    Rejected,
}

named!(OpStatus, "status", {
    Applied => "applied",
    Duplicate => "duplicate",
    Superseded => "superseded",
    Conflict => "conflict",
    Rejected => "rejected",
});

impl OpStatus {
    /// Whether the operation is settled with nothing left to decide.
    pub const fn is_success(self) -> bool {
        !matches!(self, Self::Conflict | Self::Rejected)
    }
}

/// What became of one operation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(from = "WireResult", into = "WireResult")]
#[non_exhaustive]
pub struct OpResult {
    /// The operation.
    pub op_id: OpId,
    /// How it ended.
    pub status: OpStatus,
    /// The version under which it was logged.
    pub version: Option<Version>,
    /// Why it did not succeed, for people.
    pub error: Option<String>,
    /// Why it did not succeed, for programs.
    pub code: Option<ErrorCode>,
    /// The fields of a patch that lost, or that are contested in a conflict.
    pub lost_fields: Vec<String>,
    /// Where the operation lost, the record or tombstone that the server has. In a group whose
    /// results would be too large, it is left out, or for a create has no payload.
    pub current: Option<Change>,
    /// The member of its group that held this operation back.
    pub held_by: Option<OpId>,
}

impl OpResult {
    /// A result with none of the optional members.
    pub fn new(op_id: OpId, status: OpStatus) -> Self {
        Self {
            op_id,
            status,
            version: None,
            error: None,
            code: None,
            lost_fields: Vec::new(),
            current: None,
            held_by: None,
        }
    }

    /// The operation was logged as `version`.
    pub fn applied(op_id: OpId, version: Version) -> Self {
        Self {
            version: Some(version),
            ..Self::new(op_id, OpStatus::Applied)
        }
    }

    /// The operation was refused because of `error`.
    pub fn rejected(op_id: OpId, error: &Error) -> Self {
        Self {
            error: Some(shorten(&format!("{error:#}"), ERROR_BYTES)),
            code: Some(error.kind().code()),
            ..Self::new(op_id, OpStatus::Rejected)
        }
    }

    /// The operation did not apply because `culprit`, of the same group, failed.
    pub fn held_back(op_id: OpId, culprit: &Self) -> Self {
        let reason = culprit.error.as_deref().unwrap_or("it did not apply");
        let reason = format!("held back with its group: {}", shorten(reason, ERROR_BYTES));
        Self {
            error: Some(reason),
            code: culprit.code,
            // An id past the limit may have megabytes, and every member would repeat it.
            held_by: (culprit.op_id.as_str().len() <= ID_BYTES).then(|| culprit.op_id.clone()),
            ..Self::new(op_id, culprit.status)
        }
    }
}

/// `text`, or as much of it as fits in `bytes` with an ellipsis.
fn shorten(text: &str, bytes: usize) -> String {
    if text.len() <= bytes {
        return text.to_owned();
    }
    let fits = |end: &usize| text.is_char_boundary(*end);
    let end = (0..=bytes - '…'.len_utf8()).rfind(fits).unwrap_or(0);
    format!("{}…", &text[..end])
}

/// What became of one operation.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
struct WireResult {
    op_id: OpId,
    success: bool,
    /// Servers of the base protocol leave this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    status: Option<OpStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    server_version: Option<Version>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    error_code: Option<ErrorCode>,
    /// The fields of a patch that lost or are contested.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    lost_fields: Vec<String>,
    /// The record or tombstone that the operation lost to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    current: Option<Change>,
    /// The member of its group that held the operation back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    held_by: Option<OpId>,
}

impl From<WireResult> for OpResult {
    fn from(wire: WireResult) -> Self {
        let implied = match wire.success {
            true => OpStatus::Applied,
            false => OpStatus::Rejected,
        };
        // A status that contradicts `success` must not turn a failure into an acknowledgement.
        let stated = wire
            .status
            .filter(|status| wire.success || !status.is_success());
        Self {
            op_id: wire.op_id,
            status: stated.unwrap_or(implied),
            version: wire.server_version,
            error: wire.error,
            code: wire.error_code,
            lost_fields: wire.lost_fields,
            current: wire.current,
            held_by: wire.held_by,
        }
    }
}

impl From<OpResult> for WireResult {
    fn from(result: OpResult) -> Self {
        Self {
            op_id: result.op_id,
            success: result.status.is_success(),
            status: Some(result.status),
            server_version: result.version,
            error: result.error,
            error_code: result.code,
            lost_fields: result.lost_fields,
            current: result.current,
            held_by: result.held_by,
        }
    }
}
