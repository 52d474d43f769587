//! What the failures of Postgres mean to a caller.

use std::time::Duration;

use synclane_core::{Error, ErrorKind, Result};

/// How long one statement may stay unanswered. A link that drops packets gives
/// no error of its own.
const PATIENCE: Duration = Duration::from_secs(120);

/// A call to Postgres.
pub(crate) trait Call<T>: Future<Output = sqlx::Result<T>> + Send + Sized {
    /// Waits for the answer, but not for ever.
    fn answer(self) -> impl Future<Output = Result<T>> + Send {
        self.answer_within(PATIENCE)
    }

    fn answer_within(self, patience: Duration) -> impl Future<Output = Result<T>> + Send {
        async move {
            match tokio::time::timeout(patience, self).await {
                Ok(answer) => answer.map_err(failed),
                Err(_) => Err(unanswered()),
            }
        }
    }
}

impl<T, F: Future<Output = sqlx::Result<T>> + Send> Call<T> for F {}

pub(crate) fn failed(cause: sqlx::Error) -> Error {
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

/// Connections, logins, resources, shutdowns, and a primary that became a standby.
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

pub(crate) fn unanswered() -> Error {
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
