//! The keys of a table that say who may read and write its records.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Role;

/// Which realm the records of a table are in. A realm is a set of records with the same readers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RealmRule {
    /// Each record starts a realm of its own.
    Own,
    /// A record is in the realm of the parent that this reference field names.
    Parent(String),
    /// A record is private to the user whom this field names.
    User(String),
}

/// Who may write the records of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WriteRule {
    /// Editors and owners of the record's realm, or of the workspace if it has none.
    #[default]
    Editor,
    /// Only owners.
    Owner,
    /// Only server code.
    None,
}

impl WriteRule {
    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// A role that each record of a table gives in its realm.
///
/// It names either `user` or `members_if`, and either `role` or `role_field`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Grant {
    /// The field that names the user who gets the role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// Every member of the workspace gets the role, while this field is `true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members_if: Option<String>,
    /// The role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// The field that names the role. A value that names none gives nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role_field: Option<String>,
    /// What the values of `role_field` mean. By default they are `viewer`, `editor` and `owner`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub roles: BTreeMap<String, Role>,
}

impl Grant {
    /// The user whom `field` names has `role`.
    pub fn user(field: impl Into<String>, role: Role) -> Self {
        Self {
            user: Some(field.into()),
            role: Some(role),
            ..Self::default()
        }
    }

    /// Every member of the workspace has `role`, while `field` is `true`.
    pub fn members_if(field: impl Into<String>, role: Role) -> Self {
        Self {
            members_if: Some(field.into()),
            role: Some(role),
            ..Self::default()
        }
    }

    /// The user whom `field` names has the role that `role_field` names.
    pub fn user_with_role_field(field: impl Into<String>, role_field: impl Into<String>) -> Self {
        Self {
            user: Some(field.into()),
            role_field: Some(role_field.into()),
            ..Self::default()
        }
    }

    /// Says that the value `name` of the role field stands for `role`.
    #[must_use]
    pub fn with_role_name(mut self, name: impl Into<String>, role: Role) -> Self {
        self.roles.insert(name.into(), role);
        self
    }
}
