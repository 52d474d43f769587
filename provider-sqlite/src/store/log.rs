//! Changes and records as rows.

use rusqlite::{Connection, Row, params};
use synclane_core::merge::{History, Record};
use synclane_core::storage::RecordWrite;
use synclane_core::{Change, Payload, RecordKey, ReplacedWrite, Stamp, Timestamp, Version};

use super::workspace::{Workspace, version_at};
use crate::error::{DbResult, damaged};

/// A query whose rows [`read_change`] reads.
macro_rules! select_changes {
    ($rest:literal) => {
        concat!(
            "SELECT log.position, table_name, log.key, project, device, op_id, hlc, clock, payload,
                    group_id, user, committed_at, changed_fields, replaced, realm, left_realm ",
            $rest
        )
    };
}

/// A query whose rows [`read_record`] reads.
macro_rules! select_records {
    ($rest:literal) => {
        concat!(
            "SELECT log.position, table_name, log.key, project, device, op_id, hlc, clock, payload,
                    history, user, realm ",
            $rest
        )
    };
}

pub(super) use {select_changes, select_records};

pub(super) fn read_change(row: &Row<'_>) -> DbResult<Change> {
    let version = version_at(row.get(0)?);
    let mut change = Change::new(
        version,
        read_key(row, 1)?,
        read_payload(row, 8)?,
        read_stamp(row)?,
    );
    change.project = optional_text(row, 3)?.map(Into::into);
    change.group = optional_text(row, 9)?.map(Into::into);
    change.user = optional_text(row, 10)?.map(Into::into);
    change.committed_at = row.get::<_, Option<_>>(11)?.map(Timestamp::from_millis);
    change.changed_fields = read_names(row, 12)?;
    change.replaced = ReplacedWrite::decode_list(optional_text(row, 13)?)?;
    change.realm = optional_text(row, 14)?.map(Into::into);
    change.left_realm = optional_text(row, 15)?.map(Into::into);
    Ok(change)
}

pub(super) fn read_record(row: &Row<'_>) -> DbResult<(RecordKey, Record)> {
    let mut record = Record::new(
        read_payload(row, 8)?,
        read_stamp(row)?,
        version_at(row.get(0)?),
    );
    record.project = optional_text(row, 3)?.map(Into::into);
    record.history = History::decode(optional_text(row, 9)?)?;
    record.set_logged_user(optional_text(row, 10)?.map(Into::into));
    record.realm = optional_text(row, 11)?.map(Into::into);
    Ok((read_key(row, 1)?, record))
}

/// The state of `key`, if its latest change is the one at `version`.
pub(super) fn record_at(
    db: &Connection,
    workspace: &Workspace,
    version: Version,
    key: &RecordKey,
) -> DbResult<Option<Record>> {
    let mut statement = db.prepare_cached(select_records!(
        "FROM records CROSS JOIN log USING (position)
         WHERE records.position = ? AND table_name = ? AND key = ?"
    ))?;
    let mut rows = statement.query(params![workspace.position(version), key.table, key.key])?;
    let found = rows.next()?.map(read_record).transpose()?;
    Ok(found.map(|(_, record)| record))
}

/// Appends changes, each with whether it doubles as a receipt.
pub(super) fn append(
    db: &Connection,
    workspace: &Workspace,
    changes: &[Change],
    is_receipt: &[bool],
) -> DbResult<()> {
    let mut insert = db.prepare_cached(
        "INSERT INTO log (position, table_name, key, project, device, op_id, hlc, clock,
                          is_receipt, group_id, user, committed_at, changed_fields, payload,
                          replaced, realm, left_realm)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )?;
    for (change, is_receipt) in changes.iter().zip(is_receipt) {
        insert.execute(params![
            workspace.position(change.version),
            change.table,
            change.key,
            change.project.as_ref().map(|id| id.as_str()),
            change.stamp.device.as_str(),
            change.stamp.op_id.as_str(),
            change.stamp.hlc.as_str(),
            change.stamp.clock.cast_signed(),
            is_receipt,
            change.group.as_ref().map(|id| id.as_str()),
            change.user.as_ref().map(|id| id.as_str()),
            change.committed_at.map(Timestamp::as_millis),
            change.changed_fields.as_deref().map(encode_names),
            change.payload.as_ref().map(Payload::as_str),
            ReplacedWrite::encode_list(&change.replaced),
            change.realm.as_ref().map(|id| id.as_str()),
            change.left_realm.as_ref().map(|id| id.as_str()),
        ])?;
    }
    Ok(())
}

/// Marks each write's change as the latest of its key.
pub(super) fn mark_latest(
    db: &Connection,
    workspace: &Workspace,
    writes: &[RecordWrite],
) -> DbResult<()> {
    let mut delete = db.prepare_cached("DELETE FROM records WHERE position = ?")?;
    let mut insert = db.prepare_cached("INSERT INTO records (position, history) VALUES (?, ?)")?;
    for RecordWrite {
        record, replaces, ..
    } in writes
    {
        if let Some(replaced) = replaces {
            delete.execute([workspace.position(*replaced)])?;
        }
        insert.execute(params![
            workspace.position(record.version),
            record.history.encode()
        ])?;
    }
    Ok(())
}

pub(super) fn text<'row>(row: &'row Row<'_>, column: usize) -> DbResult<&'row str> {
    let text = row.get_ref(column)?.as_str();
    text.map_err(|cause| damaged("text", cause))
}

pub(super) fn optional_text<'row>(
    row: &'row Row<'_>,
    column: usize,
) -> DbResult<Option<&'row str>> {
    let text = row.get_ref(column)?.as_str_or_null();
    text.map_err(|cause| damaged("text", cause))
}

/// Reads a table name at `column`, and a key after it.
pub(super) fn read_key(row: &Row<'_>, column: usize) -> DbResult<RecordKey> {
    Ok(RecordKey::new(text(row, column)?, text(row, column + 1)?))
}

pub(super) fn read_payload(row: &Row<'_>, column: usize) -> DbResult<Option<Payload>> {
    let payload = optional_text(row, column)?.map(Payload::parse).transpose();
    payload.map_err(|cause| damaged("payload", cause))
}

pub(super) fn read_names(row: &Row<'_>, column: usize) -> DbResult<Option<Vec<String>>> {
    let names = optional_text(row, column)?
        .map(serde_json::from_str)
        .transpose();
    names.map_err(|cause| damaged("list of fields", cause))
}

/// Field names as JSON, since they may contain any character.
pub(super) fn encode_names(names: &[String]) -> String {
    serde_json::Value::from(names).to_string()
}

fn read_stamp(row: &Row<'_>) -> DbResult<Stamp> {
    let clock = row.get::<_, i64>(7)?.cast_unsigned();
    Ok(Stamp::new(
        text(row, 4)?,
        text(row, 5)?,
        text(row, 6)?,
        clock,
    ))
}
