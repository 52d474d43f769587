//! Who sent a request.

use async_trait::async_trait;
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use synclane_core::{Payload, Result, Timestamp, UserId};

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
    /// What else the credential says, such as a JWT's claims, for an
    /// [`OperationCheck`](crate::OperationCheck).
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

/// The token of an `Authorization: Bearer` header.
pub(in crate::server) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
