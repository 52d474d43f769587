//! The whole suite, with a new file for each case.

use synclane_conformance::{Harness, suite};
use synclane_redb_example::Redb;
use tempfile::tempfile;

suite! { Harness::new(async |schema| Ok(Redb::open(tempfile()?, schema).await?)) }
