//! The result of a query.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use synclane_core::{Error, Payload, Result};

use super::cells::{Cell, Row};

/// The result of a [`Query`](crate::Query).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rows {
    /// The names of the columns.
    pub columns: Vec<String>,
    /// The rows. Each value is JSON: a blob is a string of hexadecimal digits.
    pub rows: Vec<Vec<Payload>>,
    /// The tables that were read.
    pub tables: Vec<String>,
}

impl Rows {
    pub(crate) fn decode<T: DeserializeOwned>(&self) -> impl Iterator<Item = Result<T>> {
        let numbered = self.rows.iter().zip(1_usize..);
        numbered.map(|(row, number)| {
            self.decode_row(row)
                .map_err(|error| error.context(format_args!("row {number}")))
        })
    }

    /// Takes the values as they are if the type allows, and otherwise as the type asks for them.
    fn decode_row<T: DeserializeOwned>(&self, row: &[Payload]) -> Result<T> {
        let as_it_is = match row {
            [only] => only.decode(),
            row => {
                Payload::encode(&self.columns.iter().zip(row).collect::<BTreeMap<_, _>>())?.decode()
            }
        };
        as_it_is.or_else(|error| {
            let cells = Vec::from_iter(row.iter().map(Cell::new));
            let whole = || {
                T::deserialize(Row {
                    columns: &self.columns,
                    cells: &cells,
                })
            };
            match &cells[..] {
                [only] => T::deserialize(only).or_else(|_| whole()).map_err(|_| error),
                _ => whole()
                    .map_err(|cause| Error::new(error.kind(), error.message()).with_source(cause)),
            }
        })
    }
}
