//! Sets up logging to standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

use crate::commands::Command;
use crate::exit::CommandError;

pub(crate) fn start(command: &Command) -> Result<(), CommandError> {
    let (default_filter, as_json) = match command {
        Command::Serve(serve) => ("warn,synclane=info", serve.logs_json()),
        // The other commands print their own short messages for failed entries and sync errors.
        _ => (
            "warn,synclane_client::outbox=error,synclane_client::engine=error",
            false,
        ),
    };
    let wanted = std::env::var("SYNCLANE_LOG").ok();
    let wanted = wanted.as_deref().filter(|filter| !filter.is_empty());
    let filter = EnvFilter::try_new(wanted.unwrap_or(default_filter)).map_err(|cause| {
        CommandError::Usage(format!(
            "SYNCLANE_LOG is no filter, such as `debug`: {cause}"
        ))
    })?;
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .log_internal_errors(false);
    match as_json {
        true => logs.json().flatten_event(true).init(),
        false => logs.init(),
    }
    Ok(())
}
