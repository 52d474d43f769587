//! Read-only SQL over the records.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{Payload, Result};

use super::live::{Live, Trigger};
use super::session::Session;
use crate::model::rows::Rows;
use crate::storage::query;

/// One `SELECT` in SQLite's dialect, over what the application sees.
///
/// Each table is a view with the columns `key` and `payload`, and one for each field
/// that the schema indexes or makes a reference. Any other field is
/// `payload ->> 'name'`. With no schema, a table that has no records yet is empty.
///
/// ```
/// use serde::Deserialize;
///
/// #[derive(Deserialize)]
/// struct Message {
///     text: String,
/// }
///
/// # async fn example(replica: synclane_client::Replica) -> synclane_core::Result<()> {
/// let query = replica.query("SELECT payload FROM messages WHERE thread_id = ?").bind("t1");
/// let mut messages = query.watch::<Message>();
/// while let Some(messages) = messages.next().await {
///     println!("{} messages", messages?.len());
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use = "a query does nothing unless it is fetched or watched"]
pub struct Query {
    session: Session,
    sql: String,
    values: Result<Vec<Payload>>,
}

impl Query {
    pub(crate) fn new(session: Session, sql: String) -> Self {
        Self {
            session,
            sql,
            values: Ok(Vec::new()),
        }
    }

    /// Gives the next parameter its value, which compares as `->>` would give it:
    /// a Boolean is 0 or 1, and an object or an array is its JSON text.
    pub fn bind(mut self, value: impl Serialize) -> Self {
        self.values = self.values.and_then(|mut values| {
            values.push(Payload::encode(&value)?);
            Ok(values)
        });
        self
    }

    /// The rows, each as a `T`: a struct of the columns by name, a tuple of them in order, or the
    /// value of the only column. A column called `payload` is JSON, so `SELECT payload` gives records.
    ///
    /// SQLite has no Booleans and keeps JSON as text. So 0 and 1 decode as a `bool`, and the text
    /// of `->` or `json_group_array` as the value that it spells, where the type asks for that.
    pub async fn fetch<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        self.rows().await?.decode().collect()
    }

    /// Like [`fetch`](Self::fetch), but a row that is no `T` is an error in its own place, and
    /// hides no others.
    pub async fn fetch_each<T: DeserializeOwned>(&self) -> Result<Vec<Result<T>>> {
        Ok(self.rows().await?.decode().collect())
    }

    /// The rows, untyped. Dropping the future stops the query.
    pub async fn rows(&self) -> Result<Rows> {
        struct Stop(Arc<AtomicBool>);

        impl Drop for Stop {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }

        let (sql, values, schema) = (
            self.sql.clone(),
            self.values.clone()?,
            Arc::clone(&self.session.schema),
        );
        let stop = Stop(Arc::default());
        let stopped = Arc::clone(&stop.0);
        let platform = Arc::clone(&self.session.platform);
        let deadline = (platform.query_time_limit()).map(|limit| platform.elapsed() + limit);
        let must_stop = move || {
            stopped.load(Ordering::Relaxed) || deadline.is_some_and(|end| platform.elapsed() > end)
        };
        self.session
            .read_mut(move |db| query::run(db, &schema, &sql, &values, must_stop))
            .await
    }

    /// The rows as [`fetch`](Self::fetch) gives them, now and whenever they have changed.
    pub fn watch<T: DeserializeOwned + 'static>(&self) -> Live<Result<Vec<T>>> {
        self.watch_rows().decoded(|rows| rows.decode().collect())
    }

    /// The rows as [`fetch_each`](Self::fetch_each) gives them, now and whenever they have changed.
    pub fn watch_each<T: DeserializeOwned + 'static>(&self) -> Live<Result<Vec<Result<T>>>> {
        self.watch_rows()
            .decoded(|rows| Ok(rows.decode().collect()))
    }

    /// The rows, untyped, now and whenever they have changed.
    pub fn watch_rows(&self) -> Live<Result<Rows>> {
        let query = self.clone();
        Live::rereading(&self.session, move |session| {
            let query = Self {
                session,
                ..query.clone()
            };
            async move {
                let rows = query.rows().await?;
                let trigger = Trigger::Tables(rows.tables.clone());
                Ok((rows, trigger))
            }
        })
    }
}
