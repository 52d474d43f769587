//! The references between tables that a schema declares, and the links between records
//! that follow from them.

use synclane_core::merge::Record;
use synclane_core::{RecordKey, Result, Schema};

use crate::error::damaged;

/// The references of a schema, and the JSON as which `workspaces.linked_by` stores them.
pub(crate) struct References {
    pub(crate) schema: Schema,
    json: String,
}

/// A row to add to the table `links`, or to remove from it.
pub(crate) struct Link<'a> {
    pub(crate) parent: RecordKey,
    pub(crate) child: &'a RecordKey,
    pub(crate) added: bool,
}

impl References {
    pub(crate) fn of(schema: &Schema) -> Self {
        let triples = schema.tables().flat_map(|(name, table)| {
            (table.references.iter()).map(move |(field, parent)| (name, field, parent))
        });
        Self {
            json: serde_json::json!(triples.collect::<Vec<_>>()).to_string(),
            schema: schema.clone(),
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.json
    }

    /// Parses stored references. Returns `None` if they are the same as these.
    pub(crate) fn parse_if_different(&self, json: &str) -> Result<Option<Self>> {
        if json == self.json {
            return Ok(None);
        }
        let triples: Vec<(String, String, String)> = serde_json::from_str(json)
            .map_err(|cause| damaged("a workspace's list of references").with_source(cause))?;
        let mut schema = Schema::new();
        for (name, field, parent) in triples {
            let table = schema.table(&name).cloned().unwrap_or_default();
            schema = schema.with_table(name, table.with_reference(field, parent));
        }
        let is_same = schema.references_fingerprint() == self.schema.references_fingerprint();
        Ok((!is_same).then(|| Self::of(&schema)))
    }

    /// Appends the links to add and to remove when `child` changes from `before` to `after`.
    pub(crate) fn link_changes<'a>(
        &self,
        child: &'a RecordKey,
        before: Option<&Record>,
        after: &Record,
        links: &mut Vec<Link<'a>>,
    ) {
        let parents = |record: Option<&Record>| match record.and_then(|r| r.payload.as_ref()) {
            Some(payload) => self.schema.parents(&child.table, payload),
            None => Vec::new(),
        };
        let (before, after) = (parents(before), parents(Some(after)));
        for (these, others, added) in [(&before, &after, false), (&after, &before, true)] {
            let alone = these.iter().filter(|parent| !others.contains(parent));
            links.extend(alone.cloned().map(|parent| Link {
                parent,
                child,
                added,
            }));
        }
    }
}
