//! The result of a query.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use synclane_core::{Payload, Result};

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
    pub(crate) fn decode<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        let decode = |row: &[Payload]| match row {
            [only] => only.decode(),
            row => {
                Payload::encode(&self.columns.iter().zip(row).collect::<BTreeMap<_, _>>())?.decode()
            }
        };
        let numbered = self.rows.iter().zip(1_usize..);
        numbered
            .map(|(row, number)| {
                decode(row).map_err(|error| error.context(format_args!("row {number}")))
            })
            .collect()
    }
}
