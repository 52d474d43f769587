//! The members of a case's workspace.

use synclane_core::Role;

pub(crate) type User = &'static str;

pub(crate) const ADA: User = "ada";
pub(crate) const BOB: User = "bob";
pub(crate) const CYD: User = "cyd";
/// The owner of the workspace.
pub(crate) const OLGA: User = "olga";
/// A viewer of the workspace.
pub(crate) const VIC: User = "vic";
/// Stands for server code, which names no user.
pub(crate) const SERVER: User = "server code";

pub(crate) const MEMBERS: [User; 5] = [ADA, BOB, CYD, OLGA, VIC];

pub(super) fn workspace_role(user: User) -> Role {
    match user {
        OLGA => Role::Owner,
        VIC => Role::Viewer,
        _ => Role::Editor,
    }
}
