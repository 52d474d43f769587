//! Writes as data, for bindings whose callers are in another thread or tab.
//!
//! A record is JSON text inside a string, so that a caller need not parse what it only passes on.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use synclane_core::{ConflictPolicy, Error, ErrorKind, ProjectId, Result};

use super::call::LocalId;
use super::entry::EntryId;
use super::filter::Filter;
use super::missing::NewServer;
use super::options::WriteOptions;

/// Names one write of one client, so that it takes effect once however often it is sent.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub(crate) client: String,
    pub(crate) sequence: u64,
    /// The lowest sequence number whose answer the client still waits for.
    pub(crate) oldest: u64,
}

/// A method that changes the replica, with its arguments.
#[derive(Debug)]
pub struct Mutation(pub(crate) Method);

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) enum Method {
    Write {
        steps: Vec<Step>,
        /// Whether the server is to commit the steps together too.
        #[serde(default)]
        atomic: bool,
    },
    Call(Box<QueuedCall>),
    SetSetting {
        name: String,
        value: String,
    },
    SetFilter(Filter),
    Subscribe {
        table: String,
        key: String,
        /// For so many milliseconds. With none, until it is unsubscribed.
        duration: Option<u64>,
    },
    Unsubscribe {
        table: String,
        key: String,
        /// In milliseconds.
        #[serde(default)]
        linger: u64,
    },
    AcceptNewServer {
        decision: NewServer,
    },
    Resolve {
        table: String,
        key: String,
        resolution: Choice,
    },
    /// Merges the conflicts that wait for a function of the caller's, as far as `answers` go.
    /// Gives the questions that are still open.
    Merge {
        answers: Vec<MergeQuestion>,
    },
    #[serde(rename = "outbox.retry")]
    Retry {
        id: EntryId,
    },
    #[serde(rename = "outbox.retryAll")]
    RetryAll {},
    #[serde(rename = "outbox.discard")]
    Discard {
        id: EntryId,
    },
    #[serde(rename = "missing.putBack")]
    PutBack {
        table: String,
        key: String,
    },
    #[serde(rename = "missing.putBackAll")]
    PutBackAll {},
    #[serde(rename = "missing.forget")]
    Forget {
        table: String,
        key: String,
    },
    #[serde(rename = "missing.forgetAll")]
    ForgetAll {},
    /// Any other method.
    #[serde(other)]
    None,
}

impl Mutation {
    /// Reads the JSON arguments of `method`. Gives none if that is no mutation.
    pub fn parse(method: &str, arguments: &str) -> Result<Option<Self>> {
        let name = serde_json::Value::from(method).to_string();
        // Serde takes a variant by its name alone only if it has no fields.
        if serde_json::from_str::<Method>(&name).is_ok() {
            return Ok(None);
        }
        let parsed = serde_json::from_str(&format!("{{{name}:{arguments}}}")).map_err(|cause| {
            Error::new(ErrorKind::Invalid, "the arguments are wrong").with_source(cause)
        });
        Ok(Some(Self(parsed?)))
    }
}

/// One step of a transaction. Which of the optional fields it has depends on `op`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Step {
    pub(crate) op: Op,
    pub(crate) table: String,
    pub(crate) key: Option<String>,
    pub(crate) value: Option<String>,
    pub(crate) set: Option<String>,
    #[serde(default)]
    pub(crate) unset: Vec<String>,
    pub(crate) before: Option<String>,
    pub(crate) after: Option<String>,
    pub(crate) seen: Option<String>,
    #[serde(default)]
    pub(crate) options: Options,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Op {
    /// Writes `value`.
    Put,
    /// Sets the fields of `set`, and removes those in `unset`.
    Patch,
    /// Writes what differs between `before` and `after`.
    Update,
    Delete,
    /// Checks that the record is as it was when a preview gave `seen`.
    Get,
    /// Checks the same of a whole table.
    List,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Options {
    policy: Option<ConflictPolicy>,
    priority: Option<i32>,
    project: Option<ProjectId>,
    after: Vec<EntryId>,
}

impl From<Options> for WriteOptions {
    fn from(options: Options) -> Self {
        Self {
            policy: options.policy,
            priority: options.priority,
            project: options.project,
            after: options.after,
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct QueuedCall {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) body: Option<String>,
    #[serde(default)]
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) creates: Option<Creates>,
    #[serde(default)]
    pub(crate) options: Options,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Creates {
    pub(crate) local_id: LocalId,
    pub(crate) pointer: String,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Choice {
    Mine,
    Theirs,
    Merged(String),
}

/// The input of a merge function, and once the caller has run it, the result.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MergeQuestion {
    pub(crate) table: String,
    pub(crate) field: String,
    /// The base, this device's value and the server's.
    pub(crate) values: [Option<String>; 3],
    pub(crate) merged: Option<String>,
    /// Why there is no merged value.
    pub(crate) error: Option<String>,
}

/// Asks what a record, or without a key a table, would be after some steps.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Preview {
    pub(crate) steps: Vec<Step>,
    pub(crate) table: String,
    pub(crate) key: Option<String>,
}

/// The answer to a [`Preview`].
#[derive(Debug, Default, Serialize)]
pub struct Seen {
    /// A hash of what was read.
    pub(crate) seen: String,
    pub(crate) value: Option<String>,
    pub(crate) records: Vec<(String, String)>,
}

/// The cause of the error of a write whose reads are out of date. Nothing was written.
#[derive(Debug)]
pub struct StaleRead;

impl fmt::Display for StaleRead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it has changed since the transaction read it")
    }
}

impl std::error::Error for StaleRead {}
