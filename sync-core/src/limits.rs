use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    CursorReport, Error, ErrorKind, Fields, Operation, OperationKind, Payload, PullRequest,
    PushRequest, RealmRequest, Result, Scope, Stamp,
};

/// The sizes that a provider accepts (P11), and the checks against them that
/// devices and providers share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes of JSON in one record.
    pub payload_bytes: usize,
    /// Levels of nesting in one record, itself included.
    pub payload_depth: usize,
    /// Bytes in a key.
    pub key_bytes: usize,
    /// Operations in a batch, and so in a group.
    pub batch_ops: usize,
    /// Bytes in a batch, and so in a group.
    pub batch_bytes: usize,
    /// Changes in a page.
    pub page_changes: usize,
    /// Bytes in a page.
    pub page_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            payload_bytes: 512 << 10,
            payload_depth: 64,
            key_bytes: 512,
            batch_ops: 1000,
            batch_bytes: 8 << 20,
            page_changes: 5000,
            page_bytes: 8 << 20,
        }
    }
}

impl Limits {
    /// Bytes in a table name.
    pub const TABLE_NAME_BYTES: usize = 63;
    /// Bytes in an id of any kind, and in a clock reading.
    pub const ID_BYTES: usize = crate::model::stamp::ID_BYTES;
    /// Tables in the filter of one pull.
    pub const FILTER_TABLES: usize = 1000;
    /// Realms that one pull may subscribe to.
    pub const SUBSCRIPTIONS: usize = 10_000;
    /// Realms that one pull may ask a backfill of.
    pub const BACKFILLS: usize = 200;
    /// Devices of one user whose cursors a workspace keeps. When one more reports its cursor,
    /// the one that was seen least recently is forgotten.
    pub const DEVICES_PER_USER: usize = 32;

    /// Checks what concerns a batch as a whole, but not its single operations.
    pub fn check_batch(&self, request: &PushRequest) -> Result<()> {
        Self::check_scope(&request.scope)?;
        if let Some(user) = &request.user {
            Self::check_id("userId", user.as_str())?;
        }
        at_most("the batch", request.ops.len(), self.batch_ops, "operations")?;
        let bytes = request.ops.iter().map(Operation::size).sum();
        at_most("the batch", bytes, self.batch_bytes, "bytes")
    }

    /// Checks that an operation is well formed and within the limits.
    pub fn check_operation(&self, op: &Operation) -> Result<()> {
        Self::check_table_name(&op.table)?;
        self.check_key(&op.key)?;
        check_stamp(&op.stamp)?;
        if let Some(group) = &op.group {
            Self::check_id("groupId", group.as_str())?;
        }
        if let Some(project) = &op.project {
            Self::check_id("projectId", project.as_str())?;
        }
        match (op.kind, &op.payload) {
            (OperationKind::Put | OperationKind::Delete, _) if !op.deltas.is_empty() => {
                Err(invalid("only a patch can have deltas".into()))
            }
            (OperationKind::Put, None) => Err(invalid("a put needs a payload".into())),
            (OperationKind::Put, Some(payload)) => self.check_new_payload(payload),
            (OperationKind::Patch, set) => {
                self.check_patch(set.as_ref(), &op.unset)?;
                self.check_deltas(op)
            }
            // Some clients attach the record to its delete. It is ignored.
            (OperationKind::Delete, _) => Ok(()),
        }
    }

    /// Checks that `payload` is an object of acceptable size and depth.
    pub fn check_payload(&self, payload: &Payload) -> Result<()> {
        if !payload.is_object() {
            return Err(invalid("the payload is not a JSON object".into()));
        }
        at_most(
            "the payload",
            payload.as_str().len(),
            self.payload_bytes,
            "bytes",
        )?;
        if payload.is_deeper_than(self.payload_depth) {
            let limit = self.payload_depth;
            return Err(invalid(format!(
                "the payload is nested too deeply; the limit is {limit} levels"
            )));
        }
        Ok(())
    }

    /// Checks that `key` is not empty, not too long, and free of NUL.
    pub fn check_key(&self, key: &str) -> Result<()> {
        check_text("the key", key, self.key_bytes)
    }

    /// Checks that `name` matches `[A-Za-z_][A-Za-z0-9_]*` and is not too long.
    pub fn check_table_name(name: &str) -> Result<()> {
        check_text("the table name", name, Self::TABLE_NAME_BYTES)?;
        let is_word = name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_');
        if !is_word || name.starts_with(|c: char| c.is_ascii_digit()) {
            return Err(invalid(format!(
                "the table name {name:?} does not match [A-Za-z_][A-Za-z0-9_]*"
            )));
        }
        Ok(())
    }

    /// Checks that the id called `what` is not empty, not too long, and free of NUL.
    pub fn check_id(what: &str, id: &str) -> Result<()> {
        check_text(what, id, Self::ID_BYTES)
    }

    /// Checks the ids of a scope.
    pub fn check_scope(scope: &Scope) -> Result<()> {
        Self::check_id("workspaceId", scope.workspace.as_str())?;
        match &scope.project {
            Some(project) => Self::check_id("projectId", project.as_str()),
            None => Ok(()),
        }
    }

    /// Checks the scope, the table filter and the realms of a pull.
    pub fn check_pull(request: &PullRequest) -> Result<()> {
        Self::check_scope(&request.scope)?;
        if let Some(user) = &request.user {
            Self::check_id("userId", user.as_str())?;
        }
        if let Some(RealmRequest {
            subscribed,
            backfill,
            ..
        }) = &request.realms
        {
            at_most(
                "the pull",
                subscribed.len(),
                Self::SUBSCRIPTIONS,
                "subscriptions",
            )?;
            at_most("the pull", backfill.len(), Self::BACKFILLS, "backfills")?;
            let mut realms = subscribed.iter().chain(backfill.iter().map(|b| &b.realm));
            realms.try_for_each(|realm| Self::check_id("a realm's id", realm.as_str()))?;
        }
        let tables = request.table_filter().unwrap_or_default();
        at_most(
            "the table filter",
            tables.len(),
            Self::FILTER_TABLES,
            "tables",
        )?;
        tables
            .iter()
            .try_for_each(|name| Self::check_table_name(name))
    }

    /// Checks the ids of a cursor report.
    pub fn check_report(report: &CursorReport) -> Result<()> {
        Self::check_scope(&report.scope)?;
        if let Some(user) = &report.user {
            Self::check_id("userId", user.as_str())?;
        }
        Self::check_id("deviceId", report.device.as_str())
    }

    /// Stored records may repeat a member name, so only new writes are checked for that.
    fn check_new_payload(&self, payload: &Payload) -> Result<()> {
        self.check_payload(payload)?;
        match payload.repeated_name() {
            Some(name) => Err(invalid(format!(
                "an object in the payload repeats the member name {name:?}"
            ))),
            None => Ok(()),
        }
    }

    fn check_deltas(&self, op: &Operation) -> Result<()> {
        if op.deltas.is_empty() {
            return Ok(());
        }
        let limit = self.payload_bytes.saturating_mul(2);
        at_most("the list of deltas", op.deltas_size(), limit, "bytes")?;
        let set = Fields::of_optional(op.payload.as_ref())?;
        let mut plain = set.names().chain(op.unset.iter().map(String::as_str));
        if let Some(name) = plain.find(|name| op.deltas.contains_key(*name)) {
            return Err(invalid(format!(
                "the patch has a delta for {name:?}, and also sets or unsets it"
            )));
        }
        op.deltas.iter().try_for_each(|(name, delta)| {
            for values in [&delta.insert, &delta.remove] {
                self.check_new_payload(&Payload::encode(&BTreeMap::from([(name, values)]))?)?;
            }
            delta.check(name)
        })
    }

    fn check_patch(&self, set: Option<&Payload>, unset: &[String]) -> Result<()> {
        let unset_bytes = unset.iter().map(|name| name.len() + 3).sum();
        at_most("the unset list", unset_bytes, self.payload_bytes, "bytes")?;
        let Some(set) = set else { return Ok(()) };
        self.check_new_payload(set)?;
        if unset.is_empty() {
            return Ok(());
        }
        let set = Fields::of(set)?;
        match unset.iter().find(|name| set.get(name).is_some()) {
            Some(name) => Err(invalid(format!("the patch both sets and unsets {name:?}"))),
            None => Ok(()),
        }
    }
}

fn check_stamp(stamp: &Stamp) -> Result<()> {
    Limits::check_id("deviceId", stamp.device.as_str())?;
    Limits::check_id("opId", stamp.op_id.as_str())?;
    Limits::check_id("hlc", stamp.hlc.as_str())?;
    if stamp.clock > Stamp::MAX_CLOCK {
        let (clock, limit) = (stamp.clock, Stamp::MAX_CLOCK);
        return Err(invalid(format!(
            "the clock is {clock}; the limit is {limit}"
        )));
    }
    Ok(())
}

fn check_text(what: &str, text: &str, limit: usize) -> Result<()> {
    match text.len() {
        0 => Err(invalid(format!("{what} is empty"))),
        bytes if bytes > limit => Err(invalid(format!(
            "{what} has {bytes} bytes; the limit is {limit}"
        ))),
        _ if text.contains('\0') => Err(invalid(format!("{what} contains NUL"))),
        _ => Ok(()),
    }
}

pub(crate) fn at_most(what: &str, size: usize, limit: usize, unit: &str) -> Result<()> {
    if size > limit {
        let message = format!("{what} has {size} {unit}; the limit is {limit}");
        return Err(Error::new(ErrorKind::Oversized, message));
    }
    Ok(())
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}
