//! The `synclane` command.

mod backend;
mod commands;
mod credentials;
mod exit;
mod logging;
mod output;
mod replica;
mod shutdown;

use std::process::ExitCode;

use synclane::{Error, ErrorKind};

use crate::commands::Cli;
use crate::exit::CommandResult;

fn main() -> ExitCode {
    exit::report(Cli::from_arguments().and_then(run))
}

fn run(cli: Cli) -> CommandResult {
    logging::start(&cli.command)?;
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::new(ErrorKind::Closed, "cannot start").with_source(cause))?;
    // The command runs on this thread and not on a worker of the runtime. So it may block
    // on standard input or output without holding up background tasks.
    runtime.block_on(cli.command.run())
}
