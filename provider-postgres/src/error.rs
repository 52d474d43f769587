//! Turns the errors of sqlx and Postgres into Synclane's own, and puts a time limit on calls.

use std::time::Duration;

use synclane_core::{Error, ErrorKind, Result};

/// How long to wait for the answer to one statement. Without a limit, a network that
/// silently drops packets would make the caller wait forever.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);

/// Adds a time limit to a call to Postgres, and converts its error.
pub(crate) trait WithTimeout<T>: Future<Output = sqlx::Result<T>> + Send + Sized {
    /// Waits for the answer for at most [`STATEMENT_TIMEOUT`].
    fn with_timeout(self) -> impl Future<Output = Result<T>> + Send {
        self.with_timeout_of(STATEMENT_TIMEOUT)
    }

    /// Waits for the answer for at most `limit`.
    fn with_timeout_of(self, limit: Duration) -> impl Future<Output = Result<T>> + Send {
        async move {
            match tokio::time::timeout(limit, self).await {
                Ok(answer) => answer.map_err(from_sqlx),
                Err(_) => Err(timed_out()),
            }
        }
    }
}

impl<T, F: Future<Output = sqlx::Result<T>> + Send> WithTimeout<T> for F {}

pub(crate) fn from_sqlx(cause: sqlx::Error) -> Error {
    use sqlx::Error::{Database, Io, PoolClosed, PoolTimedOut, Protocol, Tls};
    let (kind, message) = match &cause {
        PoolClosed => return closed(),
        Io(_) | Tls(_) | Protocol(_) => (ErrorKind::Unavailable, "cannot reach Postgres"),
        PoolTimedOut => (
            ErrorKind::Unavailable,
            "no connection to Postgres: it is down, or all connections are in use",
        ),
        Database(error) => match error.code().as_deref().unwrap_or_default() {
            "55P03" | "40001" | "40P01" | "57014" => (ErrorKind::Unavailable, "Postgres is busy"),
            code if is_outage(code) => (ErrorKind::Unavailable, "Postgres is unavailable"),
            _ => (ErrorKind::Backend, "Postgres refused a statement"),
        },
        _ => (ErrorKind::Backend, "the answer of Postgres is unreadable"),
    };
    Error::new(kind, message).with_source(cause)
}

/// Whether the SQLSTATE means that the server cannot be used for now: a failed connection or
/// login, a lack of resources, a shutdown, or a primary that has become a standby.
fn is_outage(code: &str) -> bool {
    let classes = ["08", "28", "3D", "53", "57", "25006", "25P03"];
    classes.iter().any(|class| code.starts_with(class))
}

/// The SQLSTATE behind `error`, or the empty string.
pub(crate) fn sql_state(error: &Error) -> String {
    let cause = error.downcast_source::<sqlx::Error>();
    let code = cause.and_then(|cause| cause.as_database_error()?.code());
    code.unwrap_or_default().into_owned()
}

pub(crate) fn timed_out() -> Error {
    Error::new(ErrorKind::Unavailable, "Postgres did not answer in time")
}

pub(crate) fn closed() -> Error {
    Error::new(
        ErrorKind::Closed,
        "the Postgres provider has been shut down",
    )
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

pub(crate) fn damaged(what: &str) -> Error {
    Error::new(ErrorKind::Backend, format!("{what} in Postgres is damaged"))
}
