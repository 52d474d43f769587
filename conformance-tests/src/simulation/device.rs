//! A device: a real replica with its own clock, watched at every event.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use synclane_client::{EntryFilter, Event, Replica, ScanReason};
use synclane_core::{ErrorKind, RecordKey, Result, Timestamp, WallClock};
use tokio::task::{JoinSet, yield_now};
use tokio::time::Instant;

use super::network::{CALL_TIMEOUT, Link};
use super::oracle::{DeviceState, Record, Rights, Sight};
use super::plan::pick;
use super::violation::{Broken, Checked, Invariant};
use super::world::World;
use crate::HarnessError;

const HOUR: i64 = 60 * 60 * 1000;
const START: i64 = 1_800_000_000_000;

#[derive(Debug)]
struct Clock {
    began: Instant,
    skew: AtomicI64,
}

impl WallClock for Clock {
    fn now(&self) -> Timestamp {
        let elapsed = self.began.elapsed().as_millis() as i64;
        Timestamp::from_millis(START + elapsed + self.skew.load(Ordering::Relaxed))
    }
}

pub(super) struct Device {
    pub(super) world: Arc<World>,
    pub(super) index: usize,
    pub(super) replica: Replica,
    pub(super) is_connected: bool,
    clock: Arc<Clock>,
    watcher: JoinSet<()>,
    syncing: JoinSet<()>,
}

/// A copy of a replica's file, with what the oracle knew of it then.
pub(super) struct Backup {
    pub(super) of: usize,
    path: PathBuf,
    state: DeviceState,
}

impl Backup {
    /// Opens the copy on a device of its own.
    pub(super) async fn open(self, world: &Arc<World>) -> Checked<Device> {
        let index = world.oracle.lock().cloned(self.of, self.state);
        world.say(
            Some(index),
            "opened a backup",
            format_args!("of d{}", self.of),
        );
        Device::start(world, index, self.path).await
    }
}

impl Device {
    pub(super) async fn start(world: &Arc<World>, index: usize, path: PathBuf) -> Checked<Self> {
        let clock = Clock {
            began: world.began,
            skew: AtomicI64::new(0),
        };
        Self::open(world.clone(), index, path, Arc::new(clock)).await
    }

    async fn open(
        world: Arc<World>,
        index: usize,
        path: PathBuf,
        clock: Arc<Clock>,
    ) -> Checked<Self> {
        let mut builder = Replica::builder(path);
        if let Some(user) = world.plan.user_of(index) {
            builder = builder.with_user(user.name);
        }
        let replica = builder
            .with_workspace(&world.server.workspace)
            .with_schema(world.schema.clone())
            .with_clock(clock.clone())
            .with_call_timeout(CALL_TIMEOUT)
            .with_max_attempts(world.plan.max_attempts)
            .with_debounce(Duration::from_millis(
                world.draw(|rng| pick(rng, &[0, 0, 50])),
            ))
            // The oracle reads the history at the end, however the clock has jumped.
            .with_history(Duration::from_secs(u32::MAX.into()))
            .simulated(world.draw(|rng| rng.u64(..)))
            .open()
            .await?;
        let mut watcher = JoinSet::new();
        watcher.spawn(watch(world.clone(), index, replica.clone()));
        let mut device = Self {
            world,
            index,
            replica,
            is_connected: false,
            clock,
            watcher,
            syncing: JoinSet::new(),
        };
        if device.world.draw(|rng| rng.bool()) {
            device.toggle_background().await;
        }
        Ok(device)
    }

    /// Stops the device, and opens its file again.
    pub(super) async fn crash(self) -> Checked<Self> {
        self.say("crashed", "");
        let (world, index, clock) = (self.world.clone(), self.index, self.clock.clone());
        let path = self.replica.path().to_owned();
        self.stop().await;
        Self::open(world, index, path, clock).await
    }

    /// Drops the replica and its tasks wherever they are.
    pub(super) async fn stop(mut self) {
        self.watcher.abort_all();
        self.syncing.abort_all();
        // This aborts the engine at its first poll, and is dropped before it can tidy up.
        let _ = poll_up_to(1, self.replica.disconnect());
        drop(self.replica);
        yield_now().await;
    }

    /// Copies the file and its write-ahead log, as a backup of a phone does.
    pub(super) async fn back_up(&self) -> Checked<Backup> {
        self.act(async |_| {
            let (from, path) = (
                self.replica.path(),
                self.replica.path().with_file_name("backup.db"),
            );
            let log_of = |path: &Path| path.with_extension("db-wal");
            std::fs::copy(from, &path).map_err(HarnessError::from)?;
            if log_of(from).exists() {
                std::fs::copy(log_of(from), log_of(&path)).map_err(HarnessError::from)?;
            }
            self.say("backed up its file", "");
            Ok(Backup {
                of: self.index,
                path,
                state: self.world.oracle.lock().devices[self.index].clone(),
            })
        })
        .await
    }

    pub(super) async fn toggle_background(&mut self) {
        if self.world.plan.link_capacity.is_some() {
            return;
        }
        self.is_connected = !self.is_connected;
        if self.is_connected {
            self.say("connected", "");
            self.replica.connect(self.link());
        } else {
            self.say("disconnected", "");
            self.replica.disconnect().await;
        }
    }

    /// Starts a one-shot sync, unless one is running.
    pub(super) fn start_sync(&mut self) {
        while self.syncing.try_join_next().is_some() {}
        if !self.syncing.is_empty() {
            return;
        }
        self.say("sync", "began");
        let (replica, link) = (self.replica.clone(), self.link());
        self.syncing.spawn(async move {
            let ended = replica.sync(&link).await;
            let told = ended.as_ref().map(drop).map_err(|error| error.kind());
            (link.world).say(Some(link.device), "sync", format_args!("ended: {told:?}"));
            if let Err(error) = ended {
                link.world.note(blame(&error));
            }
        });
    }

    pub(super) fn set_clock(&self) {
        let skews = [0, 40, -40, HOUR, -HOUR, 72 * HOUR, -START];
        let skew = self.world.draw(|rng| pick(rng, &skews));
        self.say("clock set", format_args!("{skew:+} ms"));
        self.clock.skew.store(skew, Ordering::Relaxed);
    }

    /// The device's time, unless its clock is wrong by more than an hour.
    pub(super) fn time_if_right(&self) -> Option<Timestamp> {
        let is_right = self.clock.skew.load(Ordering::Relaxed).abs() <= HOUR;
        is_right.then(|| self.clock.now())
    }

    /// Lets the application see the replica and act on it, with no step of the engine
    /// between the two, so that the oracle knows just what the author of a write saw.
    pub(super) async fn act<T>(&self, act: impl AsyncFn(&Sight) -> Checked<T>) -> Checked<T> {
        for _ in 0..1000 {
            if let Some(sight) = look(&self.world, self.index, &self.replica)?
                && let Some(done) = at_once(act(&sight))
            {
                return done;
            }
            yield_now().await;
        }
        Err(Broken(
            Invariant::Runs,
            format!("d{} stays locked", self.index),
        ))
    }

    pub(super) async fn sight(&self) -> Checked<Sight> {
        self.act(async |sight| Ok(sight.clone())).await
    }

    /// The subscriptions, and what the user may do with each record of `sight`.
    pub(super) async fn rights(&self, sight: &Sight) -> Checked<Rights> {
        let mut rights = Rights::default();
        if self.world.plan.realms.is_none() {
            return Ok(rights);
        }
        for subscription in self.replica.subscriptions().await? {
            (rights.subscribed).insert(RecordKey::new(subscription.table, subscription.key));
        }
        for key in sight.records.keys() {
            let table = self.replica.collection::<Record>(&key.table);
            (rights.permissions).insert(key.clone(), table.permissions(&key.key).await?);
        }
        Ok(rights)
    }

    pub(super) fn say(&self, kind: &'static str, what: impl std::fmt::Display) {
        self.world.say(Some(self.index), kind, what);
    }

    fn link(&self) -> Link {
        Link::new(self.world.clone(), self.index)
    }
}

/// The network explains many errors of an engine, but none of its own file.
fn blame(error: &synclane_core::Error) -> Checked {
    match error.kind() {
        ErrorKind::Storage | ErrorKind::Decode | ErrorKind::Invalid => Err(error.clone().into()),
        _ => Ok(()),
    }
}

async fn watch(world: Arc<World>, index: usize, replica: Replica) {
    let mut events = replica.events();
    while let Some(event) = events.next().await {
        match event {
            Event::Error { error, .. } => world.note(blame(&error)),
            Event::ScanStarted { reason, .. } => {
                let kind = match reason {
                    ScanReason::Compacted => "scan after compaction",
                    ScanReason::Restored => "scan after restore",
                    ScanReason::FilterChanged => "scan for filter",
                    _ => "scan",
                };
                world.say(Some(index), kind, "");
            }
            Event::PushStarted { .. } | Event::Retry { .. } | Event::Statistics { .. } => {}
            // Under realms only a settled replica is compared with the log, and looking is slow.
            _ if world.plan.realms.is_some() => {}
            _ => world.note(look(&world, index, &replica).map(drop)),
        }
    }
}

/// Shows the oracle what the application sees at this instant, unless all readers are busy.
fn look(world: &World, index: usize, replica: &Replica) -> Checked<Option<Sight>> {
    let Some(sight) = at_once(read(world, replica)).transpose()? else {
        return Ok(None);
    };
    let news = world.oracle.lock().news(index, &sight);
    if !news.is_empty() {
        world.say(Some(index), "sees", news);
    }
    world.oracle.lock().saw(index, &sight)?;
    Ok(Some(sight))
}

async fn read(world: &World, replica: &Replica) -> Result<Sight> {
    let mut sight = Sight {
        id: replica.device().clone(),
        status: replica.status().await?,
        filter: replica.filter().await?,
        entries: replica.outbox().list(EntryFilter::all()).await?,
        records: Default::default(),
        missing: Default::default(),
    };
    if sight.status.missing > 0 {
        for kept in replica.missing().list(0, 1000).await? {
            let key = RecordKey::new(kept.table, kept.key);
            sight.missing.insert(key, kept.payload.decode()?);
        }
    }
    for table in world.plan.tables {
        for (key, record) in replica.collection::<Record>(*table).list().await? {
            sight.records.insert(RecordKey::new(*table, key), record);
        }
    }
    Ok(sight)
}

/// Runs `work` while no other task does. A simulated replica only yields, so this
/// gives none, with nothing done, just when another task holds a lock that it needs.
fn at_once<T>(work: impl Future<Output = T>) -> Option<T> {
    poll_up_to(64, work)
}

fn poll_up_to<T>(polls: usize, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(tokio::task::unconstrained(work));
    let mut context = Context::from_waker(Waker::noop());
    (0..polls).find_map(|_| match work.as_mut().poll(&mut context) {
        Poll::Ready(done) => Some(done),
        Poll::Pending => None,
    })
}
