//! The options that a replica is opened with.

use std::time::Duration;

use serde::Deserialize;
use synclane_client::{Durability, Filter, Replica, ReplicaBuilder};
use synclane_core::{Result, Schema};

use crate::files::DATABASE;
use crate::host::Host;
use crate::remote::Remote;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Options {
    /// The directory in OPFS, or none for a replica in memory.
    pub(crate) directory: Option<String>,
    workspace: Option<String>,
    user: Option<String>,
    schema: Option<Schema>,
    filter: Option<Filter>,
    durability: Option<Survives>,
    max_size: Option<u64>,
    outbox_limit: Option<u64>,
    max_attempts: Option<u32>,
    history_ms: Option<u64>,
    debounce_ms: Option<u64>,
    call_timeout_ms: Option<u64>,
    healing: Option<bool>,
    api: Option<Remote>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Survives {
    Process,
    Power,
}

impl Options {
    pub(crate) fn builder(self, host: &Host) -> Result<ReplicaBuilder> {
        let mut builder = Replica::builder(self.directory.map_or(":memory:", |_| DATABASE));
        macro_rules! set {
            ($($method:ident: $option:expr,)*) => {$(
                if let Some(value) = $option {
                    builder = builder.$method(value);
                }
            )*};
        }
        set! {
            with_workspace: self.workspace,
            with_user: self.user,
            with_schema: self.schema,
            with_filter: self.filter,
            with_durability: self.durability.map(|survives| match survives {
                Survives::Process => Durability::Process,
                Survives::Power => Durability::Power,
            }),
            with_max_size: self.max_size,
            with_outbox_limit: self.outbox_limit,
            with_max_attempts: self.max_attempts,
            with_history: self.history_ms.map(Duration::from_millis),
            with_debounce: self.debounce_ms.map(Duration::from_millis),
            with_call_timeout: self.call_timeout_ms.map(Duration::from_millis),
            with_healing: self.healing,
            with_call_sender: self.api.map(|api| api.call_sender(host)).transpose()?,
        }
        Ok(builder)
    }
}
