use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};

use crate::model::operation::named;

/// A result whose error is an [`Error`] unless it says otherwise.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Anything that went wrong: its kind, whether a retry can help, and its cause.
///
/// `{}` prints the message; `{:#}` adds the chain of causes.
///
/// ```
/// use std::time::Duration;
/// use synclane_core::{Error, ErrorKind};
///
/// let error = Error::new(ErrorKind::RateLimited, "too many requests")
///     .with_retry_after(Duration::from_secs(2));
/// assert!(error.is_retryable());
/// ```
#[derive(Clone, Debug, thiserror::Error)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    retryable: bool,
    retry_after: Option<Duration>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error that is retryable if errors of its kind usually are.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into().into(),
            retryable: kind.is_usually_retryable(),
            retry_after: None,
            source: None,
        }
    }

    /// Keeps the error that caused this one.
    #[must_use]
    pub fn with_source(
        mut self,
        source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        self.source = Some(source.into().into());
        self
    }

    /// Says whether a retry can help.
    #[must_use]
    pub fn with_retryable(mut self, retryable: bool) -> Self {
        self.retryable = retryable;
        self
    }

    /// Says that a retry can help, but not before `wait` is over.
    #[must_use]
    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        self.retryable = true;
        self.retry_after = Some(wait);
        self
    }

    /// Puts what was being done in front of the message.
    #[must_use]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.message = format!("{context}: {}", self.message).into();
        self
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The message, without the causes.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether the same call may succeed later.
    pub fn is_retryable(&self) -> bool {
        self.retryable
    }

    /// How long to wait before a retry, if the other side said.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// The cause, if it is a `T`.
    pub fn downcast_source<T: std::error::Error + 'static>(&self) -> Option<&T> {
        self.source.as_deref()?.downcast_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if f.alternate() {
            let mut last = String::new();
            let first = std::error::Error::source(self);
            for cause in std::iter::successors(first, |cause| cause.source()) {
                let text = cause.to_string();
                // Many errors repeat their cause in their own message.
                if !last.contains(&text) {
                    write!(f, ": {text}")?;
                }
                last = text;
            }
        }
        Ok(())
    }
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input or the configuration is wrong.
    Invalid,
    /// Something is past a size limit.
    Oversized,
    /// There is no valid credential.
    Unauthenticated,
    /// The caller may not do this.
    Forbidden,
    /// The writes or the replica belong to another user than the one signed in.
    WrongUser,
    /// What was named does not exist.
    NotFound,
    /// The provider or this build lacks the ability, or the data is of a newer format.
    Unsupported,
    /// The caller should slow down.
    RateLimited,
    /// The other side is out of reach, down, or did not answer in time. The
    /// outcome of the call is unknown, and the request is not to blame.
    Unavailable,
    /// What answered does not speak the protocol, such as a captive portal.
    Protocol,
    /// The backend failed while it worked on this request.
    Backend,
    /// The cursor or checkpoint is not of this history: the server was restored
    /// from a backup (P16).
    HistoryDiverged,
    /// The replica's file could not be read or written.
    Storage,
    /// The replica's file is encrypted with another key, or with none.
    WrongKey,
    /// A record does not fit the type it was read as.
    Decode,
    /// The outbox is at its limit.
    OutboxFull,
    /// What was called has been shut down.
    Closed,
    /// The server does not have the history that the replica synced with before: it is
    /// empty, or is another server. Sync stops until the application decides.
    UnknownServer,
}

impl ErrorKind {
    fn is_usually_retryable(self) -> bool {
        matches!(
            self,
            Self::Unauthenticated
                | Self::RateLimited
                | Self::Unavailable
                | Self::Protocol
                | Self::Backend
                | Self::Storage
                | Self::OutboxFull
        )
    }

    /// The nearest code that the wire has.
    pub fn code(self) -> ErrorCode {
        match self {
            Self::Invalid | Self::Decode => ErrorCode::ValidationError,
            Self::Oversized => ErrorCode::Oversized,
            Self::Unauthenticated | Self::Forbidden | Self::WrongUser => ErrorCode::Unauthorized,
            Self::NotFound | Self::Unsupported => ErrorCode::NotFound,
            Self::RateLimited | Self::OutboxFull => ErrorCode::RateLimited,
            Self::HistoryDiverged | Self::UnknownServer => ErrorCode::Conflict,
            Self::Unavailable
            | Self::Protocol
            | Self::Backend
            | Self::Storage
            | Self::WrongKey
            | Self::Closed => ErrorCode::ServerError,
        }
    }
}

/// Why an operation or a request failed, as the wire says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum ErrorCode {
    /// It is malformed or breaks a rule.
    ValidationError,
    /// The caller may not do it.
    Unauthorized,
    /// It clashes with what the server has.
    Conflict,
    /// What it names does not exist.
    NotFound,
    /// The caller should slow down.
    RateLimited,
    /// It is past a size limit.
    Oversized,
    /// The server failed. Codes that this version does not know are read as this one.
    ServerError,
}

named!(ErrorCode, "error code", {
    ValidationError => "VALIDATION_ERROR",
    Unauthorized => "UNAUTHORIZED",
    Conflict => "CONFLICT",
    NotFound => "NOT_FOUND",
    RateLimited => "RATE_LIMITED",
    Oversized => "OVERSIZED",
    ServerError => "SERVER_ERROR",
});

impl ErrorCode {
    /// Whether the same operation may succeed later.
    pub fn is_retryable(self) -> bool {
        matches!(self, Self::RateLimited | Self::ServerError)
    }
}

impl<'de> Deserialize<'de> for ErrorCode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let code = String::deserialize(deserializer)?;
        Ok(code.parse().unwrap_or(Self::ServerError))
    }
}
