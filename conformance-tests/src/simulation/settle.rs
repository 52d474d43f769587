//! The end of a run: the troubles stop, and every device must catch up and drain its outbox.

use std::collections::BTreeSet;
use std::time::Duration;

use synclane_core::RecordKey;
use tokio::time::{Instant, sleep, sleep_until};

use super::device::Device;
use super::oracle::{Sight, key_of};
use super::violation::{Checked, require};
use super::world::World;

/// An engine checks this often whether its subscription has silently died.
const LONGEST_SILENCE: Duration = Duration::from_secs(70);

/// How much virtual time the devices get to settle.
const TIME_LIMIT: Duration = Duration::from_secs(600);

/// A background engine gets no nudge here: it must come back by itself. A link that breaks
/// on large pages and batches stays as it is.
pub(super) async fn settle(world: &World, devices: &mut [Device]) -> Checked {
    world.say(None, "calm", "");
    world.end_stand_in();
    let (last_arrival, firewalled) = {
        let mut troubles = world.troubles.lock();
        troubles.is_calm = true;
        troubles.offline.clear();
        troubles.refused.clear();
        (troubles.last_arrival, troubles.firewalled.clone())
    };
    sleep_until(last_arrival.unwrap_or(world.began) + Duration::from_millis(1)).await;
    // Brief subscriptions end meanwhile.
    if world.oracle.lock().history.was_cut() || world.plan.has_subscriptions() {
        let_all_pull(devices).await;
    }
    if let Some(key) = firewalled {
        wait_until(world, devices, |sight| is_only_firewalled(sight, &key)).await?;
        world.say(None, "firewall removed", "");
        world.troubles.lock().firewalled = None;
    }
    wait_until(world, devices, |sight| {
        let status = &sight.status;
        status.is_synced() && !status.needs_decision() && sight.missing.is_empty()
    })
    .await
}

/// Until it has pulled, a device can be at the head of a history that is gone.
async fn let_all_pull(devices: &mut [Device]) {
    for _ in 0..2 {
        let idle = devices.iter_mut().filter(|device| !device.is_connected);
        idle.for_each(Device::start_sync);
        sleep(LONGEST_SILENCE / 2).await;
    }
}

/// Syncs and decides until every device is at the head and `is_done`.
async fn wait_until(
    world: &World,
    devices: &mut [Device],
    is_done: impl Fn(&Sight) -> bool,
) -> Checked {
    let began = Instant::now();
    // Users give up after this many rounds. A forbidden write mostly stays forbidden.
    let patience = if world.plan.realms.is_some() { 1 } else { 5 };
    for round in 1.. {
        let (mut unsettled, mut has_accepted) = (None, false);
        for device in devices.iter_mut() {
            let sight = device.sight().await?;
            let status = &sight.status;
            has_accepted |= sight.has_unknown_server() && device.accept_new_server().await?;
            for _ in 0..sight.missing.len() {
                device.decide_on_missing(round > patience).await?;
            }
            for _ in 0..status.failed + status.conflicts {
                device.decide(round > patience).await?;
            }
            if !is_done(&sight) || sight.has_unknown_server() || status.cursor != world.head() {
                unsettled = Some((device.index, sight.status));
                if !device.is_connected {
                    device.start_sync();
                }
            }
        }
        world.verdict()?;
        let Some((index, status)) = unsettled else {
            break;
        };
        let head = world.head();
        require!(
            Drains,
            began.elapsed() < TIME_LIMIT,
            "d{index} is stuck, with the head at v{head}: {status:?}"
        );
        if has_accepted {
            let_all_pull(devices).await;
        }
        sleep(Duration::from_millis(500) * round).await;
    }
    Ok(())
}

/// Whether every write that is still under way has to wait for the firewalled record: it
/// writes that record, waits for another entry, or shares a record or a transaction with
/// such a write.
fn is_only_firewalled(sight: &Sight, firewalled: &RecordKey) -> bool {
    let mut entries: Vec<_> = sight.entries.iter().collect();
    entries.retain(|entry| entry.state.is_underway());
    let (mut keys, mut groups) = (BTreeSet::from([firewalled.clone()]), BTreeSet::new());
    while let Some(at) = entries.iter().position(|entry| {
        entry.blocked
            || keys.contains(&key_of(entry))
            || (entry.group.as_ref()).is_some_and(|group| groups.contains(group))
    }) {
        let waiting = entries.swap_remove(at);
        keys.insert(key_of(waiting));
        groups.extend(waiting.group.clone());
    }
    entries.is_empty()
}
