//! Puts the outbox right after a crash, a restore or a compaction, and keeps its history short.

use synclane_core::{Payload, RecordKey, Version};

use super::{EntryState, Item, Kind, decide, select_items, settle, waits};
use crate::records::{Row, indexes, overlay};
use crate::store::{Db, Writer, column, execute, select};

/// Above every priority that an application can give. What is sent again after a
/// restore goes first and in order, because its waits are long gone.
pub(crate) const HEALING: i64 = i32::MAX as i64 + 1;

/// How many entries are handled at a time where there may be millions.
const STEP: i64 = 2000;

/// Makes what is in flight pending again. Only who would get the answers may call this.
pub(crate) fn recall(w: &mut Writer) -> Db<()> {
    let sql = "UPDATE sync$outbox SET state = 0 WHERE state BETWEEN 1 AND 4 AND state = 1";
    let recalled = execute(&w.conn, sql, [])?;
    w.counters.shift(
        Some(EntryState::InFlight),
        EntryState::Pending,
        recalled as u64,
    );
    Ok(())
}

/// The highest cursor that an answered entry waits for.
pub(crate) fn awaited_cursor(conn: &rusqlite::Connection) -> Db<Option<Version>> {
    let sql = "SELECT barrier FROM sync$outbox WHERE state BETWEEN 1 AND 4 AND state = 2 ORDER BY barrier DESC LIMIT 1";
    Ok(column(conn, sql, [])?.pop().map(Version::from_i64))
}

/// Sends the answered entries again. For when the log has ended short of a version
/// that the server gave out: it has lost them.
pub(crate) fn resend_answered(w: &mut Writer) -> Db<()> {
    let sql = select_items!("state BETWEEN 1 AND 4 AND state = 2");
    for mut item in select(&w.conn, sql, [], Item::read)? {
        (item.lost, item.version) = (false, item.version.filter(|_| item.echoed));
        item.move_to(w, EntryState::Pending)?;
        w.touched.work = true;
    }
    Ok(())
}

/// The confirmed writes belong to a server that the replica has left, and must never be
/// repeated on another. That includes those which were on their way to it again.
pub(crate) fn leave_server(w: &mut Writer) -> Db<()> {
    let sql = select_items!(
        "record IS NOT NULL AND state < 3 AND unit NOT IN (
             SELECT unit FROM sync$outbox
             WHERE record IS NOT NULL AND NOT echoed AND note ->> 'healing' IS NOT 1)"
    );
    for mut item in select(&w.conn, sql, [], Item::read)? {
        waits::release(w, &item)?;
        waits::forget_unit(w, item.unit)?;
        settle::close(w, &mut item)?;
    }
    execute(
        &w.conn,
        "UPDATE sync$outbox SET tried = 0 WHERE state = 5",
        [],
    )
    .map(drop)
}

/// After the rescan of a restored server: nothing that the old history said counts,
/// and the confirmed writes that the history still has are sent again.
pub(crate) fn heal(w: &mut Writer) -> Db<()> {
    recall(w)?;
    resend_answered(w)?;
    let sql = "SELECT DISTINCT unit FROM sync$outbox
               WHERE state BETWEEN 1 AND 4 AND state = 4 AND kind != 'call'";
    for unit in column(&w.conn, sql, [])? {
        decide::ask_again(w, unit, true)?;
    }
    let mut after = i64::MIN;
    loop {
        let sql = select_items!(
            "id > ? AND tried AND kind != 'call' AND state IN (0, 5) ORDER BY id LIMIT ?"
        );
        let items = select(&w.conn, sql, [after, STEP], Item::read)?;
        let Some(last) = items.last() else { break };
        after = last.id;
        for item in items {
            // The server may have forgotten the id of an older write, and would apply it twice.
            let is_recent = item.settled_at > Some(w.now.minus(w.config.history));
            if item.state == EntryState::Pending || (w.config.heals && is_recent) {
                reopen(w, item, false)?;
            }
        }
        overlay::refresh(w)?;
    }
    // A transaction is sent whole, so the answer may concern any of its members.
    let sql = "SELECT id FROM sync$outbox
               WHERE state = 5 AND unit IN (SELECT unit FROM sync$outbox WHERE state = 0 AND tried)";
    for id in column(&w.conn, sql, [])? {
        Item::by_id(&w.conn, id)?.map_or(Ok(()), |item| reopen(w, item, true))?;
    }
    overlay::refresh(w)?;
    rebase(w, None, Rebase::BothWays)?;
    // A version of the lost history says nothing about the new one.
    let sql = "UPDATE sync$outbox SET seen_version = min(seen_version, ?) WHERE record IS NOT NULL";
    execute(&w.conn, sql, [w.progress().position.cursor.to_i64()])?;
    let sql =
        "SELECT DISTINCT id, unit FROM sync$outbox WHERE id IN (SELECT entry FROM sync$doomed)";
    for (delete, unit) in select(&w.conn, sql, [], |row| Ok((row.get(0)?, row.get(1)?)))? {
        if waits::add(w, unit, &waits::of_cascade(&w.conn, delete)?)? {
            waits::mark(w, unit)?;
        }
    }
    // A member that a resolution wrote anew was never sent, and must stay with the rest.
    let sql = "UPDATE sync$outbox SET priority = ?1
               WHERE priority != ?1 AND unit IN (SELECT unit FROM sync$outbox WHERE priority = ?1)";
    execute(&w.conn, sql, [HEALING]).map(drop)
}

#[derive(Clone, Copy, PartialEq)]
enum Rebase {
    BothWays,
    Forward,
}

/// Bases the entries of `record`, or of all records, on the confirmed version where that
/// is what they were written over. They then do not conflict with writes that they saw.
pub(crate) fn advance_bases(w: &mut Writer, record: Option<i64>) -> Db<()> {
    rebase(w, record, Rebase::Forward)
}

/// After a restore, a base names a version of the lost history, which the new one may give to
/// a write that its author never saw. So an entry is based on the present record if that is
/// what it was written over, and otherwise on the first version, which leaves it contested.
fn rebase(w: &mut Writer, record: Option<i64>, how: Rebase) -> Db<()> {
    let sql = "SELECT DISTINCT record FROM sync$outbox
               WHERE record IS NOT NULL AND base_version > 0";
    let records = match record {
        Some(record) => vec![record],
        None => column(&w.conn, sql, [])?,
    };
    for id in records {
        let Some(row) = Row::by_id(&w.conn, id)? else {
            continue;
        };
        let first = Version::new(1);
        let (present, mut record) = (row.confirmed.live_version(), row.confirmed.payload);
        for mut item in Item::on_record(&w.conn, id)? {
            let saw_it = item.was_written_over(record.as_ref())?;
            let is_forward = saw_it && present > item.base_version;
            if !item.base_version.is_zero() && (how == Rebase::BothWays || is_forward) {
                item.base_version = if saw_it { present.max(first) } else { first };
                item.rewrite(&w.conn)?;
            }
            // One that is contested must not hide the other write from those after it.
            if saw_it && item.state.is_underway() && item.laid {
                record = item.lay_over(record.as_ref())?;
            }
        }
    }
    Ok(())
}

fn reopen(w: &mut Writer, mut item: Item, must: bool) -> Db<()> {
    let mut row = Row::of(&w.conn, item.key.clone())?;
    let was_confirmed = item.state == EntryState::Confirmed;
    if was_confirmed && item.group.is_none() && row.confirmed.op_id == item.op_id {
        return Ok(());
    }
    // Show it again only if the server cannot have it, lest an old value cover a newer one.
    let is_missing = match row.confirmed.version.is_zero() {
        true => item
            .version
            .is_none_or(|version| version > w.progress().horizon),
        false => (item.clock, &item.hlc, &item.op_id) > row.confirmed.rank(),
    };
    // History that the server has compacted is settled, and a copy of it lacks the ids.
    if was_confirmed && !must && !is_missing && item.version <= Some(w.progress().horizon) {
        return Ok(());
    }
    if !row.overlaid {
        row.overlaid = true;
        row.project = row.project.take().or_else(|| item.project.clone());
        row.save(&w.conn)?;
    }
    if was_confirmed {
        w.counters.shift(None, EntryState::Pending, 1);
        item.note.healing = true;
    }
    if w.schema.has_references(&item.key.table) {
        let parents = |json: Option<&Payload>| {
            json.map_or_else(Vec::new, |json| w.schema.parents(&item.key.table, json))
        };
        let joined = parents(item.lay_over(item.before.as_ref())?.as_ref());
        let mut left = parents(item.before.as_ref());
        left.retain(|parent| !joined.contains(parent));
        waits::note_departures(w, item.id, &left)?;
    }
    item.laid = is_missing || (item.laid && !was_confirmed);
    (item.state, item.record, item.priority) = (EntryState::Pending, Some(row.id), HEALING);
    (item.echoed, item.lost, item.version, item.settled_at) = (false, false, None, None);
    w.stale.insert(row.id);
    w.touched.work = true;
    item.rewrite(&w.conn)
}

/// Ends the unsent writes under parents that are gone with no tombstone. The server
/// cannot tell those from parents yet to come, and would keep the orphans.
pub(crate) fn drop_orphans(w: &mut Writer, mut parents: Vec<RecordKey>) -> Db<()> {
    while let Some(parent) = parents.pop() {
        overlay::refresh(w)?;
        if Row::of(&w.conn, parent.clone())?.visible.is_some() {
            continue;
        }
        for child in indexes::children(&w.conn, &w.schema, &parent)? {
            for mut item in Item::on_record(&w.conn, child)? {
                let refers = |json| w.schema.parents(&item.key.table, json).contains(&parent);
                let is_unsent = item.state == EntryState::Pending && !item.tried;
                if is_unsent
                    && item.kind != Kind::Delete
                    && item.payload.as_ref().is_some_and(refers)
                {
                    settle::lose(
                        w,
                        &mut item,
                        &format!("{parent}, which it refers to, was deleted"),
                    )?;
                    parents.push(item.key);
                }
            }
        }
    }
    Ok(())
}

/// Removes some of the history that has expired, and says whether there may be more.
pub(crate) fn prune(w: &mut Writer) -> Db<bool> {
    let cutoff = w.now.minus(w.config.history).as_millis();
    // Ids follow time, so the search ends at the first entry that is too young.
    let sql = "DELETE FROM sync$outbox WHERE id IN (
                   SELECT id FROM sync$outbox
                   WHERE id < coalesce(
                       (SELECT id FROM sync$outbox WHERE id > 0 AND created_at > ?1 AND created_at <= ?2 ORDER BY id LIMIT 1),
                       1 << 62)
                     AND settled_at <= ?1
                   LIMIT ?3)";
    let removed = execute(&w.conn, sql, [cutoff, w.now.as_millis(), STEP])?;
    Ok(removed as i64 == STEP)
}
