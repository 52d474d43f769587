//! Runs the cases as tests of `cargo test`.
//!
//! This uses `libtest_mimic`, because a case learns only while it runs what the provider
//! declares, and the built-in test harness cannot skip a test that has started.

use std::process::ExitCode;
use std::time::Duration;

use libtest_mimic::{Arguments, Completion, Failed, Trial};

use crate::cases::Case;
use crate::harness::Harness;
use crate::report::Outcome;

impl Harness {
    /// Runs the cases as `cargo test` expects of a test binary, by the process's
    /// arguments. [`suite!`](crate::suite) calls this; call it from a `main` of
    /// your own, outside any runtime, to set something up around all cases.
    pub fn run_as_tests(self) -> ExitCode {
        let trials = self.cases().into_iter().map(|case| {
            let harness = self.clone();
            Trial::ignorable_test(case.name.clone(), move || trial(&harness, &case))
        });
        libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
    }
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
