//! The look-ups by which core builds a page of a workspace that has realms.

use std::collections::BTreeSet;

use rusqlite::{Connection, OptionalExtension, params};
use synclane_core::storage::{Access, AccessWanted, LogRange, Logged, RealmLookups};
use synclane_core::{Change, RealmId, Result, UserId, Version};

use super::access;
use super::log::{read_change, select_changes};
use super::workspace::Workspace;
use crate::error::DbResult;

pub(super) struct Lookups<'a> {
    pub(super) db: &'a Connection,
    pub(super) workspace: &'a Workspace,
}

/// The positions from `?1` to `?2`, each with whether it is the latest of its key.
const ALL: &str = "
    SELECT log.position, records.position IS NOT NULL FROM log LEFT JOIN records USING (position)
    WHERE log.position > ?1 AND log.position <= ?2 ORDER BY log.position";

/// The same without the superseded changes, but for those that left a realm.
const LATEST: &str = "
    SELECT position, true FROM records WHERE position > ?1 AND position <= ?2
    UNION ALL
    SELECT position, false FROM log INDEXED BY moves
    WHERE left_realm IS NOT NULL AND position > ?1 AND position <= ?2
      AND NOT EXISTS (SELECT 1 FROM records WHERE records.position = log.position)
    ORDER BY 1";

/// The same for the realm `?3`. With `?4`, superseded changes count only if they left it.
const OF_REALM: &str = "
    SELECT log.position, records.position IS NOT NULL
    FROM log INDEXED BY log_by_realm LEFT JOIN records USING (position)
    WHERE realm = ?3 AND log.position > ?1 AND log.position <= ?2
      AND (NOT ?4 OR records.position IS NOT NULL)
    UNION ALL
    SELECT log.position, records.position IS NOT NULL
    FROM log INDEXED BY moves_by_realm LEFT JOIN records USING (position)
    WHERE left_realm = ?3 AND log.position > ?1 AND log.position <= ?2
    ORDER BY 1";

impl Lookups<'_> {
    /// The first positions of `range`. This reads only indexes.
    fn positions(&self, range: &LogRange<'_>) -> DbResult<Vec<(i64, bool)>> {
        let [after, mut until] = [range.after, range.until].map(|v| self.workspace.position(v));
        let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get(1)?));
        let Some(realms) = range.realms else {
            let sql = if range.latest_only { LATEST } else { ALL };
            let mut statement = self.db.prepare_cached(sql)?;
            let found = statement.query_map([after, until], read)?;
            return Ok(found.take(range.count).collect::<Result<_, _>>()?);
        };
        let (mut statement, mut first) = (self.db.prepare_cached(OF_REALM)?, BTreeSet::new());
        for realm in realms {
            let params = params![after, until, realm.as_str(), range.latest_only];
            for found in statement.query_map(params, read)?.take(range.count) {
                first.insert(found?);
                if first.len() > range.count {
                    until = first.pop_last().map_or(until, |(position, _)| position);
                }
            }
        }
        Ok(first.into_iter().collect())
    }

    fn read_log(&self, range: &LogRange<'_>) -> DbResult<Vec<Logged>> {
        let mut at = (self.db).prepare_cached(select_changes!("FROM log WHERE position = ?"))?;
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (position, is_latest) in self.positions(range)? {
            let mut rows = at.query([position])?;
            let Some(change) = rows.next()?.map(read_change).transpose()? else {
                continue;
            };
            bytes += change
                .payload
                .as_ref()
                .map_or(0, |json| json.as_str().len());
            found.push(match is_latest {
                true => Logged::latest(change),
                false => {
                    let realm = self.current_realm(&change)?;
                    Logged::superseded(change, realm)
                }
            });
            if bytes >= range.bytes {
                break;
            }
        }
        Ok(found)
    }

    /// Where the last move after `change` took its record, or else the realm of `change`.
    fn current_realm(&self, change: &Change) -> DbResult<Option<RealmId>> {
        let mut statement = self.db.prepare_cached(
            "SELECT realm FROM log INDEXED BY moves_by_key
             WHERE table_name = ? AND key = ? AND left_realm IS NOT NULL
               AND position > ? AND position <= ?
             ORDER BY position DESC LIMIT 1",
        )?;
        let (after, end) = (
            self.workspace.position(change.version),
            self.workspace.end(),
        );
        let params = params![change.table, change.key, after, end];
        let moved = statement.query_row(params, |row| row.get::<_, String>(0));
        Ok(moved
            .optional()?
            .map(RealmId::from)
            .or_else(|| change.realm.clone()))
    }
}

impl RealmLookups for Lookups<'_> {
    async fn log(&mut self, range: &LogRange<'_>) -> Result<Vec<Logged>> {
        Ok(self.read_log(range)?)
    }

    async fn access(&mut self, wanted: &AccessWanted) -> Result<Vec<Access>> {
        Ok(access::load(self.db, self.workspace, wanted)?)
    }

    async fn access_of_user(
        &mut self,
        user: &UserId,
        after: Version,
        until: Version,
        limit: usize,
    ) -> Result<Vec<Access>> {
        Ok(access::of_user(
            self.db,
            self.workspace,
            user,
            (after, until),
            limit,
        )?)
    }
}
