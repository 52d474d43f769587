use std::path::PathBuf;

use clap::Args;
use synclane::audit::{self, Gap, WorkspaceCopy};
use synclane::{ErrorKind, SyncProvider};

use super::sizes::Sizes;
use super::{Backend, IfMissing, with};
use crate::credentials::{self, Credentials, TokenFile};
use crate::exit::{CommandResult, HintFor, Outcome};
use crate::output::{count, note, print, print_json, progress_bar};

const RUN_AGAIN: &str = "run the same command again; it carries on from where it stopped";

#[derive(Args)]
pub(crate) struct Replay {
    #[command(flatten)]
    backend: Backend,
    /// Recorded files in their order, or their folder
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Only this workspace
    #[arg(long, value_name = "W")]
    workspace: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    sizes: Sizes,
}

impl Replay {
    pub(crate) async fn run(self) -> CommandResult {
        let mut replay = audit::Replay::new(&self.paths);
        if let Some(workspace) = &self.workspace {
            replay = replay.with_workspace(workspace);
        }
        let work = async |target: &dyn SyncProvider| {
            let bar = progress_bar("replaying", "{bytes}/{total_bytes}");
            let replaying = replay.run_with_progress(target, move |done, all| {
                bar.set_length(all);
                bar.set_position(done);
            });
            let replayed = replaying
                .await
                .hint_for(ErrorKind::Unavailable, RUN_AGAIN)?;
            for path in &replayed.torn {
                note!(
                    "warning: the last line of {} is torn, and was left out",
                    path.display()
                );
            }
            for Gap {
                workspace,
                first,
                last,
                ..
            } in &replayed.gaps
            {
                note!("warning: the files lack versions {first} to {last} of {workspace:?}");
            }
            if replayed.compacted > 0 {
                let changes = count(replayed.compacted, "change");
                note!("warning: left out {changes} that the backend has compacted past");
            }
            match self.json {
                true => print_json(&replayed)?,
                false => print(&format!(
                    "replayed {}; {} already there, {} superseded",
                    count(replayed.applied, "change"),
                    replayed.known,
                    replayed.superseded
                ))?,
            }
            Ok(Outcome::Success)
        };
        let builder = self.backend.credentials.provider(&self.backend.url)?;
        with(self.sizes.apply(builder), IfMissing::Create, work).await
    }
}

#[derive(Args)]
pub(crate) struct Copy {
    /// The backend that has the workspace
    #[arg(
        long,
        env = "SYNCLANE_FROM",
        hide_env_values = true,
        value_name = "URL"
    )]
    from: String,
    /// The backend that gets it; its workspace must be empty, or an earlier copy
    #[arg(long, env = "SYNCLANE_TO", hide_env_values = true, value_name = "URL")]
    to: String,
    /// The workspace
    #[arg(long, value_name = "W")]
    workspace: String,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
    /// A file with the token for --to; or set SYNCLANE_TO_TOKEN, or SYNCLANE_TO_CONVEX_KEY
    #[arg(long, env = "SYNCLANE_TO_TOKEN_FILE", value_name = "FILE")]
    to_token_file: Option<PathBuf>,
    #[command(flatten)]
    sizes: Sizes,
}

impl Copy {
    pub(crate) async fn run(self) -> CommandResult {
        // The source's secrets must not reach another host.
        let to = credentials::signed_in_provider(
            &self.to,
            self.to_token_file.clone().map(TokenFile::new),
            "SYNCLANE_TO",
        )?;
        let from = self.credentials.provider(&self.from)?;
        let work = async |source: &dyn SyncProvider| {
            let copy = async |target: &dyn SyncProvider| self.copy(source, target).await;
            with(self.sizes.apply(to), IfMissing::Create, copy).await
        };
        with(from, IfMissing::Fail, work).await
    }

    async fn copy(&self, source: &dyn SyncProvider, target: &dyn SyncProvider) -> CommandResult {
        let bar = progress_bar("copying", "{human_pos}/{human_len}");
        let copy = WorkspaceCopy::new(&self.workspace);
        let copying = copy.run_with_progress(source, target, move |copied| {
            bar.set_length(copied.head.get());
            bar.set_position(copied.cursor.get());
        });
        let copied = copying.await.hint_for(ErrorKind::Unavailable, RUN_AGAIN)?;
        if source.membership().is_none() || target.membership().is_none() {
            note!("warning: members are not copied through a gateway; use `synclane member add`");
        }
        match self.json {
            true => print_json(&copied)?,
            false => print(&format!(
                "copied {} and {}, up to version {}",
                count(copied.changes, "change"),
                count(copied.members, "member"),
                copied.cursor
            ))?,
        }
        Ok(Outcome::Success)
    }
}
