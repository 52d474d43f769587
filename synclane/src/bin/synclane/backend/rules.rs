use std::path::PathBuf;

use clap::Args;
use synclane::{Error, ErrorKind, Result, RuleStore, Schema, SyncProvider};

use super::{Backend, IfMissing};
use crate::exit::{CommandResult, Outcome};
use crate::output::{note, print};

#[derive(Args)]
pub(crate) struct Rules {
    #[command(flatten)]
    backend: Backend,
    /// Store the rules of this schema for every workspace, even if they allow more than before
    #[arg(long, value_name = "FILE")]
    set: Option<PathBuf>,
}

impl Rules {
    pub(crate) async fn run(self) -> CommandResult {
        let new = self.set.as_ref().map(Schema::from_file).transpose()?;
        let work = async |provider: &dyn SyncProvider| {
            let store = rule_store(provider)?;
            if let Some(schema) = &new {
                store.set_rules(schema).await?;
            }
            let stored = store.rules().await?;
            if stored.is_empty() {
                note!("no access rules are stored, so every member reads every record");
            } else if new.is_some() {
                note!("the access rules are stored, and hold for every workspace");
            } else {
                print(stored.to_toml()?.trim_end())?;
            }
            Ok(Outcome::Success)
        };
        // The rules are stored before a recording is replayed into a new backend.
        let if_missing = match new {
            Some(_) => IfMissing::Create,
            None => IfMissing::Fail,
        };
        self.backend.with(if_missing, work).await
    }
}

pub(super) fn rule_store(provider: &dyn SyncProvider) -> Result<&dyn RuleStore> {
    provider.rule_store().ok_or_else(|| {
        let message = "a gateway does not show its access rules; name the backend behind it, \
                       with a server's credentials";
        Error::new(ErrorKind::Unsupported, message)
    })
}
