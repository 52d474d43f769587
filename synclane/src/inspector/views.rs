//! A replica's state in the shapes that the page shows. `assets/api.js` has their types.
//!
//! JSON of the application's travels as a string: parsed in the browser, its
//! numbers would be rounded.

use serde::Serialize;
use synclane_client::{
    Action, Conflict, Entry, EntryId, EntryState, MissingRecord, Permissions, RealmSubscription,
    Replica, Run, Status,
};
use synclane_core::{DeviceId, ErrorCode, Payload, Role, Timestamp, WorkspaceId};

/// How many bytes of a payload a list shows. The whole is a click away.
const PREVIEW: usize = 300;

/// How many runs the chart has room for.
const RUNS: usize = 60;

/// How many subscriptions are listed. The rest are only counted.
const SUBSCRIPTIONS: usize = 50;

#[derive(Serialize)]
pub(super) struct Overview {
    workspace: WorkspaceId,
    device: DeviceId,
    file: String,
    lag: u64,
    status: Status,
    runs: Vec<Run>,
    /// The first of them.
    subscriptions: Vec<RealmSubscription>,
    subscribed: usize,
}

impl Overview {
    pub(super) fn of(
        replica: &Replica,
        status: Status,
        mut runs: Vec<Run>,
        subscriptions: Vec<RealmSubscription>,
    ) -> Self {
        let file = replica.path().file_name().unwrap_or_default();
        Self {
            workspace: replica.workspace().clone(),
            device: replica.device().clone(),
            file: file.to_string_lossy().into_owned(),
            lag: status.lag(),
            status,
            runs: runs.split_off(runs.len().saturating_sub(RUNS)),
            subscribed: subscriptions.len(),
            subscriptions: subscriptions.into_iter().take(SUBSCRIPTIONS).collect(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Page<T> {
    items: Vec<T>,
    /// The `from` of the next page, if there is one.
    next: Option<String>,
}

impl<T> Page<T> {
    pub(super) fn of(
        mut all: impl Iterator<Item = T>,
        size: usize,
        position: impl FnOnce(&T) -> String,
    ) -> Self {
        Self {
            items: all.by_ref().take(size).collect(),
            next: all.next().as_ref().map(position),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct EntryRow {
    pub(super) id: EntryId,
    state: EntryState,
    operation: String,
    target: String,
    preview: Option<String>,
    unset: Vec<String>,
    in_transaction: bool,
    blocked: bool,
    attempts: u32,
    retry_at: Option<Timestamp>,
    reason: Option<String>,
    error_code: Option<ErrorCode>,
    lost_fields: Vec<String>,
    created_at: Timestamp,
    can_retry: bool,
    can_discard: bool,
}

impl EntryRow {
    pub(super) fn of(entry: Entry) -> Self {
        let (operation, target, payload) = describe(&entry.action);
        let can_retry = match entry.state {
            EntryState::Failed => true,
            EntryState::Pending => entry.retry_at.is_some(),
            EntryState::Conflict => matches!(entry.action, Action::Call { .. }),
            _ => false,
        };
        Self {
            id: entry.id,
            state: entry.state,
            operation: operation.to_owned(),
            target,
            preview: payload.map(preview),
            unset: match entry.action {
                Action::Patch { unset, .. } => unset,
                _ => Vec::new(),
            },
            in_transaction: entry.group.is_some(),
            blocked: entry.blocked,
            attempts: entry.attempts,
            retry_at: entry.retry_at,
            reason: entry.reason,
            error_code: entry.code,
            lost_fields: entry.lost_fields,
            created_at: entry.created_at,
            can_retry,
            can_discard: entry.state == EntryState::Pending || entry.state.needs_decision(),
        }
    }
}

/// What is done, to what, and with which JSON.
fn describe(action: &Action) -> (&str, String, Option<&Payload>) {
    match action {
        Action::Put {
            table,
            key,
            payload,
            ..
        } => ("put", format!("{table}/{key}"), Some(payload)),
        Action::Patch {
            table,
            key,
            payload,
            ..
        } => ("patch", format!("{table}/{key}"), Some(payload)),
        Action::Delete { table, key, .. } => ("delete", format!("{table}/{key}"), None),
        Action::Call {
            method, path, body, ..
        } => (method, path.clone(), body.as_ref()),
        _ => ("other", String::new(), None),
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ConflictCard {
    table: String,
    key: String,
    entries: Vec<EntryId>,
    deleted_here: bool,
    deleted_there: bool,
    fields: Vec<FieldRow>,
}

#[derive(Serialize)]
struct FieldRow {
    name: String,
    base: Option<String>,
    mine: Option<String>,
    theirs: Option<String>,
    contested: bool,
}

impl ConflictCard {
    pub(super) fn of(conflict: Conflict) -> Self {
        let text = |value: Option<Payload>| value.map(|value| value.to_string());
        let fields = conflict.fields.into_iter().map(|field| FieldRow {
            name: field.name,
            base: text(field.base),
            mine: text(field.mine),
            theirs: text(field.theirs),
            contested: field.contested,
        });
        Self {
            table: conflict.table,
            key: conflict.key,
            entries: conflict.entries,
            deleted_here: conflict.mine.is_none(),
            deleted_there: conflict.theirs.is_none(),
            fields: fields.collect(),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct MissingRow {
    pub(super) position: usize,
    table: String,
    key: String,
    kept: String,
    theirs: Option<String>,
    found_at: Timestamp,
}

impl MissingRow {
    pub(super) fn of(position: usize, record: MissingRecord) -> Self {
        Self {
            position,
            kept: preview(&record.payload),
            theirs: record.theirs.as_ref().map(preview),
            table: record.table,
            key: record.key,
            found_at: record.found_at,
        }
    }
}

#[derive(Serialize)]
pub(super) struct TableRow {
    pub(super) name: String,
    pub(super) records: Option<u64>,
}

#[derive(Serialize)]
pub(super) struct RecordRow {
    pub(super) key: String,
    preview: String,
    bytes: usize,
    /// The first record of its realm, or `private`.
    realm: Option<String>,
    role: Option<Role>,
}

impl RecordRow {
    pub(super) fn of(
        key: String,
        payload: &Payload,
        permissions: &Permissions,
        has_realm: bool,
    ) -> Self {
        let shared =
            (permissions.realm.as_ref()).map(|root| format!("{}/{}", root.table, root.key));
        let is_private = has_realm && permissions.role == Some(Role::Owner);
        Self {
            key,
            preview: preview(payload),
            bytes: payload.as_str().len(),
            realm: shared.or_else(|| is_private.then(|| "private".into())),
            role: permissions.role,
        }
    }
}

fn preview(payload: &Payload) -> String {
    let text = payload.as_str();
    match text.split_at(text.floor_char_boundary(PREVIEW)) {
        (whole, "") => whole.to_owned(),
        (start, _) => format!("{start}…"),
    }
}
