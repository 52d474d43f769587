use clap::Args;
use synclane::{Limits, Role, WorkspaceId};

/// The workspaces that a gateway opens to all its users. The backend does not store them.
#[derive(Args)]
pub(super) struct OpenWorkspaces {
    /// Every signed-in user is a member of this workspace, by default an editor; repeat it for more
    #[arg(long = "open-workspace", env = "SYNCLANE_OPEN_WORKSPACE")]
    #[arg(value_name = "W[:ROLE]", value_parser = parse)]
    pub(super) roles: Vec<(WorkspaceId, Role)>,
}

fn parse(text: &str) -> Result<(WorkspaceId, Role), String> {
    let (workspace, role) = text.rsplit_once(':').unwrap_or((text, "editor"));
    let role = role
        .parse()
        .map_err(|_| "after the last colon must come viewer, editor or owner")?;
    Limits::check_id("the workspace", workspace).map_err(|error| error.to_string())?;
    Ok((workspace.into(), role))
}
