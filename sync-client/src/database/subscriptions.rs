//! Starts and ends subscriptions to the on-demand records of realms.

use std::time::Duration;

use synclane_core::{Error, ErrorKind, Limits, RealmRule, RecordKey, Result, Timestamp, Version};

use super::eviction;
use super::writer::Writer;
use crate::storage::{backfills, subscriptions};

/// Subscribes to the realm that `root` starts, for at least `duration` or else for good.
pub(crate) fn subscribe(
    w: &mut Writer,
    root: &RecordKey,
    duration: Option<Duration>,
) -> Result<()> {
    check(w, root)?;
    let is_new = subscriptions::is_loaded(&w.db, root)?.is_none();
    if is_new && subscriptions::count(&w.db)? >= Limits::SUBSCRIPTIONS as u64 {
        let message = format!(
            "a replica can have at most {} subscriptions",
            Limits::SUBSCRIPTIONS
        );
        return Err(Error::new(ErrorKind::Oversized, message));
    }
    let until = duration.map_or(Timestamp::default(), |duration| w.now.plus(duration));
    subscriptions::extend(&w.db, root, duration.is_none(), until)?;
    w.changes.has_orders = true;
    if is_new { find_realms(w) } else { Ok(()) }
}

/// Ends a subscription after `linger`. With none, its records leave at once.
pub(crate) fn unsubscribe(w: &mut Writer, root: &RecordKey, linger: Duration) -> Result<()> {
    check(w, root)?;
    subscriptions::release(&w.db, root, w.now.plus(linger))?;
    w.changes.has_orders = true;
    end_due(w, Some(root))
}

/// Call this when the replica has reached the head and has no scan under way.
pub(super) fn keep_up(w: &mut Writer) -> Result<()> {
    if subscriptions::count(&w.db)? == 0 {
        return Ok(());
    }
    end_due(w, None)?;
    find_realms(w)?;
    for (root, realm) in subscriptions::loading(&w.db)? {
        let is_loaded = match realm {
            Some(realm) => backfills::position(&w.db, &realm.on_demand_part())?.is_none(),
            // Any backfill may yet bring its first record.
            None => backfills::count(&w.db)? == 0,
        };
        if is_loaded {
            subscriptions::set_loaded(&w.db, &root)?;
            w.changes.has_orders = true;
        }
    }
    Ok(())
}

fn check(w: &Writer, root: &RecordKey) -> Result<()> {
    Limits::check_table_name(&root.table)?;
    w.progress().limits.check_key(&root.key)?;
    w.schema.check_table(&root.table)?;
    match w.schema.table(&root.table) {
        Some(table) if table.realm != Some(RealmRule::Own) => Err(Error::new(
            ErrorKind::Invalid,
            format!(
                "the records of {} start no realm; subscribe to one whose table has realm = \"own\"",
                root.table
            ),
        )),
        _ => Ok(()),
    }
}

fn end_due(w: &mut Writer, only: Option<&RecordKey>) -> Result<()> {
    for realm in subscriptions::take_ended(&w.db, only, w.now)? {
        w.changes.has_orders = true;
        realm.map_or(Ok(()), |realm| eviction::drop_on_demand_part(w, &realm))?;
    }
    Ok(())
}

/// A subscription names a record, and the server needs the id of the realm that it starts.
fn find_realms(w: &mut Writer) -> Result<()> {
    let setup = w.progress().realms.as_ref();
    let root_tables = setup
        .map(|setup| setup.root_tables.clone())
        .unwrap_or_default();
    for (root, (old, new)) in subscriptions::outdated(&w.db, &root_tables)? {
        old.map_or(Ok(()), |realm| eviction::drop_on_demand_part(w, &realm))?;
        subscriptions::set_realm(&w.db, &root, new.as_ref())?;
        if let Some(realm) = new {
            backfills::set(&w.db, &realm.on_demand_part(), Version::ZERO)?;
        }
        w.changes.has_orders = true;
    }
    Ok(())
}
