//! Reads arguments and writes results.

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, Result};

pub(crate) fn parse<T: DeserializeOwned>(arguments: &str) -> Result<T> {
    serde_json::from_str(arguments).map_err(|cause| {
        Error::new(ErrorKind::Invalid, "the arguments are wrong").with_source(cause)
    })
}

pub(crate) fn text(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| {
        Error::new(ErrorKind::Invalid, "the result has no JSON form").with_source(cause)
    })
}
