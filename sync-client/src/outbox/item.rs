//! An entry of the outbox, as it is stored.

use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};
use synclane_core::{
    Change, ConflictPolicy, DeviceId, ErrorCode, ErrorKind, Fields, GroupId, Hlc, OpId, Operation,
    Patch, Payload, ProjectId, RecordKey, Stamp, Timestamp, Version,
};

use super::{EntryState, Response};
use crate::records::sql_clock;
use crate::store::{Db, Fault, Writer, execute, payload_at, select};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Put,
    Patch,
    Delete,
    Call,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Put, Self::Patch, Self::Delete, Self::Call];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Patch => "patch",
            Self::Delete => "delete",
            Self::Call => "call",
        }
    }
}

/// One row of `sync$outbox`.
#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub(crate) id: i64,
    /// The first entry of its transaction. A unit's entries are adjacent, share
    /// `priority` and `blocked`, and are sent together.
    pub(crate) unit: i64,
    /// The row of its record, while it is open.
    pub(crate) record: Option<i64>,
    pub(crate) state: EntryState,
    pub(crate) priority: i64,
    /// Whether its unit has a row in `sync$waits`.
    pub(crate) blocked: bool,
    /// Whether it is laid over the confirmed state while it is under way.
    pub(crate) laid: bool,
    /// Whether it was ever sent to the present server. From then on it is not altered while its outcome is unknown.
    pub(crate) tried: bool,
    /// Whether the log, as far as it has been read, is known to have it.
    pub(crate) echoed: bool,
    /// Whether the server said that all of it lost.
    pub(crate) lost: bool,
    pub(crate) version: Option<Version>,
    /// Once it is `sent`: the cursor at which all that it did, or lost to, is in.
    pub(crate) barrier: Option<Version>,
    pub(crate) settled_at: Option<Timestamp>,
    pub(crate) note: Note,
    pub(crate) created_at: Timestamp,
    pub(crate) kind: Kind,
    /// Whether it is a put of a record that the application did not see.
    pub(crate) creates: bool,
    pub(crate) base_version: Version,
    pub(crate) clock: u64,
    pub(crate) hlc: Hlc,
    pub(crate) op_id: OpId,
    pub(crate) group: Option<GroupId>,
    pub(crate) policy: Option<ConflictPolicy>,
    pub(crate) project: Option<ProjectId>,
    /// For a call, no table and the path.
    pub(crate) key: RecordKey,
    pub(crate) unset: Vec<String>,
    /// For a call, a [`Stored`](crate::call::Stored).
    pub(crate) payload: Option<Payload>,
    /// The record that the application saw before the write.
    pub(crate) before: Option<Payload>,
    /// The cursor when it was written.
    pub(crate) seen_version: Option<Version>,
    /// Whether it stands for several writes, which are kept in `sync$steps`.
    pub(crate) folded: bool,
}

/// What only entries with some trouble have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Note {
    pub(crate) attempts: u32,
    /// How often a call has not reached the API.
    pub(crate) misses: u32,
    pub(crate) pause: Option<Pause>,
    pub(crate) reason: Option<String>,
    pub(crate) code: Option<ErrorCode>,
    pub(crate) lost_fields: Vec<String>,
    /// In a conflict, it only waits for others of its unit to be resolved.
    pub(crate) held: bool,
    pub(crate) theirs: Option<Change>,
    pub(crate) response: Option<Response>,
    /// A call is to go without `If-Match`.
    pub(crate) forced: bool,
    /// The last entry of its record that was sent while this one waited for a decision.
    pub(crate) overtaken_by: Option<i64>,
    /// It was confirmed once, and is being sent again after a restore.
    pub(crate) healing: bool,
}

/// A wait before the next attempt.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pause {
    pub(crate) since: Timestamp,
    pub(crate) until: Timestamp,
    /// The server asked for it, so an explicit sync does not cut it short.
    pub(crate) firm: bool,
}

impl Pause {
    /// A wall clock that was set back ends a pause rather than stretch it.
    pub(crate) fn holds_at(&self, now: Timestamp) -> bool {
        (self.since..self.until).contains(&now)
    }
}

/// A query for whole items; the argument is the text after `WHERE`.
macro_rules! select_items {
    ($filter:expr) => {
        concat!(
            "SELECT id, unit, record, state, priority, blocked, laid, tried, echoed, lost, version,
                    barrier, settled_at, note, created_at, kind, creates, base_version, clock, hlc,
                    op_id, group_id, policy, project, tbl, key, unset, payload, before,
                    seen_version, folded
             FROM sync$outbox WHERE ",
            $filter
        )
    };
}
pub(crate) use select_items;

impl Item {
    /// The next entry, pending, in a unit of its own, and not yet inserted.
    pub(crate) fn new(w: &mut Writer, kind: Kind, key: RecordKey) -> Db<Self> {
        let id = w.counters.last_entry + 1;
        Ok(Self {
            id,
            unit: id,
            record: None,
            state: EntryState::Pending,
            priority: 0,
            blocked: false,
            laid: true,
            tried: false,
            echoed: false,
            lost: false,
            version: None,
            barrier: None,
            settled_at: None,
            note: Note::default(),
            created_at: w.now,
            kind,
            creates: false,
            base_version: Version::ZERO,
            clock: 0,
            hlc: w.next_hlc()?,
            op_id: w.new_id(),
            group: None,
            policy: None,
            project: None,
            key,
            unset: Vec::new(),
            payload: None,
            before: None,
            seen_version: Some(w.progress().position.cursor),
            folded: false,
        })
    }

    pub(crate) fn by_id(conn: &Connection, id: i64) -> Db<Option<Self>> {
        Ok(select(conn, select_items!("id = ?"), [id], Self::read)?.pop())
    }

    /// The open entries of a record, oldest first.
    pub(crate) fn on_record(conn: &Connection, record: i64) -> Db<Vec<Self>> {
        select(
            conn,
            select_items!("record = ? ORDER BY id"),
            [record],
            Self::read,
        )
    }

    /// The entries of a unit that are still kept.
    pub(crate) fn of_unit(conn: &Connection, unit: i64) -> Db<Vec<Self>> {
        let mut statement = conn.prepare_cached(select_items!("id >= ? ORDER BY id"))?;
        let items = statement.query_and_then([unit], Self::read)?;
        items
            .take_while(|item| !item.as_ref().is_ok_and(|item| item.unit != unit))
            .collect()
    }

    pub(crate) fn read(row: &rusqlite::Row<'_>) -> Db<Self> {
        let text = |column| -> Db<Option<&str>> {
            Ok(row
                .get_ref(column)?
                .as_str_or_null()
                .map_err(rusqlite::Error::from)?)
        };
        let unknown = || Fault::new(ErrorKind::Storage, "the replica's outbox is damaged");
        let version = |column| Db::Ok(row.get::<_, Option<i64>>(column)?.map(Version::from_i64));
        let kind = text(15)?;
        Ok(Self {
            id: row.get(0)?,
            unit: row.get(1)?,
            record: row.get(2)?,
            state: *EntryState::ALL
                .get(usize::from(row.get::<_, u8>(3)?))
                .ok_or_else(unknown)?,
            priority: row.get(4)?,
            blocked: row.get(5)?,
            laid: row.get(6)?,
            tried: row.get(7)?,
            echoed: row.get(8)?,
            lost: row.get(9)?,
            version: version(10)?,
            barrier: version(11)?,
            settled_at: row.get::<_, Option<i64>>(12)?.map(Timestamp::from_millis),
            note: text(13)?
                .map(serde_json::from_str)
                .transpose()?
                .unwrap_or_default(),
            created_at: Timestamp::from_millis(row.get(14)?),
            kind: Kind::ALL
                .into_iter()
                .find(|k| Some(k.as_str()) == kind)
                .ok_or_else(unknown)?,
            creates: row.get(16)?,
            base_version: version(17)?.unwrap_or_default(),
            clock: row.get::<_, i64>(18)?.unsigned_abs(),
            hlc: text(19)?.ok_or_else(unknown)?.into(),
            op_id: text(20)?.ok_or_else(unknown)?.into(),
            group: text(21)?.map(Into::into),
            policy: text(22)?.map(str::parse).transpose()?,
            project: text(23)?.map(Into::into),
            key: RecordKey::new(row.get::<_, String>(24)?, row.get::<_, String>(25)?),
            unset: text(26)?
                .map(serde_json::from_str)
                .transpose()?
                .unwrap_or_default(),
            payload: payload_at(row, 27)?,
            before: payload_at(row, 28)?,
            seen_version: version(29)?,
            folded: row.get(30)?,
        })
    }

    /// Adds an item made by [`new`](Self::new) to the outbox.
    pub(crate) fn insert(&self, w: &mut Writer) -> Db<()> {
        w.counters.last_entry = w.counters.last_entry.max(self.id);
        w.counters.shift(None, self.state, 1);
        w.touched.work = true;
        self.rewrite(&w.conn)
    }

    /// Stores every column. The state must be the stored one.
    pub(crate) fn rewrite(&self, conn: &Connection) -> Db<()> {
        let sql = "INSERT OR REPLACE INTO sync$outbox VALUES
                   (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let unset = (!self.unset.is_empty()).then(|| serde_json::to_string(&self.unset));
        let values = params![
            self.id,
            self.unit,
            self.record,
            self.state.code(),
            self.priority,
            self.blocked,
            self.laid,
            self.tried,
            self.echoed,
            self.lost,
            self.version.map(Version::to_i64),
            self.barrier.map(Version::to_i64),
            self.settled_at.map(Timestamp::as_millis),
            self.note_text()?,
            self.created_at.as_millis(),
            self.kind.as_str(),
            self.creates,
            self.base_version.to_i64(),
            sql_clock(self.clock),
            self.hlc.as_str(),
            self.op_id.as_str(),
            self.group.as_ref().map(GroupId::as_str),
            self.policy.map(ConflictPolicy::as_str),
            self.project.as_ref().map(ProjectId::as_str),
            self.key.table,
            self.key.key,
            unset.transpose()?,
            self.payload.as_ref().map(Payload::as_str),
            self.before.as_ref().map(Payload::as_str),
            self.seen_version.map(Version::to_i64),
            self.folded,
        ];
        execute(conn, sql, values).map(drop)
    }

    /// Moves to `state`, and stores it with all else that changes on an entry's way.
    /// The record becomes stale if that changes what is laid over it.
    pub(crate) fn move_to(&mut self, w: &mut Writer, state: EntryState) -> Db<()> {
        let before = std::mem::replace(&mut self.state, state);
        w.counters.shift(Some(before), state, 1);
        if before.is_underway() != state.is_underway() || !state.is_open() {
            w.stale.extend(self.record);
            if self.kind == Kind::Delete && !state.is_underway() {
                crate::records::overlay::lift(w, self.id)?;
            }
        }
        if self.folded && (state == EntryState::Conflict || !state.is_open()) {
            super::coalesce::forget_steps(w, self)?;
        }
        self.settled_at = (!state.is_open()).then_some(w.now);

        macro_rules! update {
            ($more:literal) => {
                concat!(
                    "UPDATE sync$outbox
                     SET (state, laid, tried, echoed, lost, version, barrier, settled_at, note)
                       = (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    $more,
                    " WHERE id = ?"
                )
            };
        }
        // Naming `record` makes SQLite rewrite its index, so only closing does.
        let sql = if state.is_open() {
            update!("")
        } else {
            update!(", record = NULL")
        };
        let values = params![
            state.code(),
            self.laid,
            self.tried,
            self.echoed,
            self.lost,
            self.version.map(Version::to_i64),
            self.barrier.map(Version::to_i64),
            self.settled_at.map(Timestamp::as_millis),
            self.note_text()?,
            self.id,
        ];
        execute(&w.conn, sql, values)?;
        self.record = self.record.filter(|_| state.is_open());
        Ok(())
    }

    pub(crate) fn patch(&self) -> Patch {
        Patch::new(self.payload.clone(), self.unset.clone())
    }

    /// The record after this write. An edit does not bring back one that is deleted.
    pub(crate) fn lay_over(&self, record: Option<&Payload>) -> Db<Option<Payload>> {
        let revives = self.creates || self.policy == Some(ConflictPolicy::ClientWins);
        Ok(match (self.kind, record) {
            (Kind::Put, None) if !revives && !self.base_version.is_zero() => None,
            (Kind::Put, _) => self.payload.clone(),
            (Kind::Patch, Some(record)) => Some(self.patch().apply_to(record)?),
            _ => None,
        })
    }

    /// Whether this write, by itself, leaves exactly `record`.
    pub(crate) fn leaves(&self, record: Option<&Payload>) -> bool {
        match (self.kind, &self.payload, record) {
            (Kind::Put, Some(payload), Some(record)) => payload.same_value(record),
            (Kind::Delete, _, None) => true,
            _ => false,
        }
    }

    /// Whether `record` is what the application saw, in all that this write replaces.
    pub(crate) fn was_written_over(&self, record: Option<&Payload>) -> Db<bool> {
        let (Some(seen), Some(record)) = (&self.before, record) else {
            return Ok(self.before.is_none() && record.is_none());
        };
        if self.kind != Kind::Patch {
            return Ok(seen.same_value(record));
        }
        let (seen, record) = (Fields::of(seen)?, Fields::of(record)?);
        let names = self.patch().names()?;
        Ok(names.iter().all(|name| seen.agree_on(&record, name)))
    }

    /// This write as the provider is to get it.
    pub(crate) fn operation(&self, device: &DeviceId) -> Operation {
        let stamp = Stamp::new(device, &self.op_id, &self.hlc, self.clock);
        let RecordKey { table, key } = &self.key;
        let mut op = match (self.kind, &self.payload) {
            (Kind::Put, Some(payload)) => Operation::put(table, key, payload.clone(), stamp),
            (Kind::Patch, _) => Operation::patch(table, key, self.patch(), stamp),
            _ => Operation::delete(table, key, stamp),
        };
        op.base_version = Some(self.base_version).filter(|version| !version.is_zero());
        // Only a write with no base, and a cascade, need it.
        let is_needed = op.base_version.is_none() || self.kind == Kind::Delete;
        op.seen_version = self.seen_version.filter(|_| is_needed);
        op.on_conflict = self.policy;
        op.group.clone_from(&self.group);
        op.project.clone_from(&self.project);
        op
    }

    fn note_text(&self) -> Db<Option<String>> {
        let is_blank = self.note == Note::default();
        Ok((!is_blank)
            .then(|| serde_json::to_string(&self.note))
            .transpose()?)
    }
}
