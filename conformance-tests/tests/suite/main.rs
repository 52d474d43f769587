//! Tests of the suite itself: it passes what is right and fails what is wrong.

#![cfg(test)]

mod catches;
mod faulty;
mod guarantees;
mod leaky;
mod passes;
mod reports;
mod simulation;

use synclane_conformance::{Failure, Harness, Outcome};

/// Runs the one case called `name`.
async fn outcome(harness: Harness, name: &str) -> Outcome {
    let mut report = harness.with_filter(name).run().await;
    assert_eq!(report.cases.len(), 1, "{name} should name one case");
    report.cases.remove(0).outcome
}

async fn failure(harness: Harness, name: &str) -> Failure {
    match outcome(harness, name).await {
        Outcome::Failed(failure) => failure,
        other => panic!("{name} should fail, and is {other:?}"),
    }
}
