//! Whether a gateway and its provider can enforce access rules together.

use synclane_core::{Capability, Error, ErrorKind, ProviderInfo, Result};

pub(super) const NEEDS_AUTHENTICATION: &str =
    "the schema has access rules, so the gateway must authenticate its users";

/// Fails as `Unsupported` if there are access rules that would not be enforced.
/// `expects_rules` says that the application's schema has some.
pub(super) fn check(
    provider: &ProviderInfo,
    expects_rules: bool,
    authenticates: bool,
) -> Result<()> {
    let id = &provider.id;
    let message = if !expects_rules && !provider.has_access_rules {
        return Ok(());
    } else if !authenticates {
        NEEDS_AUTHENTICATION.into()
    } else if !provider.has(Capability::Realms) {
        format!(
            "the schema has access rules, and the provider {id:?} lacks the capability `realms`"
        )
    } else if !provider.has_access_rules {
        format!("the schema has access rules, and the provider {id:?} was opened without them")
    } else if provider.user.is_some() {
        format!(
            "the schema has access rules, and the provider {id:?} is signed in as one user, \
             whose records a gateway must not show to others"
        )
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Unsupported, message))
}
