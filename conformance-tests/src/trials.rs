//! The cases as tests of `cargo test`. The built-in test harness cannot skip a
//! test once it runs, and only then is it known what a provider declares.

use std::process::ExitCode;
use std::time::Duration;

use libtest_mimic::{Arguments, Completion, Failed, Trial};

use crate::cases::Case;
use crate::{Harness, Outcome};

pub(crate) fn run(harness: &Harness) -> ExitCode {
    let trials = harness.cases().into_iter().map(|case| {
        let harness = harness.clone();
        Trial::ignorable_test(case.name.clone(), move || trial(&harness, &case))
    });
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
}

fn trial(harness: &Harness, case: &Case) -> Result<Completion, Failed> {
    // Several workers even on one core, so that concurrent writers really interleave.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(4)
        .enable_all()
        .build()?;
    let report = runtime.block_on(harness.run_case(case));
    runtime.shutdown_timeout(Duration::from_secs(10));
    match &report.outcome {
        Outcome::Passed => Ok(Completion::Completed),
        Outcome::Skipped { reason } => Ok(Completion::ignored_with(reason)),
        Outcome::Failed(_) => Err(report.into()),
    }
}
