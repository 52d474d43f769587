//! How a command ends: its exit code, and what it says last.

use std::io;
use std::process::ExitCode;

use synclane::{Error, ErrorKind};

use crate::output::note;

pub(crate) type Ending = Result<Done, Stop>;

/// A command ran to its end.
#[derive(Clone, Copy)]
pub(crate) enum Done {
    Well,
    /// What it checked is not right, as it has said.
    Badly,
    /// Entries wait for a decision.
    Undecided,
}

/// A command stopped short.
pub(crate) enum Stop {
    /// With an error, and maybe what to do about it.
    Failed(Error, Option<String>),
    /// The options do not go together.
    Usage(String),
    /// The arguments could not be parsed; the text is a whole message.
    Arguments(String),
    /// With nothing more to say, as when the reader of its output has left.
    Quietly,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error, None)
    }
}

/// For errors of standard output only.
impl From<io::Error> for Stop {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::Quietly,
            _ => Error::new(ErrorKind::Storage, "cannot write the output")
                .with_source(cause)
                .into(),
        }
    }
}

/// Adds what to do next to errors of one kind.
pub(crate) trait Advise<T> {
    fn advise(self, kind: ErrorKind, advice: impl Into<String>) -> Result<T, Stop>;
}

impl<T, E: Into<Stop>> Advise<T> for Result<T, E> {
    fn advise(self, kind: ErrorKind, advice: impl Into<String>) -> Result<T, Stop> {
        self.map_err(|stop| match stop.into() {
            Stop::Failed(error, None) if error.kind() == kind => {
                Stop::Failed(error, Some(advice.into()))
            }
            stop => stop,
        })
    }
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

#[cfg(not(all(feature = "server", feature = "encryption")))]
pub(crate) fn feature_is_off(what: &str, feature: &str) -> Stop {
    let message = format!(
        "{what} needs the `{feature}` feature of synclane, which is off in this build; \
         build with `--features {feature}`"
    );
    Error::new(ErrorKind::Unsupported, message).into()
}

pub(crate) fn conclude(ending: Ending) -> ExitCode {
    ExitCode::from(match ending {
        Ok(Done::Well) | Err(Stop::Quietly) => 0,
        Ok(Done::Badly) => 1,
        Ok(Done::Undecided) => 3,
        Err(Stop::Failed(error, advice)) => {
            note!("error: {error:#}");
            if let Some(advice) = advice.as_deref().or(usual_advice(error.kind())) {
                note!("hint: {advice}");
            }
            1
        }
        Err(Stop::Usage(message)) => {
            note!("error: {message}");
            2
        }
        Err(Stop::Arguments(message)) => {
            note!("{}", message.trim_end());
            2
        }
    })
}

fn usual_advice(kind: ErrorKind) -> Option<&'static str> {
    Some(match kind {
        ErrorKind::Unauthenticated => {
            "put a valid token in SYNCLANE_TOKEN or pass --token-file; `synclane token` makes one. \
             For Convex, check SYNCLANE_CONVEX_KEY too"
        }
        ErrorKind::Forbidden => "`synclane member add` gives a user a role in a workspace",
        ErrorKind::WrongUser => "use the token of this replica's user, or another replica",
        ErrorKind::WrongKey => {
            "put the replica's key in SYNCLANE_ENCRYPTION_KEY or pass --encryption-key-file"
        }
        ErrorKind::OutboxFull => "run `synclane sync` to empty the outbox",
        ErrorKind::Unavailable => "check the URL and that the server is running, and try again",
        ErrorKind::Protocol => "check that the URL is that of a Synclane gateway",
        _ => return None,
    })
}
