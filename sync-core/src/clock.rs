use std::fmt;
use std::time::Duration;

use hlc_gen::source::ManualClock;
use hlc_gen::{HlcGenerator, HlcTimestamp};
use serde::{Deserialize, Serialize};

use crate::{DeviceId, Error, ErrorKind, Hlc, Result};

/// Milliseconds since the Unix epoch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[cfg_attr(feature = "json-schema", derive(schemars::JsonSchema))]
#[serde(transparent)]
pub struct Timestamp(i64);

impl Timestamp {
    /// The time `millis` after the Unix epoch.
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    /// Milliseconds since the Unix epoch.
    pub const fn as_millis(self) -> i64 {
        self.0
    }

    /// The time `span` later, saturating.
    #[must_use]
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }

    /// The time `span` earlier, saturating.
    #[must_use]
    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }

    /// How long after `earlier` this is; zero if it is before.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

fn millis(span: Duration) -> i64 {
    span.as_millis().try_into().unwrap_or(i64::MAX)
}

/// Tells the time of day. Replicas and providers take one so that tests can set it.
pub trait WallClock: Send + Sync + fmt::Debug {
    /// The time now. It may jump in either direction.
    fn now(&self) -> Timestamp;
}

/// The operating system's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemClock;

impl WallClock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp(millis(crate::time::since_unix_epoch()))
    }
}

/// The highest counter that three base-36 digits hold.
const MAX_COUNTER: u64 = 36 * 36 * 36 - 1;
/// 2024 to 2150, inside the years that `hlc-gen` can represent. A wall clock
/// outside them is taken to be broken.
const PLAUSIBLE: std::ops::Range<i64> = 1_704_067_200_000..5_680_281_600_000;
/// How far ahead of a working wall clock another device may pull this one.
const MAX_LEAD: Duration = Duration::from_secs(24 * 60 * 60);

/// A device's hybrid logical clock, whose readings only ever grow.
///
/// A reading is spelled `<unix ms, 9 digits>:<counter, 3 digits>:<device>` in
/// base 36, so readings sort as text and serve as stable sort keys.
pub struct HlcClock {
    generator: HlcGenerator<ManualClock>,
    device: DeviceId,
}

impl HlcClock {
    /// A clock for `device` that has given no reading yet.
    pub fn new(device: DeviceId) -> Self {
        Self {
            generator: HlcGenerator::manual(0),
            device,
        }
    }

    /// Makes later readings greater than `last`, which this device gave before.
    pub fn resume(&mut self, last: &Hlc) {
        if let Some(last) = parse(last) {
            self.catch_up(last);
        }
    }

    /// Makes later readings greater than `seen`, which another device gave,
    /// unless it is over a day ahead: one wrong clock must not drag all along.
    pub fn observe(&mut self, seen: &Hlc, now: Timestamp) {
        let credible = |ms| match PLAUSIBLE.contains(&now.0) {
            true => ms <= now.plus(MAX_LEAD).0,
            false => PLAUSIBLE.contains(&ms),
        };
        if let Some(seen) = parse(seen).filter(|seen| credible(seen.timestamp())) {
            self.catch_up(seen);
        }
    }

    /// Whether `reading` is so far ahead of `now` that other devices do not follow it.
    /// Writes that are stamped with such readings would win every tie.
    pub fn is_far_ahead(reading: &Hlc, now: Timestamp) -> bool {
        PLAUSIBLE.contains(&now.0)
            && parse(reading).is_some_and(|reading| reading.timestamp() > now.plus(MAX_LEAD).0)
    }

    /// The next reading, given what the wall clock says.
    pub fn next(&mut self, now: Timestamp) -> Result<Hlc> {
        let (last_ms, counter) = self.generator.timestamp().parts();
        let mut ms = if PLAUSIBLE.contains(&now.0) {
            now.0
        } else {
            last_ms
        };
        if counter >= MAX_COUNTER {
            ms = ms.max(last_ms + 1);
        }
        self.generator.set_current_timestamp(ms);
        let reading = self.generator.next_timestamp().ok_or_else(|| {
            Error::new(
                ErrorKind::Invalid,
                "the hybrid logical clock is past its last year",
            )
        })?;
        let mut text = String::with_capacity(14 + self.device.as_str().len());
        push_base36(&mut text, reading.timestamp().unsigned_abs(), 9);
        push_base36(&mut text, reading.count(), 3);
        text.push_str(self.device.as_str());
        Ok(text.into())
    }

    fn catch_up(&mut self, reading: HlcTimestamp) {
        if reading.parts() > self.generator.timestamp().parts() {
            self.generator.set_current_timestamp(reading.timestamp());
            // Fails only on drift or a full counter: the first check is off, and
            // `parse` admits three digits where the generator holds 22 bits.
            let _ = self.generator.update(&reading);
        }
    }
}

impl fmt::Debug for HlcClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HlcClock")
            .field("device", &self.device)
            .finish_non_exhaustive()
    }
}

fn push_base36(text: &mut String, number: u64, digits: u32) {
    let digit = |place| char::from_digit((number / 36u64.pow(place) % 36) as u32, 36);
    text.extend((0..digits).rev().filter_map(digit));
    text.push(':');
}

fn parse(reading: &Hlc) -> Option<HlcTimestamp> {
    let mut parts = reading.as_str().split(':');
    let ms = i64::from_str_radix(parts.next()?, 36).ok()?;
    let counter = u64::from_str_radix(parts.next()?, 36).ok()?;
    HlcTimestamp::from_parts(ms, counter.min(MAX_COUNTER)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp(1_800_000_000_000);

    #[test]
    fn readings_are_spelled_in_padded_base_36() {
        let mut clock = HlcClock::new("d1".into());
        assert_eq!(clock.next(NOW).unwrap().as_str(), "0mywpiww0:000:d1");
        assert_eq!(clock.next(NOW).unwrap().as_str(), "0mywpiww0:001:d1");
    }

    #[test]
    fn readings_grow_past_the_counter_and_under_any_wall_clock() {
        let mut clock = HlcClock::new("d1".into());
        let mut last = clock.next(NOW).unwrap();
        let wrong = [0, -5, NOW.0 - 3_600_000, i64::MAX].map(Timestamp);
        for now in wrong.into_iter().cycle().take(100_000) {
            let reading = clock.next(now).unwrap();
            assert!(reading > last, "{reading} after {last}");
            last = reading;
        }
    }

    #[test]
    fn readings_grow_across_a_restart_with_the_clock_set_back() {
        for last in ["0mywpiww0:00a:d1", "0mywpiww0:zzy:d1", "0mywpiww0:zzz:d1"].map(Hlc::from) {
            let mut clock = HlcClock::new("d1".into());
            clock.resume(&last);
            let reading = clock.next(Timestamp(0)).unwrap();
            assert!(
                reading > last && reading.as_str().len() == 16,
                "{reading} after {last}"
            );
        }
    }

    #[test]
    fn other_devices_pull_the_clock_ahead_within_reason() {
        let reading_at = |now| HlcClock::new("z".into()).next(now).unwrap();
        let (near, far) = (
            reading_at(NOW.plus(MAX_LEAD)),
            reading_at(NOW.plus(MAX_LEAD * 2)),
        );
        let mut clock = HlcClock::new("a".into());
        for seen in [&near, &far, &"not a reading".into()] {
            clock.observe(seen, NOW);
        }
        let reading = clock.next(NOW).unwrap();
        assert!(near < reading && reading < far, "{reading}");
    }
}
