//! `sync$meta` and `sync$runs`: what the replica keeps about itself.

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::Result;

use super::db::Db;
use super::values::{Json, damaged};
use crate::model::progress::{Counters, Progress};
use crate::model::status::Run;

const RUNS_KEPT: i64 = 200;

const GET: &str = "SELECT value FROM sync$meta WHERE name = ?";
const SET: &str = "INSERT INTO sync$meta VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2";

/// A value that is stored as one row of JSON.
pub(crate) trait Stored: Serialize + DeserializeOwned {
    const NAME: &str;

    fn load(db: &Db) -> Result<Self> {
        let Json(value) = db
            .first(GET, &[&Self::NAME])?
            .ok_or_else(|| damaged(Self::NAME))?;
        Ok(value)
    }

    fn save(&self, db: &Db) -> Result<()> {
        db.run(SET, &[&Self::NAME, &Json(self)])
    }
}

impl Stored for Counters {
    const NAME: &str = "counters";
}

impl Stored for Progress {
    const NAME: &str = "progress";
}

pub(crate) fn setting(db: &Db, name: &str) -> Result<Option<String>> {
    db.first(GET, &[&format!("setting:{name}")])
}

pub(crate) fn set_setting(db: &Db, name: &str, value: &str) -> Result<()> {
    db.run(SET, &[&format!("setting:{name}"), &value])
}

pub(crate) fn add_run(db: &Db, run: &Run) -> Result<()> {
    db.run("INSERT INTO sync$runs (run) VALUES (?)", &[&Json(run)])?;
    db.run(
        "DELETE FROM sync$runs WHERE id <= last_insert_rowid() - ?",
        &[&RUNS_KEPT],
    )
}

pub(crate) fn runs(db: &Db) -> Result<Vec<Run>> {
    let runs = db.all("SELECT run FROM sync$runs ORDER BY id", &[])?;
    Ok(runs.into_iter().map(|Json(run)| run).collect())
}
