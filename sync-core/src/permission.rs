//! Whether a user may make a write (P19), for the crates of Synclane. This is not part of the
//! public API.
//!
//! The server decides with it, and a device uses it to refuse early what the server would refuse.

pub use crate::schema::Home;
use crate::schema::user_in;
use crate::{
    Error, ErrorKind, Fields, Payload, RealmRule, RecordKey, Result, Role, Schema, Table, UserId,
    WriteRule,
};

/// A user's write, with their roles in the places that it touches.
///
/// In a table with no realm, `role_before` and `role_after` are the role in the workspace.
/// Whoever starts a realm counts as its owner.
#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    /// Who writes.
    pub user: &'a UserId,
    /// Their role in the workspace.
    pub workspace_role: Role,
    /// The record.
    pub record: &'a RecordKey,
    /// The record before the write, if it exists.
    pub before: Option<&'a Payload>,
    /// The record after the write, unless it is deleted.
    pub after: Option<&'a Payload>,
    /// The user's role in the realm that the record is in.
    pub role_before: Option<Role>,
    /// Their role in the realm that it is in afterwards.
    pub role_after: Option<Role>,
    /// Whether those are two realms.
    pub moves: bool,
}

/// Where the fields of a record of `table` say that its realm is to be found.
pub fn home(schema: &Schema, table: &str, payload: &Payload) -> Home {
    schema.home(table, payload)
}

/// The roles that a record gives, each with its user, or none for every member.
pub fn grants(schema: &Schema, table: &str, payload: &Payload) -> Vec<(Option<UserId>, Role)> {
    schema.grants(table, payload)
}

impl Write<'_> {
    /// Fails as `Forbidden`, with the rule that the write breaks.
    pub fn check(&self, schema: &Schema) -> Result<()> {
        let open = Table::new();
        let table = schema.table(&self.record.table).unwrap_or(&open);
        self.broken_rule(schema, table).map_or(Ok(()), |rule| {
            let (user, record) = (self.user, self.record);
            let message = format!("{user:?} may not write {record}: {rule}");
            Err(Error::new(ErrorKind::Forbidden, message))
        })
    }

    fn broken_rule(&self, schema: &Schema, table: &Table) -> Option<String> {
        if !self.workspace_role.can_write() {
            return Some("a viewer of the workspace writes nothing".into());
        }
        let [granted_before, granted_after] = [self.before, self.after].map(|payload| {
            payload.map_or_else(Vec::new, |json| schema.grants(&self.record.table, json))
        });
        let is_first_record = table.realm == Some(RealmRule::Own);
        let is_leaving = self.after.is_none()
            && !is_first_record
            && !granted_before.is_empty()
            && (granted_before.iter()).all(|(user, _)| user.as_ref() == Some(self.user));
        if is_leaving {
            return None;
        }
        let needed = match table.write {
            WriteRule::Editor => Role::Editor,
            WriteRule::Owner => Role::Owner,
            WriteRule::None => return Some("only the server writes this table".into()),
        };
        let role = self.role_before.min(self.role_after);
        if role < Some(needed) {
            let place = match table.realm {
                None => "the workspace",
                Some(_) if self.moves => "both realms",
                Some(_) => "its realm",
            };
            return Some(format!("that takes an {needed} of {place}"));
        }
        let is_owner = role == Some(Role::Owner);
        if !is_owner && is_first_record && self.after.is_none() {
            return Some("only an owner may delete a realm".into());
        }
        let moves_grants = self.moves && !granted_after.is_empty();
        if !is_owner && (granted_before != granted_after || moves_grants) {
            return Some("only an owner of the realm may change who has a role".into());
        }
        self.broken_field_rule(table, is_owner)
    }

    fn broken_field_rule(&self, table: &Table, is_owner: bool) -> Option<String> {
        if table.author.is_none() && table.read_only.is_empty() {
            return None;
        }
        let [before, after] = [self.before, self.after]
            .map(|payload| Fields::of_optional(payload).unwrap_or_default());
        // A typed client writes `null` for a field that has no value.
        let is_unset =
            |fields: &Fields<'_>, name: &str| fields.get(name).is_none_or(|v| v == "null");
        let is_changed = |name: &str| {
            let is_kept = before.agree_on(&after, name)
                || (is_unset(&before, name) && is_unset(&after, name));
            self.after.is_some() && !is_kept
        };
        if let Some(field) = table.read_only.iter().find(|field| is_changed(field)) {
            return Some(format!("only the server sets the field {field:?}"));
        }
        let field = table.author.as_ref()?;
        let is_author = |fields| user_in(fields, field).as_ref() == Some(self.user);
        match (self.before, self.after) {
            (None, Some(_)) if !is_author(&after) => {
                Some(format!("the field {field:?} must name its author"))
            }
            (Some(_), _) if is_changed(field) => Some(format!("the field {field:?} never changes")),
            (Some(_), _) if !is_owner && !is_author(&before) => {
                Some("only its author or an owner may".into())
            }
            _ => None,
        }
    }
}
