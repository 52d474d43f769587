use std::io::Write;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use serde::Serialize;
use synclane::{
    Compacted, Error, ErrorKind, Limits, Role, SyncProvider, UserId, Version, WorkspaceId,
};

use super::{Backend, IfMissing, Retention};
use crate::exit::{CommandResult, HintFor, Outcome};
use crate::output::{Output, cell, count, note, print, print_json};

#[derive(Args)]
pub(crate) struct Member {
    /// What to do
    action: Action,
    #[command(flatten)]
    backend: Backend,
    /// The workspace
    #[arg(long, value_name = "W")]
    workspace: String,
    /// The user, as the `sub` of their tokens names them
    #[arg(long, required_if_eq_any = [("action", "add"), ("action", "remove")])]
    user: Option<String>,
    /// A viewer reads, an editor also writes, an owner also compacts
    #[arg(long, default_value = "editor")]
    #[arg(value_parser = PossibleValuesParser::new(["owner", "editor", "viewer"]).try_map(|name| name.parse::<Role>()))]
    role: Role,
    /// List as JSON Lines
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Action {
    /// Add a member, or change their role
    Add,
    /// Remove a member
    Remove,
    /// Print each member and their role
    List,
}

impl Member {
    pub(crate) async fn run(self) -> CommandResult {
        Limits::check_id("the workspace", &self.workspace)?;
        (self.user.iter()).try_for_each(|user| Limits::check_id("the user", user))?;
        let workspace = WorkspaceId::from(&self.workspace);
        let user = self.user.as_ref().map(UserId::from);
        let work = async |provider: &dyn SyncProvider| {
            let members = provider.membership().ok_or_else(|| {
                let message = "a gateway does not manage members; name the backend behind it";
                Error::new(ErrorKind::Unsupported, message)
            })?;
            match (self.action, &user) {
                (Action::Add, Some(user)) => {
                    members.set_member(&workspace, user, self.role).await?;
                    note!("{user:?} is now {} of {workspace:?}", self.role);
                }
                (Action::Remove, Some(user)) => {
                    if !members.remove_member(&workspace, user).await? {
                        let message = format!("{user:?} is no member of {workspace:?}");
                        return Err(Error::new(ErrorKind::NotFound, message))
                            .hint_for(ErrorKind::NotFound, "`synclane member list` names them");
                    }
                    note!("{user:?} is no longer a member of {workspace:?}");
                }
                _ => {
                    let mut output = Output::new();
                    let mut listed = members.members(&workspace).await?;
                    listed.retain(|member| user.as_ref().is_none_or(|only| *only == member.user));
                    for member in listed {
                        match self.json {
                            true => output.json(&member)?,
                            false => output.line(&format!(
                                "{}\t{}",
                                cell(member.user.as_str()),
                                member.role
                            ))?,
                        }
                    }
                    output.flush()?;
                }
            }
            Ok(Outcome::Success)
        };
        // The first members are often added before the gateway has ever run.
        let if_missing = match self.action {
            Action::Add => IfMissing::Create,
            _ => IfMissing::Fail,
        };
        self.backend.with(if_missing, work).await
    }
}

#[derive(Args)]
pub(crate) struct Gc {
    #[command(flatten)]
    backend: Backend,
    #[command(flatten)]
    retention: Retention,
    /// Only this workspace
    #[arg(long, value_name = "W")]
    workspace: Option<String>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

/// What compacting a workspace did. A server with only the base protocol does not tell,
/// and the figures are then `null`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct GcReport {
    workspace: WorkspaceId,
    horizon: Option<Version>,
    removed_changes: Option<u64>,
    removed_tombstones: Option<u64>,
}

impl GcReport {
    fn new(workspace: WorkspaceId, compacted: Compacted) -> Self {
        let known = (!compacted.counts_unknown).then_some(compacted);
        Self {
            workspace,
            horizon: known.map(|known| known.horizon),
            removed_changes: known.map(|known| known.removed_changes),
            removed_tombstones: known.map(|known| known.removed_tombstones),
        }
    }

    fn sentence(&self) -> String {
        let workspace = cell(self.workspace.as_str());
        match (self.removed_changes, self.removed_tombstones, self.horizon) {
            (Some(changes), Some(tombstones), Some(horizon)) => format!(
                "{workspace}: removed {} and {}; the horizon is {horizon}",
                count(changes, "change"),
                count(tombstones, "tombstone"),
            ),
            _ => format!(
                "{workspace}: compacted; what was removed is unknown, as the server does not tell"
            ),
        }
    }
}

impl Gc {
    pub(crate) async fn run(self) -> CommandResult {
        let work = async |provider: &dyn SyncProvider| {
            let compaction = (provider.compaction())
                .ok_or_else(|| Error::new(ErrorKind::Unsupported, "the backend cannot compact"))?;
            let workspaces = match &self.workspace {
                Some(only) => vec![only.into()],
                None => (compaction.workspaces().await)
                    .hint_for(ErrorKind::Unsupported, "pass --workspace")?,
            };
            for workspace in workspaces {
                let compacted = compaction
                    .compact(&workspace, &self.retention.policy())
                    .await;
                let compacted =
                    compacted.map_err(|error| error.context(format_args!("{workspace:?}")))?;
                let report = GcReport::new(workspace, compacted);
                match self.json {
                    true => print_json(&report)?,
                    false => print(&report.sentence())?,
                }
            }
            Ok(Outcome::Success)
        };
        self.backend.with(IfMissing::Fail, work).await
    }
}
