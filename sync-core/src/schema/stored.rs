//! The part of a schema that is stored with the data, and how two such parts compare.

use super::{Schema, Table};

impl Schema {
    /// The tables with their references and access rules, and nothing else. It is empty if
    /// there are no access rules.
    pub(crate) fn stored_part(&self) -> Self {
        let tables = self.tables.iter().filter(|_| self.has_access_rules());
        let stored = tables.map(|(name, table)| (name.clone(), with_rules_of(Table::new(), table)));
        Self {
            tables: stored.collect(),
        }
    }

    /// The tables and rules of `stored`, with this schema's policies and hooks.
    pub(crate) fn under(&self, stored: &Self) -> Self {
        let merged = |(name, rules): (&String, &Table)| {
            let own = self.table(name).cloned().unwrap_or_default();
            (name.clone(), with_rules_of(own, rules))
        };
        Self {
            tables: stored.tables.iter().map(merged).collect(),
        }
    }

    /// Whether both put every record in the same realm, with the same grants.
    pub(crate) fn places_like(&self, other: &Self) -> bool {
        let same = |name: &String| {
            let [ours, theirs] = [self, other].map(|schema| {
                let table = schema.table(name).filter(|table| table.realm.is_some())?;
                Some((
                    &table.realm,
                    table.realm_parent(),
                    &table.grants,
                    table.on_demand,
                ))
            });
            ours == theirs
        };
        self.tables.keys().chain(other.tables.keys()).all(same)
    }

    /// A table and a key by which this schema may allow someone more than `old` does.
    pub(crate) fn widening<'a>(&'a self, old: &'a Self) -> Option<(&'a str, &'static str)> {
        let open = Table::new();
        let mut names = old.tables.keys().chain(self.tables.keys());
        names.find_map(|name| {
            let [before, after] = [old, self].map(|schema| schema.table(name).unwrap_or(&open));
            let is_moved =
                (&before.realm, before.realm_parent()) != (&after.realm, after.realm_parent());
            // Grants in realms that did not exist before show nothing that was private.
            let was_private = |table: &str| old.has_realm(table);
            let parents = self.ancestors(name).filter_map(Table::realm_parent);
            let shares_more = parents.chain([name.as_str()]).any(was_private)
                && after.grants.iter().any(|new| !before.grants.contains(new));
            let key = if before.realm.is_some() && is_moved {
                "realm"
            } else if shares_more {
                "grants"
            } else if after.write < before.write {
                "write"
            } else if before.author.is_some() && before.author != after.author {
                "author"
            } else if before
                .read_only
                .iter()
                .any(|f| !after.read_only.contains(f))
            {
                "read_only"
            } else {
                return None;
            };
            Some((name.as_str(), key))
        })
    }
}

fn with_rules_of(table: Table, rules: &Table) -> Table {
    Table {
        references: rules.references.clone(),
        realm: rules.realm.clone(),
        grants: rules.grants.clone(),
        on_demand: rules.on_demand,
        write: rules.write,
        author: rules.author.clone(),
        read_only: rules.read_only.clone(),
        ..table
    }
}
