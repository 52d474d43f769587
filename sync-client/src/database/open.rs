//! Opens a replica, and stores what the application says it is for.

use std::sync::Arc;

use synclane_core::{Error, ErrorKind, Limits, Payload, Result, Schema, UserId, WorkspaceId};

use super::writer::{Db, Writer, random_id};
use super::{local, overlay, scan, transaction};
use crate::model::filter::Filter;
use crate::model::options::Config;
use crate::model::progress::{Progress, device_id};
use crate::model::status::ScanReason;
pub(crate) use crate::storage::file::{
    BUSY_TIMEOUT, USUAL_LOG_PAGES, copy_log, limit_log, limit_waiting, open_reader,
};
use crate::storage::{file, indexes, search};

/// The options that are kept in the file. Those that are not given stay as they are.
#[derive(Default)]
pub(crate) struct Setup {
    pub(crate) workspace: Option<WorkspaceId>,
    pub(crate) schema: Option<Schema>,
    pub(crate) filter: Option<Filter>,
    pub(crate) user: Option<UserId>,
}

impl Setup {
    pub(crate) fn check(&self) -> Result<()> {
        self.workspace
            .iter()
            .try_for_each(|id| Limits::check_id("the workspace", id.as_str()))?;
        self.user
            .iter()
            .try_for_each(|id| Limits::check_id("the user", id.as_str()))?;
        self.schema.iter().try_for_each(Schema::check)?;
        self.filter.iter().try_for_each(Filter::check)
    }

    /// Opens the writing connection, and creates the replica if it is missing and has a workspace.
    pub(crate) fn connect(&self, config: &Config) -> Result<Db> {
        let new = self
            .workspace
            .clone()
            .map(|id| Progress::new(id, device_id(&random_id(config))));
        file::open_writer(config, new)
    }

    pub(crate) fn apply(self, w: &mut Writer) -> Result<()> {
        let stored = w.progress().clone();
        if let Some(wanted) = self.workspace.filter(|wanted| *wanted != stored.workspace) {
            let message = format!(
                "the replica is of the workspace {:?}, not {wanted:?}",
                stored.workspace
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let text = self.schema.as_ref().map(schema_text).transpose()?;
        w.schema = Arc::new(match self.schema {
            Some(schema) => schema,
            None => stored
                .schema
                .as_deref()
                .map(parse_schema)
                .transpose()?
                .unwrap_or_default(),
        });
        let text = text.filter(|text| Some(text) != stored.schema.as_ref());
        let user = self.user.filter(|user| Some(user) != stored.user.as_ref());
        let filter = self.filter.filter(|filter| *filter != stored.filter);
        // Opening takes no write lock if it can help it, since another process may be stuck with it.
        if text.is_none() && user.is_none() && filter.is_none() {
            return Ok(());
        }
        transaction::run(w, |w| {
            user.iter()
                .try_for_each(|user| w.progress_mut().claim_for(user))?;
            if text.is_some() {
                w.progress_mut().schema = text;
                local::check_schema(w)?;
                // The changes of a table were skipped while it was local.
                let old = stored
                    .schema
                    .as_deref()
                    .and_then(|text| parse_schema(text).ok());
                if old.is_some_and(|old| local::has_become_synced(&old, &w.schema)) {
                    scan::begin(w, ScanReason::FilterChanged)?;
                }
                indexes::reconcile(&w.db, &w.schema)?;
                search::reconcile(&w.db, &w.schema)?;
                overlay::invalidate_all(w)?;
            }
            filter.map_or(Ok(()), |filter| scan::set_filter(w, filter))
        })
    }
}

/// A browser keeps the schema as JSON, because TOML would add 40 KB to its download.
const IS_SCHEMA_JSON: bool = cfg!(target_family = "wasm");

fn schema_text(schema: &Schema) -> Result<String> {
    match IS_SCHEMA_JSON {
        true => Ok(Payload::encode(schema)?.to_string()),
        false => schema.to_toml(),
    }
}

fn parse_schema(text: &str) -> Result<Schema> {
    match IS_SCHEMA_JSON {
        true => Payload::parse(text)?.decode(),
        false => Schema::from_toml(text),
    }
}

/// Encrypts the file, which `config` opens, under `new`.
#[cfg(feature = "encryption")]
pub(crate) fn change_key(
    mut config: Config,
    new: crate::model::encryption_key::EncryptionKey,
) -> Result<()> {
    crate::storage::cipher::change_key(file::open_writer(&config, None)?, &new)?;
    // SQLCipher does not report every failure to change the key.
    config.key = Some(new);
    file::open_writer(&config, None).map(drop)
}
