//! The part of a schema that is stored with the data, and how two such parts compare.

use super::{Schema, Table, WriteRule};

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
            // In a realm, "owner" no longer means an owner of the workspace.
            let favors_owners = before.write == WriteRule::Owner || before.author.is_some();
            // Others' deletes would cascade into the table.
            let is_new = |(field, parent)| before.references.get(field) != Some(parent);
            let key = if is_moved && (before.realm.is_some() || favors_owners) {
                "realm"
            } else if !is_moved && before.has_access_rules() && after.references.iter().any(is_new)
            {
                "references"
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_that_may_allow_more_is_found_with_its_key() {
        let owned = "realm = 'own'\ngrants = [{ user = 'u', role = 'owner' }]";
        let schema = |keys: &str| {
            Schema::from_toml(&format!("tables.open = {{}}\n[tables.things]\n{keys}")).unwrap()
        };
        for (old, new, key) in [
            ("", owned, None),
            ("", "references.p = 'open'\nwrite = 'owner'", None),
            ("write = 'owner'", "write = 'none'", None),
            (owned, "", Some("realm")),
            ("realm = 'own'", owned, Some("grants")),
            ("write = 'none'", "write = 'owner'", Some("write")),
            ("author = 'by'", "", Some("author")),
            ("read_only = ['n']", "", Some("read_only")),
            (
                "write = 'owner'",
                "write = 'owner'\nrealm.user = 'u'",
                Some("realm"),
            ),
            (
                "realm.user = 'u'",
                "realm.user = 'u'\nreferences.p = 'open'",
                Some("references"),
            ),
        ] {
            let (before, after) = (schema(old), schema(new));
            let expected = key.map(|key| ("things", key));
            assert_eq!(after.widening(&before), expected, "{old} to {new}");
        }
    }
}
