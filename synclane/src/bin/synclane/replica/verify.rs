use clap::Args;
use synclane::{RecordKey, Replica, SyncProvider, Verification};

use super::missing::report_missing;
use super::outbox::record_text;
use super::remote::Remote;
use super::{Db, sync};
use crate::credentials::Credentials;
use crate::exit::{CommandResult, Outcome};
use crate::output::{count, note, print, print_json};

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    db: Db,
    /// Replace what differs with the remote's records, and sync; the outbox stays
    #[arg(long)]
    repair: bool,
    /// Succeed also when the replica is merely behind, as it is in a busy workspace
    #[arg(long)]
    allow_behind: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

impl Verify {
    pub(crate) async fn run(self) -> CommandResult {
        let verify = async |replica: &Replica| {
            let remote = Remote::of(&self.db, replica).await?;
            let provider = remote.open(replica, &self.credentials, false).await?;
            let result = self.compare(replica, &*provider).await;
            provider.dispose().await;
            result
        };
        self.db.with(verify).await
    }

    async fn compare(&self, replica: &Replica, remote: &dyn SyncProvider) -> CommandResult {
        let mut found = replica.verify(remote).await?;
        if self.repair && (!found.is_sound() || found.behind > 0 || found.restored) {
            note!("{}", describe(&found));
            if found.is_sound() {
                sync::sync_once(&self.db, replica, remote).await?;
            } else {
                replica.repair(remote).await?;
            }
            note!("repaired");
            report_missing(&self.db, replica.status().await?.missing);
            found = replica.verify(remote).await?;
        }
        match self.json {
            true => print_json(&found)?,
            false => print(&describe(&found))?,
        }

        let (verify, sync) = (self.db.command("verify"), self.db.command("sync"));
        if found.restored {
            note!("the server was restored or replaced since the last sync; run `{sync}`");
        } else if !found.is_sound() {
            note!("the replica does not match its remote; run `{verify} --repair`");
        } else if found.behind > 0 {
            note!("the replica is merely behind; run `{sync}`");
        }
        let is_late = found.behind > 0 && !self.allow_behind && !self.repair;
        Ok(match found.is_sound() && !is_late {
            true => Outcome::Success,
            false => Outcome::CheckFailed,
        })
    }
}

fn describe(found: &Verification) -> String {
    let mut text = String::new();
    for difference in &found.differences {
        text += &format!(
            "{}\n  local  {}\n  remote {}\n",
            RecordKey::new(&difference.table, &difference.key),
            record_text(difference.local.as_ref()),
            record_text(difference.remote.as_ref()),
        );
    }
    let unnamed = found
        .differing
        .saturating_sub(found.differences.len() as u64);
    if unnamed > 0 {
        text += &format!("and {unnamed} more\n");
    }
    let (same, behind, differing) = (
        count(found.matching, "record"),
        found.behind,
        found.differing,
    );
    text + &format!("{same} the same, {behind} behind, {differing} different")
}
