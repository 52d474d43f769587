use std::fmt;

use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use crate::guarantee::Guarantee;
use crate::verdict::Failure;

/// What a run of the suite found.
///
/// It prints as a table by guarantee, followed by the skips and the failures. In
/// JSON it is `{success, passed, failed, skipped, cases}`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The cases, in the order of their guarantees.
    pub cases: Vec<CaseReport>,
}

/// How one case ended.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CaseReport {
    /// Such as `p03_once::a_repeat_gets_its_first_version`.
    pub name: String,
    /// What it tests.
    pub guarantee: Guarantee,
    /// How it ended.
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// The three ends of a case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Outcome {
    /// The provider did all that the case asks.
    Passed,
    /// The case could not run, and shows nothing.
    Skipped {
        /// What it lacked.
        reason: String,
    },
    /// The provider broke the guarantee, or the harness failed.
    Failed(Failure),
}

/// Cases counted by outcome.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// Those that passed.
    pub passed: usize,
    /// Those that failed.
    pub failed: usize,
    /// Those that were skipped.
    pub skipped: usize,
}

impl Tally {
    fn of(cases: &[CaseReport]) -> Self {
        let mut tally = Self::default();
        for case in cases {
            match case.outcome {
                Outcome::Passed => tally.passed += 1,
                Outcome::Skipped { .. } => tally.skipped += 1,
                Outcome::Failed(_) => tally.failed += 1,
            }
        }
        tally
    }

    fn write_row(self, f: &mut fmt::Formatter<'_>, label: impl fmt::Display) -> fmt::Result {
        let Self {
            passed,
            failed,
            skipped,
        } = self;
        let result = match (passed, failed, skipped) {
            (_, 1.., _) => "FAILED",
            (0, _, _) => "skipped",
            (_, _, 0) => "ok",
            _ => "ok, with skips",
        };
        write!(
            f,
            "\n{label:<24} {passed:>6} {failed:>6} {skipped:>7}  {result}"
        )
    }
}

impl Report {
    /// All cases, counted.
    pub fn tally(&self) -> Tally {
        Tally::of(&self.cases)
    }

    /// Whether no case failed and at least one passed.
    pub fn is_success(&self) -> bool {
        let tally = self.tally();
        tally.failed == 0 && tally.passed > 0
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<24} Passed Failed Skipped  Result", "Guarantee")?;
        for cases in self.cases.chunk_by(|a, b| a.guarantee == b.guarantee) {
            Tally::of(cases).write_row(f, cases[0].guarantee)?;
        }
        self.tally().write_row(f, "All")?;

        let mut skips: Vec<(&String, Vec<&str>)> = Vec::new();
        for case in &self.cases {
            if let Outcome::Skipped { reason } = &case.outcome {
                match skips.iter_mut().find(|(known, _)| *known == reason) {
                    Some((_, names)) => names.push(&case.name),
                    None => skips.push((reason, vec![&case.name])),
                }
            }
        }
        for (reason, names) in skips {
            write!(
                f,
                "\n\nSkipped, because {reason}:\n  {}",
                names.join("\n  ")
            )?;
        }
        let mut failures = self
            .cases
            .iter()
            .filter(|case| matches!(case.outcome, Outcome::Failed(_)));
        failures.try_for_each(|case| write!(f, "\n\n{case}"))
    }
}

impl fmt::Display for CaseReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            guarantee,
            outcome,
        } = self;
        match outcome {
            Outcome::Passed => write!(f, "{name} passed"),
            Outcome::Skipped { reason } => write!(f, "{name} was skipped: {reason}"),
            Outcome::Failed(failure) => write!(f, "{guarantee} failed in {name}\n{failure}"),
        }
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let tally = self.tally();
        let mut report = serializer.serialize_struct("Report", 5)?;
        report.serialize_field("success", &self.is_success())?;
        report.serialize_field("passed", &tally.passed)?;
        report.serialize_field("failed", &tally.failed)?;
        report.serialize_field("skipped", &tally.skipped)?;
        report.serialize_field("cases", &self.cases)?;
        report.end()
    }
}
