//! Which part of a workspace a replica holds.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use synclane_core::{Error, ErrorKind, Limits, ProjectId, Result};

/// Which part of its workspace a replica holds. By default, all of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Filter {
    /// Only these tables.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tables: Option<BTreeSet<String>>,
    /// Only this project. New records belong to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
}

impl Filter {
    /// The whole workspace.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only these tables.
    #[must_use]
    pub fn with_tables(mut self, tables: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.tables = Some(tables.into_iter().map(Into::into).collect());
        self
    }

    /// Only this project.
    #[must_use]
    pub fn with_project(mut self, project: impl Into<ProjectId>) -> Self {
        self.project = Some(project.into());
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.tables.as_ref().is_some_and(BTreeSet::is_empty) {
            return Err(Error::new(ErrorKind::Invalid, "the filter names no table"));
        }
        self.tables
            .iter()
            .flatten()
            .try_for_each(|name| Limits::check_table_name(name))?;
        self.project
            .iter()
            .try_for_each(|id| Limits::check_id("projectId", id.as_str()))
    }

    pub(crate) fn selects(&self, table: &str, project: Option<&ProjectId>) -> bool {
        self.tables
            .as_ref()
            .is_none_or(|tables| tables.contains(table))
            && self
                .project
                .as_ref()
                .is_none_or(|only| Some(only) == project)
    }

    /// Whether all that `other` selects, this does too.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let has_tables = match (&self.tables, &other.tables) {
            (Some(ours), Some(theirs)) => ours.is_superset(theirs),
            (ours, _) => ours.is_none(),
        };
        has_tables && (self.project.is_none() || self.project == other.project)
    }
}
