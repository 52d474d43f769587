//! What the devices, the network and the oracle share.

use std::collections::BTreeSet;
use std::fmt::Display;

use fastrand::Rng;
use parking_lot::Mutex;
use synclane_core::RecordKey;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::oracle::Oracle;
use super::plan::Plan;
use super::server::Server;
use super::{Broken, Checked, Trace};

/// Tasks wake each other by `Notify` alone: a `watch` wakes its receivers in an
/// order that no seed decides.
pub(super) struct World {
    pub(super) plan: Plan,
    pub(super) server: Server,
    pub(super) began: Instant,
    pub(super) rng: Mutex<Rng>,
    pub(super) oracle: Mutex<Oracle>,
    pub(super) weather: Mutex<Weather>,
    /// The log grew, or was replaced.
    pub(super) moved: Notify,
    /// An answer or a page reached a device.
    pub(super) delivered: Notify,
    pub(super) trace: Mutex<Trace>,
    /// The first invariant that a task found broken.
    pub(super) broken: Mutex<Option<Broken>>,
}

/// The troubles that last a while.
#[derive(Default)]
pub(super) struct Weather {
    /// The run is ending, and nothing goes wrong any more.
    pub(super) is_calm: bool,
    pub(super) offline: BTreeSet<usize>,
    /// The records to which the server refuses writes.
    pub(super) refused: BTreeSet<RecordKey>,
    /// When the last request that is on its way will arrive.
    pub(super) last_arrival: Option<Instant>,
}

impl World {
    pub(super) fn draw<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.rng.lock())
    }

    pub(super) fn one_in(&self, times: u32) -> bool {
        self.draw(|rng| rng.u32(..times) == 0)
    }

    /// Adds a line to the trace, about a device or else the server.
    pub(super) fn say(&self, device: Option<usize>, kind: &'static str, what: impl Display) {
        if self.broken.lock().is_none() {
            let who = device.map_or("server".into(), |device| format!("d{device}"));
            (self.trace.lock()).add(self.began.elapsed(), &who, kind, &what.to_string());
        }
    }

    /// Ends the run soon if a check failed, from a task that cannot end it itself.
    pub(super) fn note(&self, checked: Checked) {
        if let Err(broken) = checked {
            self.broken.lock().get_or_insert(broken);
        }
    }

    pub(super) fn verdict(&self) -> Checked {
        self.broken.lock().clone().map_or(Ok(()), Err)
    }
}
