//! `access`: what one user may read and write, and why.

mod survey;

use std::io::Write;

use clap::Args;
use serde::Serialize;
use synclane::{Error, ErrorKind, Limits, RecordKey, Role, SyncProvider, UserId, WorkspaceId};

use self::survey::{Place, RealmAccess, RecordAccess, Standing, Survey};
use super::open_workspaces::OpenWorkspaces;
use super::rules::rule_store;
use super::{Backend, IfMissing};
use crate::exit::{CommandResult, Outcome};
use crate::output::{Output, cell, count, note, print_json};

#[derive(Args)]
pub(crate) struct UserAccess {
    #[command(flatten)]
    backend: Backend,
    /// The workspace
    #[arg(long, value_name = "W")]
    workspace: String,
    /// The user, as the `sub` of their tokens names them
    #[arg(long)]
    user: String,
    /// The table of a record to ask about
    #[arg(requires = "key")]
    table: Option<String>,
    /// That record's key
    #[arg(allow_negative_numbers = true)]
    key: Option<String>,
    #[command(flatten)]
    open: OpenWorkspaces,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report<'a> {
    user: &'a UserId,
    workspace_role: Option<Role>,
    #[serde(skip_serializing_if = "Option::is_none")]
    realms: Option<Vec<RealmAccess>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<RecordAccess>,
}

impl UserAccess {
    pub(crate) async fn run(self) -> CommandResult {
        Limits::check_id("the workspace", &self.workspace)?;
        Limits::check_id("the user", &self.user)?;
        let work = async |provider: &dyn SyncProvider| self.report(provider).await;
        self.backend.with(IfMissing::Fail, work).await
    }

    async fn report(&self, provider: &dyn SyncProvider) -> CommandResult {
        let (workspace, user) = (WorkspaceId::from(&self.workspace), UserId::from(&self.user));
        let rules = rule_store(provider)?.rules().await?;
        let own_role = match provider.membership() {
            Some(members) => members.role(&workspace, &user).await?,
            None => None,
        };
        let open = self.open.roles.iter().rfind(|(id, _)| *id == workspace);
        let workspace_role = own_role.or(open.map(|(_, role)| *role));
        let survey = Survey::new(provider, &workspace, &rules, &user, workspace_role).await?;
        let mut report = Report {
            user: &user,
            workspace_role,
            realms: None,
            record: None,
        };
        if let (Some(table), Some(key)) = (&self.table, &self.key) {
            let key = RecordKey::new(table, key);
            let missing = || Error::new(ErrorKind::NotFound, format!("there is no record {key}"));
            report.record = Some(survey.record(&key).await?.ok_or_else(missing)?);
        } else {
            report.realms = Some(survey.realms().await?);
        }
        if workspace_role.is_none() {
            note!(
                "grants count only for members; if the gateway has --open-workspace, pass it here too"
            );
        }
        if self.json {
            print_json(&report)?;
            return Ok(Outcome::Success);
        }
        let mut output = Output::new();
        for line in report.lines(&workspace) {
            output.line(&cell(&line))?;
        }
        output.flush()?;
        Ok(Outcome::Success)
    }
}

impl Report<'_> {
    fn lines(&self, workspace: &WorkspaceId) -> Vec<String> {
        let role = self.workspace_role.map_or("no member", Role::as_str);
        let mut lines = vec![format!(
            "{} is {role} of the workspace {workspace}",
            self.user
        )];
        for realm in self.realms.iter().flatten() {
            let (reads, edits) = (count(realm.readable, "record"), realm.editable);
            lines.push(format!(
                "{}; reads {reads}, may edit {edits}",
                describe(&realm.standing)
            ));
            lines.extend(grant_lines(&realm.standing));
        }
        if let Some(record) = &self.record {
            lines.push(describe(&record.standing));
            lines.extend(grant_lines(&record.standing));
            for (action, is_allowed) in [
                ("read", record.can_read),
                ("edit", record.can_edit),
                ("delete", record.can_delete),
            ] {
                lines.push(format!(
                    "{action}: {}",
                    if is_allowed { "yes" } else { "no" }
                ));
            }
            lines.extend(record.reason.clone());
        }
        lines
    }
}

fn describe(standing: &Standing) -> String {
    let role = standing.role.map_or("no role", Role::as_str);
    match &standing.place {
        Place::Workspace => format!("records in no realm: {role}"),
        Place::Private { user } => format!("private records of {user}: {role}"),
        Place::Shared { table, key } => format!("realm {table}/{key}: {role}"),
        Place::Nowhere => format!("records whose realm cannot be found: {role}"),
    }
}

fn grant_lines(standing: &Standing) -> impl Iterator<Item = String> {
    standing.grants.iter().map(|grant| {
        let whom = if grant.every_member {
            ", for every member"
        } else {
            ""
        };
        format!("  {} by {}/{}{whom}", grant.role, grant.table, grant.key)
    })
}
