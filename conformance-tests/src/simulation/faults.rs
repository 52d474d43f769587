//! The ways in which a single call can go wrong.

use synclane_core::ErrorKind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// The request never arrives.
    Dropped,
    /// The server answers with an error, and does nothing.
    Refused(ErrorKind),
    /// The server does the work, and its sender never hears of it.
    ReplyLost,
    /// The server does the work, and then errs.
    ErredAfter,
    /// The reply takes seconds.
    Slow,
    /// A copy of the request arrives much later.
    Repeated,
    /// The request arrives long after its sender gave up.
    Late,
}

impl Fault {
    pub(super) const ALL: [Self; 11] = [
        Self::Dropped,
        Self::Refused(ErrorKind::Backend),
        Self::Refused(ErrorKind::RateLimited),
        Self::Refused(ErrorKind::Unauthenticated),
        Self::ReplyLost,
        Self::ReplyLost,
        Self::ErredAfter,
        Self::Slow,
        Self::Slow,
        Self::Repeated,
        Self::Late,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Dropped => "request dropped",
            Self::Refused(_) => "error",
            Self::ReplyLost => "reply lost",
            Self::ErredAfter => "error after commit",
            Self::Slow => "reply delayed",
            Self::Repeated => "request repeated",
            Self::Late => "request delayed",
        }
    }
}
