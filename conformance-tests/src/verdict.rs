//! How a case ends early, and the checks that end it.

use std::any::Any;
use std::fmt;

use serde::Serialize;

use crate::backend::{HarnessError, NotOffered};

/// Why a case failed. Long texts are cut short.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// What should hold.
    pub check: String,
    /// What the suite expected.
    pub expected: String,
    /// What it received.
    pub received: String,
    /// The last calls that it made, oldest first.
    pub sent: Vec<String>,
    /// The seed that replays a random case.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "  check:    {}", self.check)?;
        write!(f, "\n  expected: {}", self.expected)?;
        write!(f, "\n  received: {}", self.received)?;
        if let Some(seed) = self.seed {
            write!(f, "\n  replay:   SYNCLANE_SEED={seed}")?;
        }
        for (index, line) in self.sent.iter().flat_map(|call| call.lines()).enumerate() {
            write!(f, "\n  {:<9} {line}", if index == 0 { "sent:" } else { "" })?;
        }
        Ok(())
    }
}

/// Why a case ended before its last line.
#[derive(Debug)]
pub(crate) enum Stop {
    Skipped(String),
    Failed(Box<Failure>),
}

/// The result of a step of a case. `?` ends the case with a skip or a failure.
pub(crate) type Verdict<T = ()> = Result<T, Stop>;

impl From<synclane_core::Error> for Stop {
    fn from(error: synclane_core::Error) -> Self {
        failed(
            "the call succeeds",
            "an answer",
            format!("{:?}: {error:#}", error.kind()),
        )
    }
}

impl From<HarnessError> for Stop {
    fn from(error: HarnessError) -> Self {
        match error.is::<NotOffered>() {
            true => Self::Skipped(error.to_string()),
            false => failed(
                "the harness does its part",
                "no error",
                format!("{error:#}"),
            ),
        }
    }
}

pub(crate) fn failed(
    check: &str,
    expected: impl fmt::Display,
    received: impl fmt::Display,
) -> Stop {
    Stop::Failed(Box::new(Failure {
        check: check.into(),
        expected: clip(&expected.to_string(), 1500),
        received: clip(&received.to_string(), 1500),
        sent: Vec::new(),
        seed: None,
    }))
}

pub(crate) fn panicked(check: &str, panic: &(dyn Any + Send)) -> Stop {
    let message = panic.downcast_ref::<String>().map(String::as_str);
    let message = message.or(panic.downcast_ref::<&str>().copied());
    failed(
        check,
        "no panic",
        format!("a panic: {}", message.unwrap_or("no message")),
    )
}

pub(crate) fn skip_if(condition: bool, reason: &str) -> Verdict {
    match condition {
        true => Err(Stop::Skipped(reason.into())),
        false => Ok(()),
    }
}

/// Fails the case at `check` unless the two values are equal.
pub(crate) fn same<E: fmt::Debug, R: fmt::Debug + PartialEq<E>>(
    check: &str,
    expected: E,
    received: R,
) -> Verdict {
    match received == expected {
        true => Ok(()),
        false => Err(failed(
            check,
            format!("{expected:?}"),
            format!("{received:?}"),
        )),
    }
}

/// Like [`same`], for lists too long to print: it shows where they first differ.
pub(crate) fn same_list<T: fmt::Debug + PartialEq>(
    check: &str,
    expected: impl IntoIterator<Item = T>,
    received: impl IntoIterator<Item = T>,
) -> Verdict {
    let (expected, received) = (Vec::from_iter(expected), Vec::from_iter(received));
    if expected == received {
        return Ok(());
    }
    let at = expected
        .iter()
        .zip(&received)
        .take_while(|(a, b)| a == b)
        .count();
    let show = |list: &[T]| {
        let rest = &list[at..list.len().min(at + 5)];
        format!("{} in all; from index {at}: {rest:?}", list.len())
    };
    Err(failed(check, show(&expected), show(&received)))
}

/// Fails the case at `check` unless `condition` is true.
pub(crate) fn holds(
    check: &str,
    condition: bool,
    expected: impl fmt::Display,
    received: impl fmt::Debug,
) -> Verdict {
    match condition {
        true => Ok(()),
        false => Err(failed(check, expected, format!("{received:?}"))),
    }
}

/// Shortens `text`, and escapes control characters so that a server cannot steer the terminal.
pub(crate) fn clip(text: &str, chars: usize) -> String {
    let mut clipped = String::new();
    for (count, c) in text.chars().enumerate() {
        if count == chars {
            return format!("{clipped}… ({} bytes)", text.len());
        }
        match c.is_control() {
            true => clipped.extend(c.escape_debug()),
            false => clipped.push(c),
        }
    }
    clipped
}
