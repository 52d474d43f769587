//! What client and server agree on beyond core's types.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use synclane_core::{ErrorCode, ErrorKind, PullRequest, Scope, UserId};

pub(crate) const PUSH: &str = "/api/sync/push";
pub(crate) const PULL: &str = "/api/sync/pull";
pub(crate) const STREAM: &str = "/api/sync/stream";
pub(crate) const UPDATE_CURSOR: &str = "/api/sync/update-cursor";
pub(crate) const GC_CHANGE_LOG: &str = "/api/sync/gc-change-log";
pub(crate) const GC_TOMBSTONES: &str = "/api/sync/gc-tombstones";
pub(crate) const INFO: &str = "/api/sync/info";
pub(crate) const HEALTH: &str = "/healthz";
#[cfg(feature = "server")]
pub(crate) const METRICS: &str = "/metrics";
#[cfg(feature = "server")]
pub(crate) const OPENAPI: &str = "/openapi.json";

pub(crate) const JSON: &str = "application/json";
pub(crate) const EVENT_STREAM: &str = "text/event-stream";

/// Why a request failed.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
pub(crate) struct ErrorBody {
    /// The reason, for people.
    pub(crate) message: String,
    /// The reason, for programs.
    pub(crate) error_code: ErrorCode,
    /// A finer reason, such as `wrong_user` or `history_diverged`.
    #[cfg_attr(feature = "server", schemars(with = "String"))]
    pub(crate) error_kind: ErrorKind,
}

/// Asks for the changes after a cursor.
#[derive(Debug, Serialize)]
#[cfg_attr(
    feature = "server",
    derive(schemars::JsonSchema),
    schemars(rename = "PullRequest")
)]
#[cfg_attr(
    not(feature = "client"),
    allow(dead_code, reason = "the server uses only its schema")
)]
pub(crate) struct PullBody {
    #[serde(flatten)]
    pub(crate) request: PullRequest,
    #[serde(flatten)]
    pub(crate) expected: ExpectedUser,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
pub(crate) struct ExpectedUser {
    /// Whom the device expects to be signed in as. If someone else is, the request is refused,
    /// because their records must not reach this user's replica.
    #[serde(rename = "userId", default, skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<UserId>,
}

/// Asks for a compaction. The server raises each duration to at least its own setting.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
pub(crate) struct GcRequest {
    /// The workspace to compact.
    pub(crate) scope: Scope,
    /// Changes younger than this stay.
    pub(crate) retention_seconds: u64,
    /// Devices seen within this time are waited for.
    #[serde(default)]
    pub(crate) device_expiry_seconds: u64,
    /// Operation ids younger than this stay known.
    #[serde(default)]
    pub(crate) receipt_retention_seconds: u64,
}

/// The HTTP status for an error of this kind, or none if a gateway never sends the kind.
pub(crate) fn status_of(kind: ErrorKind) -> Option<StatusCode> {
    Some(match kind {
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
        ErrorKind::Forbidden | ErrorKind::WrongUser => StatusCode::FORBIDDEN,
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::HistoryDiverged => StatusCode::CONFLICT,
        ErrorKind::Oversized => StatusCode::PAYLOAD_TOO_LARGE,
        ErrorKind::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        ErrorKind::Backend => StatusCode::INTERNAL_SERVER_ERROR,
        ErrorKind::Unsupported => StatusCode::NOT_IMPLEMENTED,
        ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => return None,
    })
}

/// Whether `host` can only mean this machine.
#[cfg(not(target_family = "wasm"))]
pub(crate) fn is_local(host: &url::Host<impl AsRef<str>>) -> bool {
    match host {
        url::Host::Domain(name) => name.as_ref().rsplit('.').next() == Some("localhost"),
        url::Host::Ipv4(address) => address.is_loopback(),
        url::Host::Ipv6(address) => address.to_canonical().is_loopback(),
    }
}
