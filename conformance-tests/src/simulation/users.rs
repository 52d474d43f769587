//! The users and the schema of a run with realms.

use fastrand::Rng;
use synclane_core::{Capability, Mode, ProviderInfo, Role, Schema};

pub(super) const USERS: [&str; 3] = ["ada", "bob", "cy"];

pub(super) const REALM_TABLES: [&str; 6] = [
    "lists",
    "members",
    "todos",
    "comments",
    "drafts",
    "countries",
];

/// A member of the workspace, as a gateway would have authenticated them.
#[derive(Clone, Copy, Debug)]
pub(super) struct User {
    pub(super) name: &'static str,
    pub(super) role: Role,
}

/// The part of a plan that is drawn before the backend starts, because the schema depends on it.
#[derive(Clone, Copy, Debug)]
pub(super) struct RealmPlan {
    pub(super) on_demand: bool,
    has_viewer: bool,
}

impl RealmPlan {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        Self {
            on_demand: rng.bool(),
            has_viewer: rng.u8(..5) == 0,
        }
    }

    /// The network plays the gateway, so the provider must let its caller say who the user is.
    pub(super) fn suits(provider: &ProviderInfo) -> bool {
        provider.has(Capability::Realms) && provider.mode == Mode::Direct && provider.user.is_none()
    }

    /// The first user has two devices.
    pub(super) fn user_of(self, device: usize) -> User {
        let role = match device {
            2 => Role::Owner,
            3 if self.has_viewer => Role::Viewer,
            _ => Role::Editor,
        };
        let name = USERS[device.saturating_sub(1)];
        User { name, role }
    }

    pub(super) fn schema(self) -> Schema {
        let mut schema = Schema::from_toml(include_str!("realms.toml"))
            .expect("the schema that is compiled in is valid");
        if let Some(lists) = schema.table_mut("lists") {
            lists.on_demand = self.on_demand;
        }
        schema
    }
}
