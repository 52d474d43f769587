//! Writes that server code makes inside its own transaction.

use std::collections::HashMap;

use sqlx::{Connection, PgConnection};
use synclane_core::{
    Error, ErrorCode, ErrorKind, GroupId, Limits, OpResult, OpStatus, OperationKind, Patch,
    Payload, PushRequest, RecordKey, Result, Scope, UserId, Version,
};

use crate::backend::Backend;
use crate::batch::Batch;
use crate::edit::Edit;
use crate::error::WithTimeout;
use crate::notifications;
use crate::workspace::{LockedWorkspace, TransactionOwner};
use crate::writer::Writer;

/// Writes that server code makes with [`PostgresProvider::write`](crate::PostgresProvider::write).
///
/// They reach devices as one group. Each overrides what the record holds, as a
/// write by someone who has just read it would.
///
/// ```
/// use synclane_core::{Patch, Scope};
/// use synclane_postgres::Writes;
///
/// let writes = Writes::new(Scope::new("acme"))
///     .put("notes", "n1", r#"{"title":"Hi"}"#.parse()?)
///     .patch("notes", "n2", Patch::new(Some(r#"{"done":true}"#.parse()?), vec![]))
///     .delete("notes", "n3");
/// # Ok::<_, synclane_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Writes {
    scope: Scope,
    user: Option<UserId>,
    edits: Vec<(RecordKey, Edit)>,
}

impl Writes {
    /// Starts an empty list of writes to `scope`.
    pub fn new(scope: Scope) -> Self {
        Self {
            scope,
            user: None,
            edits: Vec::new(),
        }
    }

    /// Logs the writes under this user's name. If the schema has access rules, they are also
    /// judged as that user's. With no user, the rules allow every write.
    pub fn with_user(mut self, user: impl Into<UserId>) -> Self {
        self.user = Some(user.into());
        self
    }

    /// Writes a whole record, also where one was deleted.
    pub fn put(self, table: impl Into<String>, key: impl Into<String>, payload: Payload) -> Self {
        self.with(RecordKey::new(table, key), Edit::Put(payload))
    }

    /// Sets and removes fields of a record, which must exist.
    pub fn patch(self, table: impl Into<String>, key: impl Into<String>, patch: Patch) -> Self {
        self.with(RecordKey::new(table, key), Edit::Patch(patch))
    }

    /// Deletes a record, and those that refer to it. One that is already gone is no error.
    pub fn delete(self, table: impl Into<String>, key: impl Into<String>) -> Self {
        self.with(RecordKey::new(table, key), Edit::Delete)
    }

    fn with(mut self, record: RecordKey, edit: Edit) -> Self {
        self.edits.push((record, edit));
        self
    }

    pub(crate) async fn store(self, backend: &Backend, conn: &mut PgConnection) -> Result<Version> {
        backend.check_open()?;
        Limits::check_scope(&self.scope)?;
        let keys: Vec<_> = self.edits.iter().map(|(key, _)| key.clone()).collect();
        for key in &keys {
            Limits::check_table_name(&key.table)?;
            backend.limits.check_key(&key.key)?;
        }
        let id = self.scope.workspace.clone();
        let mut savepoint = conn.begin().with_timeout().await?;
        let mut workspace = LockedWorkspace::lock(
            backend,
            &mut savepoint,
            &id,
            TransactionOwner::Application,
            &[],
        )
        .await?;
        workspace.load(&keys, &[]).await?;

        let group = (keys.len() > 1).then(GroupId::random);
        let mut stamps = HashMap::new();
        let mut ops = Vec::with_capacity(keys.len());
        for (key, edit) in self.edits {
            let stored = workspace.record(&key).map(|record| &record.stamp);
            let stamp = backend.stamp_after(stamps.get(&key).or(stored))?;
            stamps.insert(key.clone(), stamp.clone());
            let mut op = edit.into_operation(key, stamp);
            op.group.clone_from(&group);
            ops.push(op);
        }
        let kinds = Vec::from_iter(ops.iter().map(|op| op.kind));
        let request = PushRequest::new(self.scope, ops).with_user(self.user);
        let active = workspace.rules.clone();
        let mut writer = Writer::new(workspace);
        let response = writer.push(Batch::new(&active.rules, request)?).await?;
        for ((result, key), kind) in response.results.iter().zip(&keys).zip(kinds) {
            check(result, kind)
                .map_err(|error| error.context(format_args!("cannot write {key}")))?;
        }
        writer.finish().await?;
        // The provider does not learn when the application commits, so this notification is
        // part of the transaction. Its sender is empty so that this provider hears it too.
        let notify = notifications::notification(backend, "", vec![id.as_str()]);
        notify.run::<1>(&mut savepoint).await?;
        savepoint.commit().with_timeout().await?;
        Ok(response.head)
    }
}

/// Turns the result of one write into an error, unless the write had its effect.
fn check(result: &OpResult, operation: OperationKind) -> Result<()> {
    let kind = match (result.status, result.code) {
        _ if result.held_by.is_some() => return Ok(()),
        (OpStatus::Applied | OpStatus::Duplicate, _) => return Ok(()),
        // SQL had already deleted the row, and that delete was logged just before this one.
        (OpStatus::Superseded, _) if operation == OperationKind::Delete => return Ok(()),
        (OpStatus::Superseded, _) => ErrorKind::NotFound,
        (_, Some(ErrorCode::Oversized)) => ErrorKind::Oversized,
        (_, Some(ErrorCode::Unauthorized)) => ErrorKind::Forbidden,
        _ => ErrorKind::Invalid,
    };
    let gone = "it does not exist, or a record that it refers to is deleted";
    Err(Error::new(kind, result.error.as_deref().unwrap_or(gone)))
}
