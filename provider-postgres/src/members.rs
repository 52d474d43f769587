//! Stores the members of each workspace and their roles.

use async_trait::async_trait;
use sqlx::postgres::PgRow;
use synclane_core::{Limits, Member, Membership, Result, Role, UserId, WorkspaceId};

use crate::backend::Backend;
use crate::devices;
use crate::error::damaged;
use crate::rows::text;
use crate::sql::Script;

#[async_trait]
impl Membership for Backend {
    async fn role(&self, workspace: &WorkspaceId, user: &UserId) -> Result<Option<Role>> {
        if check(workspace, user).is_err() {
            return Ok(None);
        }
        let schema = &self.schema;
        let script = Script::new().then(
            &format!("SELECT role FROM {schema}.members WHERE workspace = ? AND user_id = ?"),
            &[&workspace.as_str(), &user.as_str()],
        );
        let [found] = self.run(script).await?;
        found.first().map(role).transpose()
    }

    async fn set_member(&self, workspace: &WorkspaceId, user: &UserId, role: Role) -> Result<()> {
        check(workspace, user)?;
        let schema = &self.schema;
        let script = Script::new().then(
            &format!(
                "INSERT INTO {schema}.members (workspace, user_id, role) VALUES (?, ?, ?)
                 ON CONFLICT (workspace, user_id) DO UPDATE SET role = excluded.role"
            ),
            &[&workspace.as_str(), &user.as_str(), &role.as_str()],
        );
        self.run::<1>(script).await.map(drop)
    }

    async fn remove_member(&self, workspace: &WorkspaceId, user: &UserId) -> Result<bool> {
        if check(workspace, user).is_err() {
            return Ok(false);
        }
        let schema = &self.schema;
        let script = devices::remove_all(self, workspace.as_str(), user.as_str()).then(
            &format!(
                "DELETE FROM {schema}.members WHERE workspace = ? AND user_id = ? RETURNING role"
            ),
            &[&workspace.as_str(), &user.as_str()],
        );
        let [_, _, _, removed] = self.run(script).await?;
        Ok(!removed.is_empty())
    }

    async fn members(&self, workspace: &WorkspaceId) -> Result<Vec<Member>> {
        if Limits::check_id("workspaceId", workspace.as_str()).is_err() {
            return Ok(Vec::new());
        }
        let schema = &self.schema;
        let script = Script::new().then(
            &format!(
                "SELECT role, user_id FROM {schema}.members WHERE workspace = ? ORDER BY user_id"
            ),
            &[&workspace.as_str()],
        );
        let [members] = self.run(script).await?;
        let member = |row| Ok(Member::new(text(row, 1)?, role(row)?));
        members.iter().map(member).collect()
    }
}

fn check(workspace: &WorkspaceId, user: &UserId) -> Result<()> {
    Limits::check_id("workspaceId", workspace.as_str())?;
    Limits::check_id("userId", user.as_str())
}

fn role(row: &PgRow) -> Result<Role> {
    let role = text(row, 0)?.parse();
    role.map_err(|cause| damaged("a member's role").with_source(cause))
}
