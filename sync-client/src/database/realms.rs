//! Follows what pages say about realms: roles that are gained and lost, and backfills.
//!
//! The log brings a realm's changes only from the moment when the user gains it. Its older
//! records come by a *backfill*, in the same pages once those have reached the head.

use std::collections::BTreeSet;

use synclane_core::{AccessChange, Backfill, Page, RealmId, RealmPage, RecordKey, Result, Version};

use super::eviction;
use super::writer::Writer;
use crate::model::event::Event;
use crate::model::progress::RealmSetup;
use crate::storage::eviction::{copies_of, dropped_realms, has_older};
use crate::storage::{backfills, file, realms, staging, subscriptions};

/// Notes under which rules `page` was read. Says whether those are other rules than before.
pub(super) fn notice_rules(w: &mut Writer, page: &Page) -> Result<bool> {
    if page.role.is_some() {
        w.set(|progress| &mut progress.role, page.role);
    }
    let known = w.progress().realms.as_ref().map(|setup| &setup.generation);
    if known == page.realms.as_ref().map(|realms| &realms.generation) {
        return Ok(false);
    }
    w.progress_mut().realms = page.realms.as_ref().map(|realms| RealmSetup {
        generation: realms.generation.clone(),
        root_tables: realms.root_tables.clone(),
    });
    file::erase_deleted(&w.db).map(|()| true)
}

/// Call this before the page's records are stored. It drops the progress of those backfills that
/// have been cancelled or started over since they were `asked` for.
pub(super) fn prepare_backfills(
    w: &Writer,
    asked: &[Backfill],
    page: &mut RealmPage,
) -> Result<()> {
    let mut current = Vec::new();
    for (from, to) in asked.iter().zip(page.backfilled.drain(..)) {
        if from.realm == to.realm && backfills::position(&w.db, &to.realm)? == Some(from.after) {
            if from.after.is_zero() {
                backfills::note_unchecked(&w.db, &to.realm)?;
            }
            current.push(to);
        }
    }
    page.backfilled = current;
    backfills::check_off(&w.db, &page.records)
}

/// Acts on a page whose changes and records have been stored, or staged.
pub(super) fn follow(w: &mut Writer, page: &Page) -> Result<()> {
    let Some(realms) = &page.realms else {
        return Ok(());
    };
    if !w.progress().is_staging() {
        advance_backfills(w, &realms.backfilled)?;
        let mut left = Vec::new();
        for eviction in &realms.evicted {
            if has_older(&w.db, &eviction.record_key(), eviction.version)? {
                left.push((eviction.record_key(), eviction.realm.clone()));
            }
        }
        eviction::follow(w, left)?;
    }
    let changes = page.changes.iter().chain(&realms.records);
    let arrived = changes.filter_map(|change| change.realm.as_ref());
    let on_demand = arrived.filter(|realm| **realm != realm.main_part());
    let on_demand = BTreeSet::from_iter(on_demand.map(RealmId::main_part));
    if on_demand.is_empty() && realms.access.is_empty() {
        return Ok(());
    }
    // The application may have unsubscribed while the page was on its way.
    let subscribed = BTreeSet::from_iter(subscriptions::realms(&w.db)?);
    for realm in on_demand.difference(&subscribed) {
        eviction::drop_on_demand_part(w, realm)?;
    }
    change_access(w, page, &realms.access, &subscribed)
}

fn advance_backfills(w: &mut Writer, reached: &[Backfill]) -> Result<()> {
    let mut gone = Vec::new();
    for Backfill {
        realm, after, done, ..
    } in reached
    {
        if *done {
            // These were deleted or moved away while the user could not read the realm.
            gone.extend(backfills::unchecked(&w.db, realm)?);
            backfills::remove(&w.db, realm)?;
        } else {
            backfills::set(&w.db, realm, *after)?;
        }
        w.changes.has_orders = true;
    }
    eviction::evict(w, &gone)
}

fn change_access(
    w: &mut Writer,
    page: &Page,
    changes: &[AccessChange],
    subscribed: &BTreeSet<RealmId>,
) -> Result<()> {
    let is_staging = w.progress().is_staging();
    // All pages of a scan are read with the grants that were there when it began.
    let scan = w.progress().scan.as_ref();
    let scan_began = scan.and_then(|scan| scan.began_at.or(page.head));
    let mut lost = Vec::new();
    for change in changes {
        let realm = &change.realm;
        if change.role.is_none() && !is_staging {
            lost.push(realm.clone());
            continue;
        }
        let known_at =
            realms::known_at(&w.db, is_staging, realm)?.max(scan_began.unwrap_or_default());
        // Earlier pages may have been read while the user had no role, and so lack its changes.
        if change.role.is_some() && !change.new && change.since > known_at {
            backfills::set(&w.db, realm, Version::ZERO)?;
            if subscribed.contains(realm) {
                backfills::set(&w.db, &realm.on_demand_part(), Version::ZERO)?;
            }
        }
        realms::save(&w.db, is_staging, change, page.next_cursor)?;
    }
    w.changes.has_orders |= !changes.is_empty();
    eviction::evict_realms(w, &lost)
}

/// Tells the application of the roles that it has not heard of. Without `is_news`, as after a
/// first sync, they only count as told.
pub(super) fn announce(w: &mut Writer, is_news: bool) -> Result<()> {
    let Some(RealmSetup { root_tables, .. }) = w.progress().realms.clone() else {
        return Ok(());
    };
    let roles = realms::announce(&w.db)?;
    let is_wanted = is_news && w.listener.wants_events();
    for (realm, role) in roles.into_iter().filter(|_| is_wanted) {
        if let Some(RecordKey { table, key }) = realms::root(&w.db, &realm, &root_tables)? {
            w.emit(Event::AccessChanged {
                table,
                key,
                role: Some(role),
            });
        }
    }
    Ok(())
}

/// Forgets what an earlier rescan has gathered. The new one brings all that the backfills
/// under way would, since it asks for every subscription.
pub(super) fn begin_rescan(w: &Writer) -> Result<()> {
    backfills::clear(&w.db)?;
    realms::clear_staged(&w.db)
}

/// Evicts what a rescan shows that the user may no longer read, and takes over its roles. Call
/// it before the staged records are swapped in.
///
/// A server with a new history may have lost records, and this device may hold the last copy.
/// So then only those go for which the server can show the loss of access.
pub(super) fn end_rescan(w: &mut Writer, has_new_history: bool) -> Result<()> {
    if w.progress().realms.is_none() {
        return realms::swap_in(&w.db);
    }
    eviction::follow(w, staging::take_evictions(&w.db)?)?;
    eviction::evict_realms(w, &realms::revoked(&w.db)?)?;
    realms::swap_in(&w.db)?;
    if has_new_history {
        return Ok(());
    }
    let mut lost = Vec::new();
    for part in dropped_realms(&w.db)? {
        if realms::role(&w.db, &part.main_part())?.is_none() {
            lost.push(part);
        }
    }
    let mut gone = staging::vanished(&w.db, None)?;
    gone.extend(copies_of(&w.db, &lost)?);
    eviction::evict(w, &gone)
}
