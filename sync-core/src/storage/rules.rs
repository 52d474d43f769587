use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Authority, Error, ErrorKind, Limits, Payload, Result, Role, Schema, UserId};

/// The schema and the limits that a provider checks operations against.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rules {
    /// The tables.
    pub schema: Schema,
    /// The sizes.
    pub limits: Limits,
    /// Whether these came from [`RulesInForce`], which only a provider with realms uses.
    pub(super) is_stored: bool,
}

impl Rules {
    /// `schema`, once [checked](Schema::check), with the default limits.
    pub fn new(schema: Schema) -> Result<Self> {
        schema.check()?;
        Ok(Self {
            schema,
            limits: Limits::default(),
            is_stored: false,
        })
    }

    /// Sets other limits.
    #[must_use]
    pub fn with_limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// The user as whom a request is judged, with their role in the workspace. None if no
    /// access rules apply to it.
    pub(super) fn member<'r>(
        &self,
        user: Option<&'r UserId>,
        authority: Authority,
    ) -> Result<Option<(&'r UserId, Role)>> {
        match (authority, user) {
            _ if !self.schema.has_access_rules() => Ok(None),
            (Authority::Member(role), Some(user)) => Ok(Some((user, role))),
            (Authority::Server, user) => Ok(user.map(|user| (user, Role::Editor))),
            (Authority::Copy, _) => Ok(None),
            (Authority::Member(_) | Authority::Anonymous, _) => Err(Error::new(
                ErrorKind::Forbidden,
                "the data has access rules, so it is served only to users who are signed in",
            )),
        }
    }
}

/// Joins a process's own [`Rules`] with the access rules that are stored with the data.
///
/// Another process may change those, so read the stored text in each transaction. The result
/// is cached for as long as that stays the same.
#[derive(Debug)]
pub struct RulesInForce {
    own: Rules,
    cached: Mutex<Option<(Option<String>, Arc<Rules>)>>,
}

impl RulesInForce {
    /// For a process that was started with the rules `own`.
    pub fn new(own: Rules) -> Self {
        Self {
            own,
            cached: Mutex::default(),
        }
    }

    /// The rules to work under, given the text that a [`RuleChange`] had stored.
    pub fn under(&self, stored: Option<&str>) -> Result<Arc<Rules>> {
        let mut cached = self.cached.lock();
        if let Some((_, rules)) = cached
            .as_ref()
            .filter(|(text, _)| text.as_deref() == stored)
        {
            return Ok(Arc::clone(rules));
        }
        let mut rules = self.own.clone();
        rules.is_stored = true;
        if stored.is_some() {
            rules.schema = self.own.schema.under(&RuleChange::decode(stored)?);
        } else if rules.schema.has_access_rules() {
            let message = "the access rules are no longer stored with the data, which may have \
                           been restored from a backup; restart the server with its schema";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let entry = (stored.map(String::from), Arc::new(rules));
        Ok(Arc::clone(&cached.insert(entry).1))
    }
}

/// New access rules to store. Store them and reindex in one transaction, or else serve no
/// workspace that is yet to be reindexed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RuleChange {
    /// The text to store, which has no NUL; none if there are no rules any more.
    pub text: Option<String>,
    /// The rules that the text stands for.
    pub schema: Schema,
    /// Whether every workspace needs a [`Reindex`](super::Reindex).
    pub needs_reindex: bool,
}

impl RuleChange {
    /// What a process that starts with `schema` has to store, if anything. Fails if that may
    /// allow someone more than the `stored` rules do. The empty schema changes nothing.
    pub fn at_start(stored: Option<&str>, schema: &Schema) -> Result<Option<Self>> {
        if schema.is_empty() {
            return Ok(None);
        }
        if let Some((table, key)) = schema.widening(&Self::decode(stored)?) {
            let message = format!(
                "the key `{key}` of the table {table} may allow more than the access rules that \
                 are stored with the data; if that is meant, run `synclane rules --set` with this \
                 schema first"
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Self::deliberate(stored, schema)
    }

    /// What to store so that the rules are those of `schema`, whatever they were.
    pub fn deliberate(stored: Option<&str>, schema: &Schema) -> Result<Option<Self>> {
        schema.check()?;
        let schema = schema.stored_part();
        let text = match schema.is_empty() {
            true => None,
            false => Some(Payload::encode(&schema)?.to_string()),
        };
        let needs_reindex = !schema.places_like(&Self::decode(stored)?);
        Ok((text.as_deref() != stored).then_some(Self {
            text,
            schema,
            needs_reindex,
        }))
    }

    /// The rules that a stored text stands for.
    pub fn decode(stored: Option<&str>) -> Result<Schema> {
        let damaged = || Error::new(ErrorKind::Backend, "the stored access rules are damaged");
        let schema = stored.map_or(Ok(Schema::new()), serde_json::from_str::<Schema>);
        let schema = schema.map_err(|cause| damaged().with_source(cause))?;
        schema
            .check()
            .map_err(|cause| damaged().with_source(cause))?;
        Ok(schema)
    }
}
