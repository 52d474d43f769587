//! What an application can plug in to decide who may do what.

use async_trait::async_trait;
use synclane_core::{Operation, Result, Role, Scope, UserId, WorkspaceId};

use super::authenticator::Identity;

/// Tells a user's role, for an application that keeps its own members. An async
/// closure from workspace and user will do.
#[async_trait]
pub trait Roles: Send + Sync {
    /// The role, or none if the user is not a member. It is asked for every request,
    /// and every few seconds while the user has a stream open.
    async fn role(&self, workspace: &WorkspaceId, user: &UserId) -> Result<Option<Role>>;
}

#[async_trait]
impl<F, Fut> Roles for F
where
    F: Fn(WorkspaceId, UserId) -> Fut + Send + Sync,
    Fut: Future<Output = Result<Option<Role>>> + Send,
{
    async fn role(&self, workspace: &WorkspaceId, user: &UserId) -> Result<Option<Role>> {
        self(workspace.clone(), user.clone()).await
    }
}

/// Judges each pushed operation before the provider sees it. A closure with the
/// arguments of [`check`](Self::check) will do.
#[async_trait]
pub trait OperationCheck: Send + Sync {
    /// An error rejects `op` and holds back its group; the rest of the batch
    /// lands. An error that is retryable fails the whole request instead, so that
    /// the device sends it again. There is no `caller` under [`Auth::none`](crate::Auth::none).
    ///
    /// An operation with no project can reach a record of any project, so a check that
    /// guards projects must refuse it.
    async fn check(&self, caller: Option<&Identity>, scope: &Scope, op: &Operation) -> Result<()>;
}

#[async_trait]
impl<F> OperationCheck for F
where
    F: Fn(Option<&Identity>, &Scope, &Operation) -> Result<()> + Send + Sync,
{
    async fn check(&self, caller: Option<&Identity>, scope: &Scope, op: &Operation) -> Result<()> {
        self(caller, scope, op)
    }
}
