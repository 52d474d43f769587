//! The one connection that writes, and what a transaction on it gathers.

use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::Connection;
use synclane_core::{Hlc, HlcClock, OpId, Schema, Timestamp};

use super::meta::{Counters, Progress, Stored};
use super::{Config, Db, Signals, Touched, column, execute};
use crate::Event;

/// How many events one transaction keeps. A bulk import would otherwise hold one
/// for each of its records.
const EVENTS_PER_COMMIT: usize = 4096;

pub(crate) struct Writer {
    pub(crate) conn: Connection,
    pub(crate) config: Arc<Config>,
    pub(crate) schema: Arc<Schema>,
    pub(crate) counters: Counters,
    pub(crate) hlc: HlcClock,
    /// The wall clock when the transaction began.
    pub(crate) now: Timestamp,
    pub(crate) touched: Touched,
    /// Records whose visible state must be worked out again before the commit.
    pub(crate) stale: BTreeSet<i64>,
    pub(crate) rng: fastrand::Rng,
    progress: Progress,
    progress_changed: bool,
    saved_counters: Counters,
    missed_events: u64,
    /// SQLite's count of other connections' commits when it was last looked at.
    data_version: i64,
    /// Whether `counters` and `progress` are what the file has.
    is_loaded: bool,
    signals: Arc<Signals>,
}

impl Writer {
    pub(super) fn new(conn: Connection, config: Arc<Config>, signals: Arc<Signals>) -> Db<Self> {
        let progress = Progress::load(&conn)?;
        Ok(Self {
            data_version: data_version(&conn)?,
            hlc: HlcClock::new(progress.device.clone()),
            rng: config
                .seed
                .map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed),
            now: config.clock.now(),
            schema: Arc::default(),
            counters: Counters::default(),
            saved_counters: Counters::default(),
            touched: Touched::default(),
            stale: BTreeSet::new(),
            progress_changed: false,
            missed_events: 0,
            is_loaded: false,
            conn,
            config,
            progress,
            signals,
        })
    }

    pub(crate) fn progress(&self) -> &Progress {
        &self.progress
    }

    pub(crate) fn progress_mut(&mut self) -> &mut Progress {
        self.progress_changed = true;
        &mut self.progress
    }

    pub(crate) fn next_hlc(&mut self) -> Db<Hlc> {
        let reading = self.hlc.next(self.now)?;
        self.counters.hlc = Some(reading.clone());
        Ok(reading)
    }

    /// A reading that is also greater than the sort keys given before. Those stay in
    /// order even when the device's clock was set back from the far future.
    pub(crate) fn next_sort_key(&mut self) -> Db<Hlc> {
        let mut key = self.next_hlc()?;
        if let Some(last) = self.counters.sort_key.as_ref().filter(|last| **last >= key) {
            let mut clock = HlcClock::new(self.progress.device.clone());
            clock.resume(last);
            key = clock.next(self.now)?;
        }
        self.counters.sort_key = Some(key.clone());
        Ok(key)
    }

    /// Carries on under a new device id.
    pub(crate) fn rename_device(&mut self) {
        let device = super::meta::device_id(&self.new_id());
        let former = std::mem::replace(&mut self.progress_mut().device, device);
        self.progress.former_devices.push(former);
        self.progress.reported = None;
        self.restart_clock();
    }

    fn restart_clock(&mut self) {
        self.hlc = HlcClock::new(self.progress.device.clone());
        if let Some(last) = &self.counters.hlc {
            self.hlc.resume(last);
        }
    }

    pub(crate) fn new_id(&mut self) -> OpId {
        match self.config.seed {
            Some(_) => seeded_id(&mut self.rng).into(),
            None => OpId::random(),
        }
    }

    /// Emits an event once the transaction has committed.
    pub(crate) fn emit(&mut self, event: impl FnOnce() -> Event) {
        if self.signals.events.receiver_count() == 0 {
            return;
        }
        match self.touched.events.len() < EVENTS_PER_COMMIT {
            true => self.touched.events.push(event()),
            false => self.missed_events += 1,
        }
    }

    /// Emits an event at once, for what is true even if the transaction fails.
    pub(crate) fn emit_now(&self, event: Event) {
        self.signals.emit(event);
    }

    /// Runs `job` in a transaction of its own.
    pub(crate) fn transact<T>(&mut self, job: impl FnOnce(&mut Self) -> Db<T>) -> Db<T> {
        let result = self.begin().and_then(|()| job(self));
        let result = result.and_then(|value| self.commit().map(|()| value));
        if result.is_err() {
            self.roll_back();
        }
        result
    }

    pub(crate) fn begin(&mut self) -> Db<()> {
        // A job that panicked leaves its transaction open.
        if !self.conn.is_autocommit() {
            self.roll_back();
        }
        execute(&self.conn, "BEGIN IMMEDIATE", [])?;
        self.notice_other_processes()?;
        if !self.is_loaded {
            // A newer version, in another process, may have migrated the file.
            super::file::format_of(&self.conn)?;
            self.progress = Progress::load(&self.conn)?;
            self.counters = Counters::load(&self.conn)?;
            self.saved_counters = self.counters.clone();
            self.restart_clock();
            self.is_loaded = true;
        }
        self.now = self.config.clock.now();
        // A wall clock that was far ahead has been put right.
        let is_wrong = |last: &mut Hlc| HlcClock::is_far_ahead(last, self.now);
        if self.counters.hlc.take_if(is_wrong).is_some() {
            self.restart_clock();
        }
        Ok(())
    }

    pub(crate) fn commit(&mut self) -> Db<()> {
        crate::records::overlay::refresh(self)?;
        let counters_changed = self.counters != self.saved_counters;
        if counters_changed {
            self.counters.save(&self.conn)?;
        }
        if self.progress_changed {
            self.progress.save(&self.conn)?;
        }
        execute(&self.conn, "COMMIT", [])?;

        self.saved_counters.clone_from(&self.counters);
        self.signals.device.set(&self.progress.device);
        let mut touched = std::mem::take(&mut self.touched);
        if self.missed_events > 0 {
            let events = std::mem::take(&mut self.missed_events);
            touched.events.push(Event::Missed { events });
        }
        let progress_changed = std::mem::take(&mut self.progress_changed);
        let is_silent = touched.tables.is_empty() && touched.events.is_empty();
        if counters_changed || progress_changed || touched.everything || touched.work || !is_silent
        {
            self.signals.publish(touched);
        }
        Ok(())
    }

    pub(crate) fn roll_back(&mut self) {
        // After some errors SQLite has already rolled back.
        if !self.conn.is_autocommit()
            && let Err(error) = self.conn.execute_batch("ROLLBACK")
        {
            tracing::error!(%error, "the replica could not roll back");
        }
        self.touched = Touched::default();
        self.stale.clear();
        self.missed_events = 0;
        self.progress_changed = false;
        self.is_loaded = false;
    }

    pub(super) fn notice_other_processes(&mut self) -> Db<()> {
        let current = data_version(&self.conn)?;
        if std::mem::replace(&mut self.data_version, current) != current {
            self.is_loaded = false;
            self.signals.publish(Touched::unknown());
        }
        Ok(())
    }
}

fn data_version(conn: &Connection) -> Db<i64> {
    Ok(column(conn, "PRAGMA data_version", [])?.pop().unwrap_or(0))
}

pub(super) fn seeded_id(rng: &mut fastrand::Rng) -> String {
    uuid::Builder::from_random_bytes(rng.u128(..).to_le_bytes())
        .into_uuid()
        .to_string()
}
