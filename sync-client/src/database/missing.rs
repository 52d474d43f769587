//! Keeps the records that the server has lost, until they come back or the application decides.

use std::collections::BTreeMap;

use synclane_core::{
    Change, ConflictPolicy, Delta, Error, ErrorKind, Fields, Limits, Patch, Payload, RecordKey,
    Result, Schema,
};

use super::writer::Writer;
use super::{entries, outcomes, overlay};
use crate::model::entry::EntryState;
use crate::rules::bases::Rebase;
use crate::rules::entry::{OutboxEntry, RECOVERY_PRIORITY, WaitReason};
use crate::rules::write::{Edit, next_clock};
use crate::storage::missing::{self, Kept};
use crate::storage::{outbox, records, waits};

fn find(w: &Writer, key: &RecordKey) -> Result<Option<Kept>> {
    match w.counters.missing {
        0 => Ok(None),
        _ => missing::find(&w.db, key),
    }
}

fn remove(w: &mut Writer, kept: &Kept) -> Result<()> {
    w.counters.missing = w.counters.missing.saturating_sub(1);
    missing::remove(&w.db, kept)
}

fn take(w: &mut Writer, key: &RecordKey) -> Result<Kept> {
    let unknown = || {
        Error::new(
            ErrorKind::NotFound,
            format!("{key} is not among the missing records"),
        )
    };
    let kept = find(w, key)?.ok_or_else(unknown)?;
    remove(w, &kept).map(|()| kept)
}

/// Keeps the confirmed records that a rescan is about to remove or turn back. If the
/// server's state `is_unrelated` to the replica's, that is every record that differs.
pub(super) fn keep(w: &mut Writer, is_unrelated: bool) -> Result<()> {
    let tables = w
        .schema
        .tables()
        .map(|(name, _)| (name, depth(&w.schema, name, &mut Vec::new())));
    w.counters.missing = missing::keep(
        &w.db,
        &w.progress().filter,
        is_unrelated,
        &BTreeMap::from_iter(tables),
        w.now,
    )?;
    Ok(())
}

/// The length of the longest chain of references from `table` that has no table twice.
fn depth<'a>(schema: &'a Schema, table: &'a str, path: &mut Vec<&'a str>) -> usize {
    if path.contains(&table) {
        return 0;
    }
    path.push(table);
    let parents = schema
        .table(table)
        .into_iter()
        .flat_map(|table| table.references.values());
    let deepest = parents.map(|parent| depth(schema, parent, path)).max();
    path.pop();
    1 + deepest.unwrap_or(0)
}

/// After a scan: drops the kept records that the server has again, and has the edits of
/// those that it lacks wait for them.
pub(super) fn notice_scan(w: &mut Writer) -> Result<()> {
    for key in missing::with_rows(&w.db)? {
        let record = records::by_key(&w.db, &key)?;
        let open = outbox::of_record(&w.db, record.id)?;
        let is_deleted_here = open
            .last()
            .is_some_and(|last| last.write.is_delete() && last.state.name().is_underway());
        if record.confirmed.payload.is_some() {
            has_returned(w, &key, record.confirmed.payload.as_ref())?;
        } else if let Some(kept) = find(w, &key)?.filter(|_| !is_deleted_here) {
            for edit in open.iter().take_while(|entry| !entry.write.creates) {
                waits::block(&w.db, edit.unit, &[(kept.entry, WaitReason::Needs)])?;
            }
        }
    }
    Ok(())
}

/// Takes note of changes that are now in the confirmed state.
pub(super) fn notice_changes(w: &mut Writer, changes: &[Change]) -> Result<()> {
    let changes = if w.counters.missing == 0 {
        &[]
    } else {
        changes
    };
    changes
        .iter()
        .try_for_each(|change| has_returned(w, &change.record_key(), change.live_payload()))
}

/// The server has `payload` under `key`, so edits of it can be judged. The kept copy goes
/// only once the server has all of its values.
fn has_returned(w: &mut Writer, key: &RecordKey, payload: Option<&Payload>) -> Result<()> {
    let Some(kept) = find(w, key)? else {
        return Ok(());
    };
    entries::end_waits(w, kept.entry, WaitReason::Named)?;
    overlay::rebase(w, [records::by_key(&w.db, key)?.id], Rebase::Forward)?;
    let (ours, theirs) = (Fields::of(&kept.payload)?, Fields::of_optional(payload)?);
    match payload.is_some() && ours.names().all(|name| ours.agree_on(&theirs, name)) {
        true => remove(w, &kept),
        false => Ok(()),
    }
}

/// The application has replaced or deleted the record, so its older edits need not wait.
pub(super) fn stop_waiting(w: &mut Writer, key: &RecordKey) -> Result<()> {
    find(w, key)?.map_or(Ok(()), |kept| {
        entries::end_waits(w, kept.entry, WaitReason::Named)
    })
}

/// The user may no longer read the record. Its edits go to the server, which refuses them.
pub(super) fn evict(w: &mut Writer, key: &RecordKey) -> Result<()> {
    stop_waiting(w, key)?;
    find(w, key)?.map_or(Ok(()), |kept| remove(w, &kept))
}

/// Queues the record as a new write, which replaces what the server has.
pub(crate) fn put_back(w: &mut Writer, key: &RecordKey) -> Result<()> {
    enqueue(w, key, false)
}

/// Queues the record under the stamp that it had, if the server has nothing under its key.
/// Other devices then recognize the server by it.
pub(super) fn refill(w: &mut Writer, key: &RecordKey) -> Result<()> {
    enqueue(w, key, true)
}

fn enqueue(w: &mut Writer, key: &RecordKey, keeps_stamp: bool) -> Result<()> {
    let (kept, mut record) = (take(w, key)?, records::by_key(&w.db, key)?);
    let payload = without_healing_increments(w, record.id, kept.payload)?;
    let new = entries::new(w, key.clone(), Edit::Put(payload))?;
    let mut entry = OutboxEntry {
        id: kept.entry,
        unit: kept.entry,
        priority: RECOVERY_PRIORITY,
        ..new
    };
    let (write, confirmed) = (&mut entry.write, &record.confirmed);
    (write.creates, write.before) = (confirmed.payload.is_none(), confirmed.payload.clone());
    (write.base_version, write.policy, write.project) = (
        confirmed.live_version(),
        Some(ConflictPolicy::Lww),
        kept.project,
    );
    write.revision.clock = kept
        .revision
        .clock
        .max(next_clock(confirmed.revision.clock));
    if keeps_stamp
        && confirmed.version.is_zero()
        && kept.revision.hlc.as_str().len() <= Limits::ID_BYTES
    {
        write.revision = kept.revision;
    }
    record.is_overlaid = true;
    record.project = record.project.or_else(|| write.project.clone());
    record.creator = write.creates.then_some(entry.id).or(record.creator);
    records::save(&w.db, &mut record)?;
    entry.record = Some(record.id);
    w.stale.insert(record.id);
    entries::insert(w, &entry)
}

/// A kept record includes this device's confirmed increments. Those that are being sent again
/// would count twice.
fn without_healing_increments(w: &Writer, record: i64, mut kept: Payload) -> Result<Payload> {
    for entry in outbox::of_record(&w.db, record)? {
        let is_to_come = entry.details.healing && entry.state.is(EntryState::Pending);
        let patch = entry.write.patch().filter(|_| is_to_come);
        for (field, delta) in patch.iter().flat_map(|patch| &patch.deltas) {
            let Some(amount) = delta.add.as_ref().map(Payload::as_str) else {
                continue;
            };
            let opposite = amount
                .strip_prefix('-')
                .map_or_else(|| format!("-{amount}"), Into::into);
            let undo = Patch::default().with_delta(field, Delta::counter(opposite.parse()?));
            kept = undo.apply_to(&kept)?;
        }
    }
    Ok(kept)
}

pub(crate) fn forget(w: &mut Writer, key: &RecordKey) -> Result<()> {
    let kept = take(w, key)?;
    outcomes::fail_dependents(
        w,
        kept.entry,
        &format!("the server has lost {key}, and it was not put back"),
    )
}

/// Does one of the above for every missing record, parents first. Returns their number.
pub(crate) fn for_all(
    w: &mut Writer,
    decide: fn(&mut Writer, &RecordKey) -> Result<()>,
) -> Result<u64> {
    let count = w.counters.missing;
    while let keys @ [_, ..] = &missing::next_keys(&w.db)?[..] {
        keys.iter().try_for_each(|key| decide(w, key))?;
    }
    Ok(count)
}
