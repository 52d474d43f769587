//! What an application can plug in to decide who may do what.

mod jwks;
mod jwt;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use synclane_core::{Operation, Payload, Result, Role, Scope, Timestamp, UserId, WorkspaceId};

pub use jwt::Jwt;

/// How a gateway learns who is calling.
#[derive(Clone)]
pub struct Auth {
    pub(super) authenticator: Option<Arc<dyn Authenticator>>,
}

impl Auth {
    /// Nobody signs in and everybody may do everything, for development. Requests
    /// for a host that is not local are refused, and so are those of web pages
    /// whose origin is not named.
    pub fn none() -> Self {
        Self {
            authenticator: None,
        }
    }

    /// Callers show a JSON Web Token.
    pub fn jwt(jwt: Jwt) -> Self {
        Self::custom(jwt)
    }

    /// The application says who is calling.
    pub fn custom(authenticator: impl Authenticator + 'static) -> Self {
        Self {
            authenticator: Some(Arc::new(authenticator)),
        }
    }
}

impl fmt::Debug for Auth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Auth")
            .field("required", &self.authenticator.is_some())
            .finish()
    }
}

/// Tells who sent a request.
///
/// ```
/// use axum::http::request::Parts;
/// use synclane_core::{Error, ErrorKind, Result, async_trait};
/// use synclane_gateway::{Authenticator, Identity};
///
/// /// What the application's own middleware leaves in the request.
/// #[derive(Clone)]
/// struct Session(String);
///
/// struct FromSession;
///
/// #[async_trait]
/// impl Authenticator for FromSession {
///     async fn authenticate(&self, request: &Parts) -> Result<Identity> {
///         match request.extensions.get::<Session>() {
///             Some(Session(user)) => Ok(Identity::new(user)),
///             None => Err(Error::new(ErrorKind::Unauthenticated, "sign in first")),
///         }
///     }
/// }
/// ```
#[async_trait]
pub trait Authenticator: Send + Sync {
    /// The caller, or an error of the kind `Unauthenticated`. The gateway has
    /// already refused requests that a foreign web page made with the user's cookies.
    async fn authenticate(&self, request: &Parts) -> Result<Identity>;
}

/// An authenticated caller.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Who it is.
    pub user: UserId,
    /// When the credential expires. The caller's streams end then.
    pub expires_at: Option<Timestamp>,
    /// What else the credential says, for an [`OperationCheck`]: a JWT's claims.
    pub claims: Option<Payload>,
}

impl Identity {
    /// A caller whose credential does not expire.
    pub fn new(user: impl Into<UserId>) -> Self {
        Self {
            user: user.into(),
            expires_at: None,
            claims: None,
        }
    }

    /// Says when the credential expires.
    #[must_use]
    pub fn with_expiry(mut self, expires_at: Timestamp) -> Self {
        self.expires_at = Some(expires_at);
        self
    }

    /// Attaches claims.
    #[must_use]
    pub fn with_claims(mut self, claims: Payload) -> Self {
        self.claims = Some(claims);
        self
    }
}

/// Tells a user's role, for an application that keeps its own members. An async
/// closure from workspace and user will do.
#[async_trait]
pub trait Roles: Send + Sync {
    /// The role, or none for a stranger. Asked for every request, and every few
    /// seconds while the user has a stream open.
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
    /// the device sends it again. There is no `caller` under [`Auth::none`].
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

/// The token of an `Authorization: Bearer` header.
pub(super) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
