use std::fmt;

use serde::Serialize;
use synclane_core::Capability;

/// What a case tests: one of the numbered guarantees of
/// [`SyncProvider`](synclane_core::SyncProvider), or the contract of
/// [`Membership`](synclane_core::Membership).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Guarantee {
    /// Such as `P3`. It is `M` for membership.
    pub id: &'static str,
    /// Such as `Once`.
    pub name: &'static str,
    /// What a provider declares to give it; none if every provider must.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<Capability>,
}

impl Guarantee {
    pub(crate) const fn new(id: &'static str, name: &'static str) -> Self {
        Self {
            id,
            name,
            capability: None,
        }
    }

    pub(crate) const fn declared_by(mut self, capability: Capability) -> Self {
        self.capability = Some(capability);
        self
    }

    /// What the names of its cases start with, such as `p03_once`.
    pub(crate) fn prefix(&self) -> String {
        let name = self.name.to_lowercase().replace(' ', "_");
        match self.id.strip_prefix('P') {
            Some(number) => format!("p{number:0>2}_{name}"),
            None => name,
        }
    }
}

impl fmt::Display for Guarantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} {}", self.id, self.name))
    }
}
