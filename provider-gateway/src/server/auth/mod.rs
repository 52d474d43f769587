//! Authentication, and the application's hooks for authorisation.

mod authenticator;
mod hooks;
mod jwks;
mod jwt;

use std::fmt;
use std::sync::Arc;

pub(super) use authenticator::bearer;
pub use authenticator::{Authenticator, Identity};
pub use hooks::{OperationCheck, Roles};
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
