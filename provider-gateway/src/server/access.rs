//! Who is calling, and whether they may.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use axum::http::request::Parts;
use synclane_core::{
    Authority, Error, ErrorKind, Limits, PullRequest, Result, Role, Scope, SyncProvider, UserId,
    WorkspaceId,
};

use super::auth::{Authenticator, Identity, OperationCheck, Roles, bearer};
use super::failure::from_backend;
use super::origin::Origins;
use super::rate::Limiter;

/// For more users than this, one list of members is cheaper than asking for each.
const FEW_USERS: usize = 4;

pub(super) struct Access {
    pub(super) authenticator: Option<Arc<dyn Authenticator>>,
    pub(super) origins: Origins,
    pub(super) limiter: Option<Limiter>,
    pub(super) roles: RoleSource,
    pub(super) check: Option<Arc<dyn OperationCheck>>,
}

/// What a route does to a workspace.
#[derive(Clone, Copy, Debug)]
pub(super) enum Action {
    Read,
    Write,
    Compact,
}

/// Who sent a request. There is no identity if the gateway does not authenticate.
#[derive(Debug)]
pub(super) struct Caller(pub(super) Option<Identity>);

impl Caller {
    pub(super) fn user(&self) -> Option<&UserId> {
        self.0.as_ref().map(|identity| &identity.user)
    }

    /// The user to record in the log, who is always the authenticated one. Fails if the
    /// device `expects` to be signed in as another.
    pub(super) fn acting_as(&self, expects: Option<&UserId>) -> Result<Option<UserId>> {
        match (expects, self.user()) {
            (Some(expected), Some(actual)) if expected != actual => Err(Error::new(
                ErrorKind::WrongUser,
                format!(
                    "the request is on behalf of another user than {actual:?}, who is signed in"
                ),
            )),
            (_, actual) => Ok(actual.cloned()),
        }
    }
}

impl Access {
    /// Finds out who sent `request`, and counts it against their rate limit.
    pub(super) async fn authenticate(&self, request: &Parts) -> Result<Caller> {
        let mut caller = Caller(None);
        if let Some(authenticator) = &self.authenticator {
            // A browser adds cookies by itself, but never a bearer token.
            if bearer(&request.headers).is_none() {
                self.origins.check_site(&request.headers, &request.uri)?;
            }
            let identity = authenticator.authenticate(request).await?;
            Limits::check_id("the user's id", identity.user.as_str())
                .map_err(|error| Error::new(ErrorKind::Unauthenticated, error.message()))?;
            tracing::Span::current().record("user", tracing::field::debug(&identity.user));
            caller.0 = Some(identity);
        }
        if let Some(limiter) = &self.limiter {
            limiter.admit(caller.user(), std::time::Instant::now())?;
        }
        Ok(caller)
    }

    /// Fails unless the caller's role in the workspace allows `action`. Gives the authority
    /// that their request must carry to the provider.
    pub(super) async fn permit(
        &self,
        caller: &Caller,
        scope: &Scope,
        action: Action,
    ) -> Result<Authority> {
        Limits::check_scope(scope)?;
        let Some(user) = caller.user() else {
            return Ok(Authority::Anonymous);
        };
        let workspace = &scope.workspace;
        let role = self.roles.role(workspace, user).await?;
        let role = role.ok_or_else(|| not_a_member(workspace, user))?;
        let needs = match action {
            Action::Write if !role.can_write() => "write to",
            Action::Compact if !role.can_administer() => "compact",
            _ => return Ok(Authority::Member(role)),
        };
        let message = format!("the role {role} may not {needs} the workspace {workspace:?}");
        Err(Error::new(ErrorKind::Forbidden, message))
    }

    /// Checks a pull, and makes it the caller's. Until then it would read as server code.
    pub(super) async fn permit_pull(&self, caller: &Caller, pull: &mut PullRequest) -> Result<()> {
        Limits::check_pull(pull)?;
        pull.user = caller.acting_as(pull.user.as_ref())?;
        pull.authority = self.permit(caller, &pull.scope, Action::Read).await?;
        Ok(())
    }
}

pub(super) fn not_a_member(workspace: &WorkspaceId, user: &UserId) -> Error {
    let message = format!("{user:?} is no member of the workspace {workspace:?}");
    Error::new(ErrorKind::Forbidden, message)
}

/// Knows who is a member of which workspace.
#[derive(Clone)]
pub(super) struct RoleSource {
    pub(super) members: Members,
    /// The workspaces that every user is a member of, with the role of those who have no other.
    pub(super) open: Arc<HashMap<WorkspaceId, Role>>,
}

/// Who keeps the members.
#[derive(Clone)]
pub(super) enum Members {
    Provider(Arc<dyn SyncProvider>),
    Application(Arc<dyn Roles>),
}

impl RoleSource {
    async fn role(&self, workspace: &WorkspaceId, user: &UserId) -> Result<Option<Role>> {
        let own = match &self.members {
            Members::Application(roles) => roles.role(workspace, user).await?,
            Members::Provider(provider) => match provider.membership() {
                Some(members) => members.role(workspace, user).await.map_err(from_backend)?,
                None => None,
            },
        };
        Ok(own.or_else(|| self.open.get(workspace).copied()))
    }

    /// Those of `users` who are not members.
    pub(super) async fn non_members(
        &self,
        workspace: &WorkspaceId,
        mut users: Vec<UserId>,
    ) -> Result<Vec<UserId>> {
        use futures_util::{StreamExt, TryStreamExt, stream};

        if self.open.contains_key(workspace) {
            return Ok(Vec::new());
        }
        if let Members::Provider(provider) = &self.members
            && let Some(membership) = provider.membership()
            && users.len() > FEW_USERS
        {
            let members = membership.members(workspace).await?;
            let members: HashSet<_> = members.into_iter().map(|member| member.user).collect();
            users.retain(|user| !members.contains(user));
        }
        let ask = |user: UserId| async move {
            let role = self.role(workspace, &user).await?;
            Ok(role.is_none().then_some(user))
        };
        let answers = stream::iter(users).map(ask).buffer_unordered(16);
        let answers: Result<Vec<_>> = answers.try_collect().await;
        Ok(answers?.into_iter().flatten().collect())
    }
}
