use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use synclane::{Limits, SyncProvider};
use synclane_conformance::{Harness, SCHEMA_TOML};

use super::{IfMissing, duration, open};
use crate::credentials::Credentials;
use crate::exit::{CommandError, CommandResult, Outcome};
use crate::output::{print, print_json, progress_bar};

#[derive(Args)]
pub(crate) struct Conformance {
    /// The server; the suite leaves workspaces named `conformance-…` on it
    #[arg(long, required_unless_present = "print_schema")]
    url: Option<String>,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    /// Only the cases whose name has this text, such as `p03`
    #[arg(long, value_name = "TEXT")]
    filter: Option<String>,
    /// Go easy on a slow server, and skip the cases that cannot
    #[arg(long)]
    small: bool,
    /// Write only to these tables, for a server that allows no others; up to three are used
    #[arg(long, alias = "table", value_name = "TABLE", value_delimiter = ',')]
    tables: Vec<String>,
    /// The seed of the random cases, to repeat a failure
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How long a case may take
    #[arg(long, default_value = "3m", value_name = "TIME", value_parser = duration)]
    timeout: Duration,
    /// Print the schema that the server needs for the cases of cascades, and stop
    #[arg(long, conflicts_with = "url")]
    print_schema: bool,
    #[command(flatten)]
    credentials: Credentials,
}

impl Conformance {
    pub(crate) async fn run(self) -> CommandResult {
        let Some(url) = &self.url else {
            print(SCHEMA_TOML.trim_end())?;
            return Ok(Outcome::Success);
        };
        let provider = open(self.credentials.provider(url)?, IfMissing::Create).await?;
        let result = self.test(Arc::clone(&provider)).await;
        provider.dispose().await;
        result
    }

    async fn test(&self, provider: Arc<dyn SyncProvider>) -> CommandResult {
        // If the server cannot be reached, report that once and not for every case.
        provider.info().await?;
        let mut harness = Harness::from_running(provider)
            .with_timeout(self.timeout)
            .with_filter(self.filter.as_deref().unwrap_or_default());
        if self.small {
            harness = harness.with_small_workloads();
        }
        if !self.tables.is_empty() {
            (self.tables.iter()).try_for_each(|table| Limits::check_table_name(table))?;
            harness = harness.with_tables(&self.tables);
        }
        if let Some(seed) = self.seed {
            harness = harness.with_seed(seed);
        }
        let bar = progress_bar("testing", "{pos} cases");
        let report = harness.run_with_progress(move |_| bar.inc(1)).await;
        if report.cases.is_empty() {
            return Err(CommandError::Usage(
                "no case has --filter in its name".into(),
            ));
        }
        match self.json {
            true => print_json(&report)?,
            false => print(&report.to_string())?,
        }
        Ok(match report.is_success() {
            true => Outcome::Success,
            false => Outcome::CheckFailed,
        })
    }
}
