//! Conflicts that wait for the application.

use std::collections::BTreeSet;

use rusqlite::Connection;
use serde::Serialize;
use synclane_core::{Fields, Payload, Result, Version};

use crate::outbox::{Item, Kind};
use crate::records::{Confirmed, Row};
use crate::store::meta::{Progress, Stored};
use crate::store::{Db, column};
use crate::{EntryId, EntryState};

/// Local writes to one record that were contested under the `manual` policy.
///
/// Until it is [resolved](crate::Replica::resolve), the replica shows `theirs`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Conflict {
    /// The record's table.
    pub table: String,
    /// The record's key.
    pub key: String,
    /// The contested entries, oldest first.
    pub entries: Vec<EntryId>,
    /// The record as it was before them; none if it was created here.
    pub base: Option<Payload>,
    /// The record as they left it; none if they deleted it.
    pub mine: Option<Payload>,
    /// The record as the server has it; none if it is deleted there.
    pub theirs: Option<Payload>,
    /// Each field that either side changed, by name.
    pub fields: Vec<FieldConflict>,
}

/// One field of a [`Conflict`]. A value is none where the field is absent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FieldConflict {
    /// The field's name.
    pub name: String,
    /// Its value before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base: Option<Payload>,
    /// Its value here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mine: Option<Payload>,
    /// Its value on the server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub theirs: Option<Payload>,
    /// Whether both sides changed it, to different values.
    pub contested: bool,
}

/// How to settle a [`Conflict`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// Send the local writes again, over the server's record.
    Mine,
    /// Drop the local writes. The rest of their transactions goes on without them.
    Theirs,
    /// Make this the record.
    Merged(Payload),
}

impl Resolution {
    /// Make `value` the record.
    pub fn merged<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Payload::encode(value).map(Self::Merged)
    }
}

/// The two sides of a conflict.
pub(crate) struct Contest {
    pub(crate) entries: Vec<Item>,
    pub(crate) mine: Option<Payload>,
    pub(crate) theirs: Option<Payload>,
    /// Those of `theirs`.
    pub(crate) version: Version,
    pub(crate) clock: u64,
}

impl Contest {
    /// The conflict among a record's open entries, if there is one.
    pub(crate) fn of(row: &Row, items: &[Item], cursor: Version) -> Db<Option<Self>> {
        let is_contested = |item: &&Item| item.state == EntryState::Conflict && !item.note.held;
        let entries: Vec<_> = items.iter().filter(is_contested).cloned().collect();
        let Some(first) = entries.first() else {
            return Ok(None);
        };

        // The answer may have shown a newer record than the cursor has reached.
        let shown = entries
            .iter()
            .filter_map(|item| item.note.theirs.as_ref())
            .map(Confirmed::of);
        let ahead = shown.filter(|shown| shown.version > cursor.max(row.confirmed.version));
        let theirs = ahead
            .max_by_key(|shown| shown.version)
            .unwrap_or_else(|| row.confirmed.clone());

        let mut mine = first.before.clone();
        for item in &entries {
            mine = match item.kind {
                Kind::Put => item.payload.clone(),
                _ => item.lay_over(mine.as_ref().or(item.before.as_ref()))?,
            };
        }
        Ok(Some(Self {
            version: theirs.live_version(),
            clock: theirs.clock,
            theirs: theirs.payload,
            entries,
            mine,
        }))
    }
}

/// The conflicts on records, oldest first, but for the first `skip`.
pub(crate) fn list(conn: &Connection, skip: usize, limit: usize) -> Db<Vec<Conflict>> {
    let sql = "SELECT record FROM sync$outbox WHERE state BETWEEN 1 AND 4 AND state = 4 AND +record IS NOT NULL
                 AND NOT note ->> 'held'
               GROUP BY +record ORDER BY min(id)";
    let cursor = Progress::load(conn)?.position.cursor;
    let mut conflicts = Vec::new();
    for record in column(conn, sql, [])?.into_iter().skip(skip).take(limit) {
        let Some(row) = Row::by_id(conn, record)? else {
            continue;
        };
        let Some(contest) = Contest::of(&row, &Item::on_record(conn, record)?, cursor)? else {
            continue;
        };
        let base = contest.entries[0].before.clone();
        conflicts.push(Conflict {
            fields: compare([&base, &contest.mine, &contest.theirs])?,
            table: row.key.table,
            key: row.key.key,
            entries: contest
                .entries
                .iter()
                .map(|item| EntryId(item.id))
                .collect(),
            base,
            mine: contest.mine,
            theirs: contest.theirs,
        });
    }
    Ok(conflicts)
}

fn compare(sides: [&Option<Payload>; 3]) -> Result<Vec<FieldConflict>> {
    let [base, mine, theirs] = sides.map(|side| Fields::of_optional(side.as_ref()));
    let (base, mine, theirs) = (base?, mine?, theirs?);
    let names: BTreeSet<_> = base
        .names()
        .chain(mine.names())
        .chain(theirs.names())
        .collect();
    let mut fields = Vec::new();
    for name in names {
        let value = |side: &Fields<'_>| side.get(name).map(Payload::parse).transpose();
        let (mine_changed, theirs_changed) =
            (!base.agree_on(&mine, name), !base.agree_on(&theirs, name));
        if mine_changed || theirs_changed {
            fields.push(FieldConflict {
                name: name.into(),
                base: value(&base)?,
                mine: value(&mine)?,
                theirs: value(&theirs)?,
                contested: mine_changed && theirs_changed && !mine.agree_on(&theirs, name),
            });
        }
    }
    Ok(fields)
}
