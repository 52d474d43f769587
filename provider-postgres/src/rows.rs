//! Decodes the rows of Synclane's tables into the types of `synclane_core`.

use sqlx::postgres::PgRow;
use sqlx::{Decode, Postgres, Row, Type};
use synclane_core::merge::{History, Record};
use synclane_core::storage::{Access, Commit, Logged, Receipt};
use synclane_core::{
    Change, Payload, PostgresTable, RecordKey, ReplacedWrite, Result, Stamp, Timestamp, Version,
};

use crate::error::{damaged, from_sqlx};

/// What `access.user_id` has in an entry for every member. No user's id is empty.
pub(crate) const EVERY_MEMBER: &str = "";

pub(crate) fn get<'r, T>(row: &'r PgRow, index: usize) -> Result<T>
where
    T: Decode<'r, Postgres> + Type<Postgres>,
{
    row.try_get(index).map_err(from_sqlx)
}

pub(crate) fn text(row: &PgRow, index: usize) -> Result<&str> {
    get(row, index)
}

pub(crate) fn maybe_text(row: &PgRow, index: usize) -> Result<Option<&str>> {
    get(row, index)
}

pub(crate) fn version(row: &PgRow, index: usize) -> Result<Version> {
    get(row, index).map(Version::from_i64)
}

/// The row of a statement that always returns exactly one.
pub(crate) fn only(rows: &[PgRow]) -> Result<&PgRow> {
    rows.first().ok_or_else(|| damaged("a required row"))
}

/// A row of `superseded`.
pub(crate) fn change(row: &PgRow) -> Result<Change> {
    let mut change = Change::new(version(row, 1)?, key(row)?, payload(row)?, stamp(row)?);
    change.committed_at = Some(Timestamp::from_millis(get(row, 3)?));
    change.project = maybe_text(row, 9)?.map(Into::into);
    change.group = maybe_text(row, 11)?.map(Into::into);
    change.user = maybe_text(row, 12)?.map(Into::into);
    change.changed_fields = decode_names(maybe_text(row, 13)?)?;
    change.replaced = ReplacedWrite::decode_list(maybe_text(row, 14)?)?;
    change.realm = maybe_text(row, 15)?.map(Into::into);
    change.left_realm = maybe_text(row, 16)?.map(Into::into);
    Ok(change)
}

/// A row of `latest_changes` or of `superseded_changes`.
pub(crate) fn logged(row: &PgRow) -> Result<Logged> {
    Ok(match get(row, 17)? {
        true => Logged::latest(change(row)?),
        false => Logged::superseded(change(row)?, maybe_text(row, 18)?.map(Into::into)),
    })
}

/// A row of `access`.
pub(crate) fn access(row: &PgRow) -> Result<Access> {
    let user = Some(text(row, 4)?).filter(|user| *user != EVERY_MEMBER);
    let mut access = Access::new(text(row, 3)?.into(), user.map(Into::into));
    (access.since, access.version) = (version(row, 1)?, version(row, 2)?);
    access.grants = get::<[i32; 3]>(row, 5)?.map(i32::unsigned_abs);
    Ok(access)
}

/// A row of `latest`.
pub(crate) fn record(row: &PgRow) -> Result<(RecordKey, Record)> {
    let mut record = Record::new(payload(row)?, stamp(row)?, version(row, 1)?);
    record.project = maybe_text(row, 9)?.map(Into::into);
    record.history = History::decode(maybe_text(row, 14)?)?;
    record.realm = maybe_text(row, 16)?.map(Into::into);
    record.set_logged_user(maybe_text(row, 12)?.map(Into::into));
    Ok((key(row)?, record))
}

/// A row of `receipts`.
pub(crate) fn receipt(row: &PgRow) -> Result<Receipt> {
    let status = text(row, 5)?.parse().map_err(|_| damaged("a receipt"))?;
    let record = RecordKey::new(text(row, 3)?, text(row, 4)?);
    let mut receipt = Receipt::new(text(row, 2)?.into(), record, status, version(row, 1)?);
    receipt.lost_fields = decode_names(maybe_text(row, 6)?)?.unwrap_or_default();
    Ok(receipt)
}

/// The commit in a row of `commits_at`.
pub(crate) fn commit(row: &PgRow) -> Result<Option<Commit>> {
    let Some(id) = get(row, 4)? else {
        return Ok(None);
    };
    let at = Timestamp::from_millis(get(row, 5)?);
    let commit = Commit::from_parts(version(row, 2)?, version(row, 3)?, id, at);
    Ok(Some(commit))
}

/// The table name and the definition in a row of `attachments`.
pub(crate) fn attachment(row: &PgRow) -> Result<(String, PostgresTable)> {
    let definition = serde_json::from_str(text(row, 1)?)
        .map_err(|cause| damaged("the definition of an attached table").with_source(cause))?;
    Ok((text(row, 0)?.into(), definition))
}

/// Encodes field names as JSON. A name may contain NUL, which a Postgres array cannot hold.
pub(crate) fn encode_names(names: &[String]) -> String {
    serde_json::json!(names).to_string()
}

fn decode_names(json: Option<&str>) -> Result<Option<Vec<String>>> {
    let names = json.map(serde_json::from_str).transpose();
    names.map_err(|cause| damaged("a list of field names").with_source(cause))
}

fn key(row: &PgRow) -> Result<RecordKey> {
    Ok(RecordKey::new(text(row, 4)?, text(row, 5)?))
}

fn stamp(row: &PgRow) -> Result<Stamp> {
    let clock = get::<i64>(row, 2)?.unsigned_abs();
    Ok(Stamp::new(
        text(row, 6)?,
        text(row, 7)?,
        text(row, 8)?,
        clock,
    ))
}

fn payload(row: &PgRow) -> Result<Option<Payload>> {
    let payload = maybe_text(row, 10)?.map(Payload::parse).transpose();
    payload.map_err(|cause| damaged("a payload").with_source(cause))
}
