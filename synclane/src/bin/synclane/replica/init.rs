use std::fs::File;
use std::path::PathBuf;

use clap::Args;
use synclane::{ErrorKind, Filter, ProviderUrl, Result, Schema};

use super::{Db, remote};
use crate::exit::{CommandError, CommandResult, Outcome, invalid};
use crate::output::note;

#[derive(Args)]
pub(crate) struct Init {
    #[command(flatten)]
    db: Db,
    /// What to sync with: https://…, sqlite:PATH, postgres://… or convex:URL
    #[arg(long, value_name = "URL")]
    remote: String,
    /// The workspace that the replica holds
    #[arg(long, value_name = "W")]
    workspace: String,
    /// A schema in TOML; the replica keeps a copy
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Hold only this table; repeat it, or separate names by commas
    #[arg(long = "table", value_name = "TABLE", value_delimiter = ',')]
    tables: Vec<String>,
    /// Hold only this project
    #[arg(long)]
    project: Option<String>,
    /// Hold the whole workspace again
    #[arg(long, conflicts_with_all = ["tables", "project"])]
    no_filter: bool,
}

impl Init {
    pub(crate) async fn run(self) -> CommandResult {
        let url: ProviderUrl = self.remote.parse()?;
        let new_remote = storable(&url)?;
        let mut builder = self.db.builder()?.with_workspace(&self.workspace);
        if let Some(path) = &self.schema {
            builder = builder.with_schema(Schema::from_file(path)?);
        }
        if let Some(filter) = self.filter() {
            builder = builder.with_filter(filter);
        }
        if url
            .path()
            .is_some_and(|path| is_same_file(path, &self.db.path))
        {
            return Err(invalid("the remote must be another file than the replica").into());
        }

        let _lock = self.lock_if_remote_changes(&new_remote).await?;
        let replica = builder.open().await?;
        let before = replica.setting(remote::SETTING).await?;
        replica.set_setting(remote::SETTING, &new_remote).await?;
        replica.close().await?;
        let path = self.db.path.display();
        match before.filter(|before| *before != new_remote) {
            Some(before) => note!("{path} now syncs with {new_remote}, in place of {before}"),
            None => note!(
                "{path} holds the workspace {:?} and syncs with {new_remote}",
                self.workspace
            ),
        }
        if url.has_password() {
            note!("warning: the password is not stored; set PGPASSWORD when you sync");
        }
        if url.provider_id() == "memory" {
            note!("warning: `memory:` forgets all that it is sent when each command ends");
        }
        Ok(Outcome::Success)
    }

    /// Opens the replica without the new schema and filter, so that a refusal changes nothing.
    async fn lock_if_remote_changes(&self, new_remote: &str) -> Result<Option<File>, CommandError> {
        let replica = match self.db.builder()?.open().await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let lock = match replica.setting(remote::SETTING).await? {
            Some(stored) if stored != new_remote => Some(remote::lock_for_change(&replica).await?),
            _ => None,
        };
        replica.close().await?;
        Ok(lock)
    }

    /// The filter that the options ask for, or `None` to keep the replica's filter.
    fn filter(&self) -> Option<Filter> {
        let mut filter = Filter::all();
        if !self.tables.is_empty() {
            filter = filter.with_tables(&self.tables);
        }
        if let Some(project) = &self.project {
            filter = filter.with_project(project);
        }
        (self.no_filter || filter != Filter::all()).then_some(filter)
    }
}

/// The URL as it is stored: without a password, and with an absolute path.
fn storable(url: &ProviderUrl) -> Result<String> {
    let Some(path) = url.path() else {
        return Ok(url.to_string());
    };
    let path = std::path::absolute(path)
        .map_err(|cause| invalid("the remote's path is not valid").with_source(cause))?;
    let path = (path.to_str()).ok_or_else(|| invalid("the remote's path is not UTF-8"))?;
    Ok(format!("sqlite:{path}"))
}

fn is_same_file(a: &std::path::Path, b: &std::path::Path) -> bool {
    std::path::absolute(a).ok() == std::path::absolute(b).ok()
}
