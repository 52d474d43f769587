use clap::Args;
use serde::Serialize;
use synclane::{DeviceId, Filter, RealmSubscription, Replica, Summary, UserId, WorkspaceId};

use super::{Db, remote};
use crate::exit::{CommandResult, Outcome};
use crate::output::{cell, print, print_json, time};

#[derive(Args)]
pub(crate) struct Status {
    #[command(flatten)]
    db: Db,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    workspace: &'a WorkspaceId,
    device: &'a DeviceId,
    #[serde(skip_serializing_if = "Option::is_none")]
    remote: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<UserId>,
    filter: Filter,
    subscriptions: Vec<RealmSubscription>,
    summary: Summary,
    #[serde(flatten)]
    status: synclane::Status,
}

impl Status {
    pub(crate) async fn run(self) -> CommandResult {
        let show = async |replica: &Replica| {
            let status = replica.status().await?;
            let report = Report {
                workspace: replica.workspace(),
                device: replica.device(),
                remote: replica.setting(remote::SETTING).await?,
                user: replica.user().await?,
                filter: replica.filter().await?,
                subscriptions: replica.subscriptions().await?,
                summary: status.summary(),
                status,
            };
            match self.json {
                true => print_json(&report)?,
                false => print(&report.table())?,
            }
            Ok(Outcome::Success)
        };
        self.db.with(show).await
    }
}

impl Report<'_> {
    fn table(&self) -> String {
        let text = |value: &dyn ToString| Some(value.to_string());
        let (status, filter) = (&self.status, &self.filter);
        let tables = filter.tables.clone().map(Vec::from_iter);
        let rows = [
            ("workspace", text(self.workspace)),
            ("remote", self.remote.clone()),
            ("user", self.user.as_ref().map(UserId::to_string)),
            ("tables", tables.map(|tables| tables.join(", "))),
            ("project", filter.project.as_ref().map(ToString::to_string)),
            ("summary", text(&self.summary)),
            ("connection", text(&status.connection)),
            (
                "problem",
                status.problem.as_ref().map(|it| it.message.clone()),
            ),
            (
                "synced",
                Some(status.synced_at.map_or("never".into(), time)),
            ),
            ("cursor", text(&status.cursor)),
            ("behind", text(&status.lag()).filter(|_| status.lag() > 0)),
            ("pending", text(&status.pending)),
            ("failed", text(&status.failed)),
            ("conflicts", text(&status.conflicts)),
            ("missing", text(&status.missing)),
        ];
        let line =
            |(name, value): (&str, Option<String>)| Some(format!("{name:<11}{}", cell(&value?)));
        let subscriptions = self
            .subscriptions
            .iter()
            .map(|it| ("subscribed", Some(describe(it))));
        Vec::from_iter(rows.into_iter().chain(subscriptions).filter_map(line)).join("\n")
    }
}

fn describe(subscription: &RealmSubscription) -> String {
    let RealmSubscription { table, key, .. } = subscription;
    let state = if subscription.loaded {
        "loaded"
    } else {
        "not loaded yet"
    };
    let until = subscription
        .until
        .map(|end| format!(", until {}", time(end)));
    format!("{table}/{key} ({state}{})", until.unwrap_or_default())
}
