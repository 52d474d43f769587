use std::sync::Arc;

use parking_lot::Mutex;
use synclane_core::SyncProvider;

use super::transcript::Transcript;
use crate::backend::Backend;
use crate::settings::Settings;
use crate::tables::{Renamed, TableNames};
use crate::verdict::{Verdict, skip_if};

/// What the sessions of one case share.
pub(crate) struct CaseContext {
    pub(crate) settings: Settings,
    pub(crate) transcript: Transcript,
    pub(super) backend: Box<dyn Backend>,
    /// The server's table names, if it does not allow the suite's.
    pub(super) tables: Option<Arc<TableNames>>,
    /// The providers that are yet to be disposed of.
    pub(super) open: Mutex<Vec<Arc<dyn SyncProvider>>>,
}

impl CaseContext {
    pub(crate) fn new(backend: Box<dyn Backend>, settings: Settings, tables: &[String]) -> Self {
        Self {
            settings,
            transcript: Transcript::default(),
            backend,
            tables: (!tables.is_empty()).then(|| Arc::new(TableNames::new(tables.to_vec()))),
            open: Mutex::default(),
        }
    }

    /// Skips a case that has failed only for want of a table name.
    pub(crate) fn require_enough_tables(&self) -> Verdict {
        let ran_out = self.tables.as_ref().is_some_and(|names| names.ran_out());
        skip_if(ran_out, "the case needs more table names than were given")
    }

    /// Notes a provider to dispose of, and gives it as the cases are to use it.
    pub(super) fn register(&self, provider: Arc<dyn SyncProvider>) -> Arc<dyn SyncProvider> {
        self.open.lock().push(provider.clone());
        match self.tables.clone() {
            Some(names) => Arc::new(Renamed { provider, names }),
            None => provider,
        }
    }

    pub(crate) async fn close(&self) -> Verdict {
        self.dispose().await;
        Ok(self.backend.stop().await?)
    }

    pub(super) async fn dispose(&self) {
        let open = std::mem::take(&mut *self.open.lock());
        if !self.settings.was_running {
            for provider in open {
                provider.dispose().await;
            }
        }
    }
}
