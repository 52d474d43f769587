//! The `synclane` command.

mod backend;
mod commands;
mod credentials;
mod ending;
mod logging;
mod output;
mod replica;
mod shutdown;

use std::process::ExitCode;

use synclane::{Error, ErrorKind};

use crate::commands::Cli;
use crate::ending::Ending;

fn main() -> ExitCode {
    ending::conclude(Cli::from_arguments().and_then(run))
}

fn run(cli: Cli) -> Ending {
    logging::start(&cli.command)?;
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::new(ErrorKind::Closed, "cannot start").with_source(cause))?;
    // Commands run on this thread, which is none of the runtime's workers, so one
    // that waits for its input or its reader holds up no background task.
    runtime.block_on(cli.command.run())
}
