//! Tells the tasks of this process what has been committed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use parking_lot::Mutex;
use synclane_core::DeviceId;
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use crate::Event;
use crate::status::Link;

/// How many events a slow listener may fall behind before it misses some.
const EVENT_BACKLOG: usize = 1024;

/// What a transaction changed.
#[derive(Debug, Default)]
pub(crate) struct Touched {
    /// Tables whose visible records changed.
    pub(crate) tables: BTreeSet<String>,
    /// Anything may have changed.
    pub(crate) everything: bool,
    /// The outbox may have more to send.
    pub(crate) work: bool,
    /// The engine is asked to do something.
    pub(crate) control: bool,
    pub(crate) events: Vec<Event>,
}

impl Touched {
    /// What another process's commit must be taken for.
    pub(crate) fn unknown() -> Self {
        Self {
            everything: true,
            work: true,
            control: true,
            ..Self::default()
        }
    }

    pub(crate) fn table(&mut self, table: &str) {
        if !self.tables.contains(table) {
            self.tables.insert(table.into());
        }
    }
}

/// Numbers the commits, and keeps the number of the last that touched each table.
#[derive(Debug, Default)]
pub(crate) struct Pulse {
    pub(crate) commit: u64,
    everything: u64,
    tables: BTreeMap<String, u64>,
}

impl Pulse {
    pub(crate) fn touched_since(&self, commit: u64, tables: &[String]) -> bool {
        // SQL does not mind the case of a name, so neither can this.
        let is_read = |name: &str| tables.iter().any(|table| table.eq_ignore_ascii_case(name));
        self.everything > commit
            || (self.tables.iter()).any(|(name, last)| *last > commit && is_read(name))
    }
}

/// The ids that the replica has had since it was opened. The older ones stay, because
/// the application may hold references to them.
#[derive(Debug)]
pub(crate) struct DeviceIds {
    id: DeviceId,
    next: OnceLock<Box<Self>>,
}

impl DeviceIds {
    pub(crate) fn current(&self) -> &DeviceId {
        &self.last().id
    }

    pub(crate) fn set(&self, id: &DeviceId) {
        if self.current() != id {
            let (id, next) = (id.clone(), OnceLock::new());
            self.last().next.get_or_init(|| Box::new(Self { id, next }));
        }
    }

    fn last(&self) -> &Self {
        self.next.get().map_or(self, |next| next.last())
    }
}

#[derive(Debug)]
pub(crate) struct Signals {
    pub(crate) pulse: watch::Sender<Pulse>,
    pub(crate) work: watch::Sender<()>,
    pub(crate) control: watch::Sender<()>,
    /// The application says that the network is back.
    pub(crate) network: watch::Sender<()>,
    /// The application says that the user has signed in or out.
    pub(crate) credentials: watch::Sender<()>,
    pub(crate) device: DeviceIds,
    pub(crate) events: broadcast::Sender<Event>,
    pub(crate) closed: CancellationToken,
    /// The connection, while this process leads. It is in the file too, for other
    /// processes, but must be known here even when the file cannot be written.
    pub(crate) link: Mutex<Option<Link>>,
}

impl Signals {
    pub(crate) fn new(device: DeviceId) -> Self {
        Self {
            credentials: watch::Sender::default(),
            device: DeviceIds {
                id: device,
                next: OnceLock::new(),
            },
            pulse: watch::Sender::default(),
            work: watch::Sender::default(),
            control: watch::Sender::default(),
            network: watch::Sender::default(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            closed: CancellationToken::new(),
            link: Mutex::default(),
        }
    }

    pub(crate) fn publish(&self, touched: Touched) {
        self.pulse.send_modify(|pulse| {
            pulse.commit += 1;
            let commit = pulse.commit;
            if touched.everything {
                pulse.everything = commit;
            }
            pulse
                .tables
                .extend(touched.tables.into_iter().map(|table| (table, commit)));
        });
        if touched.work {
            self.work.send_replace(());
        }
        if touched.control {
            self.control.send_replace(());
        }
        touched
            .events
            .into_iter()
            .for_each(|event| self.emit(event));
    }

    pub(crate) fn emit(&self, event: Event) {
        tracing::trace!(event = event.name());
        // An error says only that nobody listens.
        let _ = self.events.send(event);
    }

    /// Whether anything in this process waits for a commit.
    pub(crate) fn has_listeners(&self) -> bool {
        self.pulse.receiver_count() + self.control.receiver_count() > 0
    }
}
