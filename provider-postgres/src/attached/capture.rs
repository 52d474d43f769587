//! The worker that logs what plain SQL does to attached tables.
//!
//! It works in rounds, each under the capture lock, and keeps nothing in memory
//! between them. Any process can take the next round, and a round that is cut short
//! is simply done again.

use std::sync::Arc;
use std::time::Duration;

use sqlx::{Connection, PgConnection};
use synclane_core::{ErrorKind, Result};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::compare::{self, Comparison};
use super::notices::Notices;
use super::pgoutput::Watch;
use super::relation::Relation;
use super::slot::{self, Backlog, Status};
use super::{attachment, setup};
use crate::backend::{Backend, discard_if_broken};
use crate::error::{Call, sql_state};
use crate::rows::{maybe_text, text};
use crate::sql::Script;

/// Between looks at the WAL.
const PAUSE: Duration = Duration::from_millis(50);
/// Between looks while another process does the work, and after a failure.
const LONG_PAUSE: Duration = Duration::from_secs(1);
/// The shape of a table that cannot be synced.
const BROKEN: &str = "";

/// An attached table during a round.
pub(super) struct Table {
    pub(super) name: String,
    pub(super) relation: Relation,
    shape: String,
    is_changed: bool,
    pub(super) comparison: Option<Comparison>,
}

/// Works until it is dropped. `started` is dropped once there has been a first round.
pub(crate) async fn run(backend: Arc<Backend>, started: oneshot::Sender<()>) {
    let mut worker = Worker {
        backend: &backend,
        position: None,
    };
    let mut started = Some(started);
    let mut last_failure = None;
    loop {
        let outcome = worker.look().await;
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if failure != last_failure {
            match &failure {
                Some(error) => tracing::warn!(error, "capture is held up, and keeps trying"),
                None => tracing::info!("capture works again"),
            }
            last_failure = failure;
        }
        drop(started.take());
        sleep(outcome.unwrap_or(LONG_PAUSE)).await;
    }
}

struct Worker<'a> {
    backend: &'a Backend,
    /// Where this process last saw or left the slot.
    position: Option<i64>,
}

impl Worker<'_> {
    /// Takes a round if there is work that no one else does. Gives the pause after it.
    async fn look(&mut self) -> Result<Duration> {
        let backend = self.backend;
        let status = Status::read(backend.run(Status::query(backend)).await?)?;
        let left_at = std::mem::replace(&mut self.position, status.confirmed);
        if !status.has_tables || left_at.is_some_and(|at| status.confirmed > Some(at)) {
            return Ok(LONG_PAUSE);
        } else if !status.has_work() {
            return Ok(PAUSE);
        }
        let mut conn = backend.acquire().await?;
        let pause = self.round(&mut conn).await;
        pause.inspect_err(|error| discard_if_broken(&mut conn, error))
    }

    async fn round(&mut self, conn: &mut PgConnection) -> Result<Duration> {
        let backend = self.backend;
        // The time-out frees the lock of a frozen process.
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ;
             SET LOCAL idle_in_transaction_session_timeout = '60s';
             SET LOCAL statement_timeout = 0;
             LOCK TABLE {}.capture_lock IN EXCLUSIVE MODE",
            backend.schema
        );
        let mut reader = conn.begin_with(sqlx::AssertSqlSafe(begin)).answer().await?;
        let status = Status::read(Status::query(backend).run(&mut reader).await?)?;
        let pause = match status.confirmed {
            _ if !status.has_work() => PAUSE,
            Some(_) => self.capture(&mut reader, &status).await?,
            None => {
                slot::replace(backend, &mut reader).await?;
                Duration::ZERO
            }
        };
        reader.commit().answer().await?;
        Ok(pause)
    }

    #[tracing::instrument(level = "trace", skip_all)]
    async fn capture(&mut self, reader: &mut PgConnection, status: &Status) -> Result<Duration> {
        let backend = self.backend;
        let tables = self.tables(reader).await?;
        let began = Instant::now();
        let backlog = self.backlog(reader, status, &tables).await?;
        // Each round decodes the last seconds of WAL again, which takes long on a busy
        // server. So the pause, and the work between two decodings, grow with that time.
        let decoding = began.elapsed().min(LONG_PAUSE * 5);
        let notices = Notices::of(backend, reader, &tables, &backlog.transactions).await?;
        notices.log(backend, reader, &tables).await?;

        let mut has_more = backlog.has_more;
        let until = Instant::now() + (decoding * 4).max(PAUSE * 4);
        for (index, table) in tables.iter().enumerate() {
            let is_swept = (backlog.transactions.iter()).any(|t| t.swept.contains(&index));
            let is_stale = table.is_changed || is_swept;
            let next =
                compare::advance(backend, reader, &status.snapshot, table, is_stale, until).await?;
            if table.is_changed || next != table.comparison {
                has_more = true;
                self.note(&table.name, &table.shape, next).await?;
            }
        }
        if let Some(end) = backlog.end {
            self.position = Some(slot::advance(backend, reader, end).await?);
        }
        Ok(match has_more {
            true => Duration::ZERO,
            false => decoding.max(PAUSE),
        })
    }

    async fn backlog(
        &self,
        reader: &mut PgConnection,
        status: &Status,
        tables: &[Table],
    ) -> Result<Backlog> {
        if !status.is_behind() {
            return Ok(Backlog::default());
        }
        let watches = tables.iter().map(|Table { relation, .. }| Watch {
            oid: relation.table.oid,
            key: &relation.definition.key,
            workspace: &relation.definition.workspace,
        });
        let backlog = slot::peek(self.backend, reader, status, watches.collect()).await;
        // The publication was missing at some point of the WAL, or the WAL is gone.
        if let Err(error) = &backlog
            && matches!(&*sql_state(error), "42704" | "55000" | "58P01")
        {
            slot::remove(self.backend, &mut *self.backend.acquire().await?).await?;
        }
        backlog
    }

    /// The tables that can be synced. One that cannot holds up no other, and is
    /// compared afresh when it has been mended.
    async fn tables(&self, reader: &mut PgConnection) -> Result<Vec<Table>> {
        let backend = self.backend;
        let sql = format!(
            "SELECT table_name, definition, shape, comparing,
                    ' ' || tableoid || ' ' || pg_relation_filenode(tableoid)
             FROM {}.attachments ORDER BY table_name",
            backend.schema
        );
        let [attachments] = Script::new().then(&sql, &[]).run(reader).await?;
        let mut tables = Vec::with_capacity(attachments.len());
        for row in &attachments {
            let ((name, definition), known_shape) = (attachment(row)?, maybe_text(row, 2)?);
            let mut described = Relation::describe(backend, reader, &definition).await;
            if let Ok(relation) = &described
                && relation.table.published_as.is_none()
            {
                let mut tx = backend.begin().await?;
                match setup::publish(backend, &mut tx, relation).await {
                    Ok(()) => tx.commit().answer().await?,
                    Err(fault) => described = Err(fault),
                }
            }
            match described {
                Ok(relation) => {
                    // A log that was restored from a dump is in other files, and is behind.
                    let shape = relation.shape() + text(row, 4)?;
                    let progress = maybe_text(row, 3)?.map(serde_json::from_str);
                    tables.push(Table {
                        is_changed: known_shape != Some(&shape) || matches!(progress, Some(Err(_))),
                        comparison: progress.and_then(Result::ok),
                        name,
                        relation,
                        shape,
                    });
                }
                Err(error) if error.kind() != ErrorKind::Invalid => return Err(error),
                Err(_) if known_shape == Some(BROKEN) => {}
                Err(fault) => {
                    tracing::error!(table = name, %fault, "an attached table cannot be synced");
                    self.note(&name, BROKEN, None).await?;
                }
            }
        }
        Ok(tables)
    }

    async fn note(&self, name: &str, shape: &str, progress: Option<Comparison>) -> Result<()> {
        let progress = progress.map(|progress| serde_json::json!(progress).to_string());
        let script = Script::new().then(
            &format!(
                "UPDATE {}.attachments SET shape = ?, comparing = ? WHERE table_name = ?",
                self.backend.schema
            ),
            &[&shape, &progress.as_deref(), &name],
        );
        self.backend.run::<1>(script).await.map(drop)
    }
}
