//! Tells whether the server still has the history that the replica knows.
//!
//! A device may hold the last copy of the data. So it follows a server whose history
//! differs only if it recognizes that server, or if the application says so.

use std::time::Duration;

use rusqlite::Connection;
use synclane_core::{
    Capability, Change, Error, ErrorKind, Page, ProviderInfo, PullRequest, Result, Version,
};

use super::Engine;
use crate::ScanReason;
use crate::records::Row;
use crate::records::scan::{self, Server};
use crate::store::meta::{Position, Progress, UnknownServer};
use crate::store::{Db, exists, select};

/// How long a server that states no horizon is taken to keep its changes.
const USUAL_RETENTION: Duration = Duration::from_secs(30 * 24 * 60 * 60);

impl Engine<'_> {
    /// Turns word of another history into the start of a scan, unless the server is unknown.
    pub(super) async fn unless_restored<T>(
        &self,
        info: &ProviderInfo,
        result: Result<Option<T>>,
    ) -> Result<Option<T>> {
        match result {
            Err(error) if error.kind() == ErrorKind::HistoryDiverged => {
                tracing::warn!("{error:#}");
                *self.is_in_doubt.lock() = true;
                self.recognize(info, &self.store.progress().await?).await?;
                let beginning = self.store.write(|w| scan::begin(w, ScanReason::Restored));
                beginning.await.map(|()| None)
            }
            result => result,
        }
    }

    /// A server with no checkpoints cannot say that its history has changed. So on each
    /// connection, the replica asks it again for the last change that it read.
    pub(super) async fn check_landmark(&self, info: &ProviderInfo) -> Result<()> {
        if info.has(Capability::HistoryCheck) {
            return Ok(());
        }
        let progress = self.store.progress().await?;
        // A staged scan checks by itself, at its end.
        let has_landmark = progress.position.last.is_some() && !progress.is_staging();
        if !has_landmark || self.has(info, &progress, &progress.position).await? {
            return Ok(());
        }
        self.unless_restored::<()>(info, Err(diverged()))
            .await
            .map(drop)
    }

    /// A staged scan starts from zero, which every server accepts. Before its `last` page
    /// replaces the replica's records, this finds out whose log it has read.
    pub(super) async fn scanned_server(
        &self,
        info: &ProviderInfo,
        progress: &Progress,
        last: &Page,
    ) -> Result<Server> {
        if !progress.is_staging() {
            return Ok(Server::Same);
        }
        let is_long_enough = last.next_cursor >= progress.position.cursor;
        let server = match is_long_enough && self.has(info, progress, &progress.position).await? {
            true => Server::Same,
            false => self.recognize(info, progress).await?,
        };
        // What has just answered must also be the server that was scanned.
        let end = Position::default().after(last, self.store.config.clock.now());
        let is_empty_now = last.next_cursor.is_zero() && !progress.position.cursor.is_zero();
        match (server, is_empty_now) {
            (Server::Restored, true) => Err(diverged()),
            _ if self.has(info, progress, &end).await? => Ok(server),
            _ => Err(diverged()),
        }
    }

    /// Notes the start of the log, once. A server that is restored from any later backup
    /// still has it, and no other server does.
    pub(super) async fn learn_origin(&self, info: &ProviderInfo) -> Result<()> {
        let progress = self.store.progress().await?;
        if progress.origin.is_some() || progress.position.cursor.is_zero() || progress.is_staging()
        {
            return Ok(());
        }
        let asking = async {
            let request = PullRequest::new(progress.scope(), Version::ZERO).with_limit(1);
            let first = self.timed(self.provider.pull(request)).await?;
            let is_same_server = self.has(info, &progress, &progress.position).await?;
            Ok::<_, Error>(Some(first).filter(|_| is_same_server))
        };
        // The next sync tries again.
        let Ok(Some(first)) = asking.await else {
            return Ok(());
        };
        self.store
            .write(move |w| {
                w.progress_mut().origin = Some(Position::default().after(&first, w.now));
                Ok(())
            })
            .await
    }

    /// Whether the server's log is the one that was read up to `position`, as far as it can tell.
    async fn has(
        &self,
        info: &ProviderInfo,
        progress: &Progress,
        position: &Position,
    ) -> Result<bool> {
        let landmark = (position.last.as_ref()).filter(|_| !info.has(Capability::HistoryCheck));
        let cursor = landmark.map_or(position.cursor, |last| last.version.previous());
        let request = PullRequest::new(progress.scope(), cursor)
            .with_limit(1)
            .with_checkpoint(position.checkpoint.clone());
        let page = match self.timed(self.provider.pull(request)).await {
            Err(error) if error.kind() == ErrorKind::HistoryDiverged => return Ok(false),
            page => page?,
        };
        let is_too_short = page.head.is_some_and(|head| head < position.cursor);
        Ok(!is_too_short
            && match (landmark, page.changes.first()) {
                (Some(last), Some(found)) => {
                    found.version != last.version || found.stamp.op_id == last.op_id
                }
                // Such a server removes even the latest changes, but only when they are old.
                (Some(last), None) if page.head.is_none() && progress.filter.project.is_none() => {
                    self.store.config.clock.now().since(last.seen_at) > USUAL_RETENTION
                }
                _ => true,
            })
    }

    /// Says what a server with another history is. Fails if it is unknown and the
    /// application has not decided how to go on.
    async fn recognize(&self, info: &ProviderInfo, progress: &Progress) -> Result<Server> {
        let origin = (progress.origin.as_ref()).filter(|origin| origin.checkpoint.is_some());
        if let Some(origin) = origin
            && info.has(Capability::HistoryCheck)
            && self.has(info, progress, origin).await?
        {
            return Ok(Server::Restored);
        }
        if progress.origin.is_none() && !self.store.read(knows_any_change).await? {
            return Ok(Server::Copy);
        }
        match (
            self.search_log(info, progress).await?,
            progress.unknown_server,
        ) {
            // With no checkpoint to go by, equal versions are the best sign of the same server.
            (Some(Found::InPlace), _) if origin.is_none() => Ok(Server::Restored),
            (Some(_), _) => Ok(Server::Copy),
            (
                None,
                Some(UnknownServer {
                    decision: Some(decision),
                }),
            ) => Ok(Server::New(decision)),
            (None, _) => {
                let stopping = self.store.write(|w| {
                    if w.progress().unknown_server.is_none() {
                        w.progress_mut().unknown_server = Some(UnknownServer { decision: None });
                    }
                    Ok(())
                });
                stopping.await.and(Err(unknown_server()))
            }
        }
    }

    /// Reads the server's log until it finds a change that the replica knows.
    async fn search_log(&self, info: &ProviderInfo, progress: &Progress) -> Result<Option<Found>> {
        let searched = self.searched.lock().clone();
        let can_resume =
            searched.checkpoint.is_some() && self.has(info, progress, &searched).await?;
        let mut at = if can_resume {
            searched
        } else {
            Position::default()
        };
        loop {
            let mut request = self.request(info, progress).with_latest_only(false);
            (request.cursor, request.checkpoint) = (at.cursor, at.checkpoint.clone());
            request.tables = None;
            let page = self.pull(request).await?;
            let is_last = !page.has_more || page.next_cursor <= at.cursor;
            at = at.after(&page, self.store.config.clock.now());
            let origin = progress.origin.clone();
            let search = move |conn: &_| find_known(conn, origin.as_ref(), &page.changes);
            if let Some(found) = self.store.read(search).await? {
                return Ok(Some(found));
            }
            self.searched.lock().clone_from(&at);
            if is_last {
                return Ok(None);
            }
        }
    }
}

/// Where a server's log has a change that the replica knows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Found {
    Elsewhere,
    /// At the version that the replica knows it by.
    InPlace,
}

fn knows_any_change(conn: &Connection) -> Db<bool> {
    let sql = "SELECT 1 FROM sync$records WHERE version > 0
               UNION ALL SELECT 1 FROM sync$outbox WHERE state = 5 AND tried";
    exists(conn, sql, [])
}

fn find_known(
    conn: &Connection,
    origin: Option<&Position>,
    changes: &[Change],
) -> Db<Option<Found>> {
    let ids = Vec::from_iter(changes.iter().map(|change| &change.stamp.op_id));
    let sql = "SELECT op_id, version FROM sync$outbox
               WHERE state = 5 AND tried AND op_id IN (SELECT value FROM json_each(?))";
    let written = select(conn, sql, [serde_json::to_string(&ids)?], |row| {
        let version = row.get::<_, Option<i64>>(1)?.unwrap_or(0);
        Ok((row.get::<_, String>(0)?.into(), Version::from_i64(version)))
    })?;
    let mut known = std::collections::HashMap::<synclane_core::OpId, _>::from_iter(written);
    let first = origin.and_then(|origin| origin.last.clone());
    known.extend(first.map(|first| (first.op_id, first.version)));

    let mut found = None;
    for change in changes {
        let confirmed = Row::of(conn, change.record_key())?.confirmed;
        let is_confirmed = confirmed.op_id == change.stamp.op_id;
        let version = known.get(&change.stamp.op_id).copied();
        found = found.max(
            match version.or(is_confirmed.then_some(confirmed.version)) {
                Some(version) if version == change.version => Some(Found::InPlace),
                Some(_) => Some(Found::Elsewhere),
                None => None,
            },
        );
    }
    Ok(found)
}

pub(super) fn diverged() -> Error {
    Error::new(
        ErrorKind::HistoryDiverged,
        "the server's log is not the one that this replica has read",
    )
}

fn unknown_server() -> Error {
    Error::new(
        ErrorKind::UnknownServer,
        "the server has none of the history that this replica synced before: it is empty, or is \
         another server. Nothing was changed or sent. Bring the right server back, or decide to \
         take this server's state or to refill it from this replica",
    )
}
