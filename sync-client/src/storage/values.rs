//! Converts between the client's types and SQLite's values.

use rusqlite::types::{ToSqlOutput, Value, ValueRef};
use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{
    ConflictPolicy, Error, ErrorKind, GroupId, Hlc, OpId, Payload, ProjectId, RealmId, RecordKey,
    Result, Role, Timestamp, Version,
};

use crate::rules::write::Revision;

/// A value that is stored as JSON text.
pub(super) struct Json<T>(pub(super) T);

/// A parameter of a statement.
pub(super) trait Param {
    fn to_sql(&self) -> ToSqlOutput<'_>;
}

/// A value that can be read from one or more adjacent columns.
pub(super) trait FromColumns: Sized {
    fn read(columns: &mut Columns<'_>) -> Result<Self>;
}

/// The columns of a row, read from left to right.
pub(super) struct Columns<'a> {
    pub(super) row: &'a rusqlite::Row<'a>,
    pub(super) at: usize,
}

impl<'a> Columns<'a> {
    pub(super) fn next<T: FromColumns>(&mut self) -> Result<T> {
        T::read(self)
    }

    fn value(&mut self) -> Result<ValueRef<'a>> {
        self.at += 1;
        self.row.get_ref(self.at - 1).map_err(damaged)
    }

    pub(super) fn text(&mut self) -> Result<&'a str> {
        self.value()?.as_str().map_err(damaged)
    }
}

pub(super) fn damaged(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::new(ErrorKind::Storage, "the replica's file is damaged").with_source(cause)
}

/// Lists types with how each becomes an integer, and how it is made from one.
macro_rules! integers {
    ($($type:ty: $to:expr, $from:expr;)*) => {$(
        impl Param for $type {
            fn to_sql(&self) -> ToSqlOutput<'_> {
                ToSqlOutput::Owned(Value::Integer($to(*self)))
            }
        }

        impl FromColumns for $type {
            fn read(columns: &mut Columns<'_>) -> Result<Self> {
                columns.value()?.as_i64().map($from).map_err(damaged)
            }
        }
    )*};
}

integers! {
    i64: i64::from, i64::from;
    bool: i64::from, |number| number != 0;
    u64: |number| i64::try_from(number).unwrap_or(i64::MAX), i64::unsigned_abs;
    Version: Version::to_i64, Version::from_i64;
    Timestamp: Timestamp::as_millis, Timestamp::from_millis;
}

/// Lists types that have `as_str`, with how each is made from text.
macro_rules! texts {
    ($($($type:ty),*: $from:expr;)*) => {$($(
        impl Param for $type {
            fn to_sql(&self) -> ToSqlOutput<'_> {
                self.as_str().into()
            }
        }

        impl FromColumns for $type {
            fn read(columns: &mut Columns<'_>) -> Result<Self> {
                columns.text().and_then($from)
            }
        }
    )*)*};
}

texts! {
    String, Hlc, OpId, GroupId, ProjectId, RealmId: |text| Ok(text.into());
    Payload, ConflictPolicy, Role: |text| text.parse().map_err(damaged);
}

impl Param for str {
    fn to_sql(&self) -> ToSqlOutput<'_> {
        self.into()
    }
}

impl Param for Value {
    fn to_sql(&self) -> ToSqlOutput<'_> {
        ToSqlOutput::Borrowed(self.into())
    }
}

impl<T: Param + ?Sized> Param for &T {
    fn to_sql(&self) -> ToSqlOutput<'_> {
        T::to_sql(self)
    }
}

impl<T: Param> Param for Option<T> {
    fn to_sql(&self) -> ToSqlOutput<'_> {
        self.as_ref()
            .map_or(ToSqlOutput::Owned(Value::Null), T::to_sql)
    }
}

impl<T: Serialize> Param for Json<T> {
    fn to_sql(&self) -> ToSqlOutput<'_> {
        // Only maps with keys that are no strings fail to serialize, and none is stored.
        ToSqlOutput::Owned(serde_json::to_string(&self.0).ok().into())
    }
}

impl<T: DeserializeOwned> FromColumns for Json<T> {
    fn read(columns: &mut Columns<'_>) -> Result<Self> {
        serde_json::from_str(columns.text()?)
            .map(Self)
            .map_err(damaged)
    }
}

impl<T: FromColumns> FromColumns for Option<T> {
    fn read(columns: &mut Columns<'_>) -> Result<Self> {
        if columns.value()? == ValueRef::Null {
            return Ok(None);
        }
        columns.at -= 1;
        columns.next().map(Some)
    }
}

impl<A: FromColumns, B: FromColumns> FromColumns for (A, B) {
    fn read(columns: &mut Columns<'_>) -> Result<Self> {
        Ok((columns.next()?, columns.next()?))
    }
}

/// From `tbl, key`.
impl FromColumns for RecordKey {
    fn read(columns: &mut Columns<'_>) -> Result<Self> {
        Ok(Self::new(columns.text()?, columns.text()?))
    }
}

/// From `clock, hlc, op_id`.
impl FromColumns for Revision {
    fn read(columns: &mut Columns<'_>) -> Result<Self> {
        Ok(Self {
            clock: columns.next()?,
            hlc: columns.next()?,
            op_id: columns.next()?,
        })
    }
}
