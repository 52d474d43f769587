//! Counts, in Prometheus's text format. No label names a user or a workspace.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use synclane_core::{Compacted, Health, OpResult};

/// The upper bounds of the buckets for a request's duration, in seconds.
const BOUNDS: [f64; 10] = [
    0.001,
    0.0025,
    0.01,
    0.025,
    0.1,
    0.25,
    1.0,
    2.5,
    10.0,
    f64::INFINITY,
];

#[derive(Debug, Default)]
pub(super) struct Metrics {
    routes: Mutex<BTreeMap<&'static str, Route>>,
    operations: Mutex<BTreeMap<&'static str, u64>>,
    compacted: Counter,
    pub(super) compaction_failures: Counter,
    pub(super) changes_pulled: Counter,
    pub(super) shared_reads: Counter,
    pub(super) own_reads: Counter,
    pub(super) encodings: Counter,
    pub(super) events: Counter,
    pub(super) streams: Level,
    pub(super) connections: Level,
}

#[derive(Debug, Default)]
struct Route {
    statuses: BTreeMap<u16, u64>,
    /// The requests that took no longer than each bound.
    buckets: [u64; BOUNDS.len()],
    seconds: f64,
}

#[derive(Debug, Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub(super) fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }
}

/// How many there are of something, each counted while its [`Level::hold`] lives.
#[derive(Debug, Default)]
pub(super) struct Level(Arc<()>);

impl Level {
    pub(super) fn hold(&self) -> Arc<()> {
        Arc::clone(&self.0)
    }

    fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

impl Metrics {
    pub(super) fn count_request(&self, route: &'static str, status: u16, took: Duration) {
        let seconds = took.as_secs_f64();
        let mut routes = self.routes.lock();
        let route = routes.entry(route).or_default();
        *route.statuses.entry(status).or_default() += 1;
        route.seconds += seconds;
        for (bucket, bound) in route.buckets.iter_mut().zip(BOUNDS) {
            *bucket += u64::from(seconds <= bound);
        }
    }

    pub(super) fn count_operations(&self, results: &[OpResult]) {
        let mut counts = self.operations.lock();
        for run in results.chunk_by(|a, b| a.status == b.status) {
            *counts.entry(run[0].status.as_str()).or_default() += run.len() as u64;
        }
    }

    pub(super) fn count_compaction(&self, done: &Compacted) {
        let removed = done.removed_changes.saturating_add(done.removed_tombstones);
        self.compacted.0.fetch_add(removed, Relaxed);
    }

    /// The text for a scrape. There is no `health` while the backend is down.
    pub(super) fn render(&self, health: Option<&Health>) -> String {
        let mut text = Text::default();
        self.render_requests(&mut text);
        text.family(
            "operations_total",
            "counter",
            "Pushed operations, by how they ended.",
        );
        for (status, count) in self.operations.lock().iter() {
            text.sample(
                format_args!("operations_total{{status=\"{status}\"}}"),
                count,
            );
        }
        for (name, help, counter) in [
            (
                "pulled_changes_total",
                "Changes sent in answer to pulls.",
                &self.changes_pulled,
            ),
            (
                "stream_events_total",
                "Pages sent to streams.",
                &self.events,
            ),
            (
                "stream_shared_reads_total",
                "Pages read for all streams of a workspace.",
                &self.shared_reads,
            ),
            (
                "stream_own_reads_total",
                "Pages read for one stream that was new or behind.",
                &self.own_reads,
            ),
            (
                "stream_encodings_total",
                "Pages encoded for streams.",
                &self.encodings,
            ),
            (
                "compacted_total",
                "Changes and tombstones removed.",
                &self.compacted,
            ),
            (
                "compaction_failures_total",
                "Periodic compactions that failed.",
                &self.compaction_failures,
            ),
        ] {
            text.family(name, "counter", help);
            text.sample(name, counter.0.load(Relaxed));
        }
        text.gauge("open_streams", "Streams that are open.", self.streams.get());
        text.gauge(
            "open_connections",
            "Connections that are open.",
            self.connections.get(),
        );
        text.gauge(
            "backend_up",
            "Whether the backend answers.",
            u8::from(health.is_some()),
        );
        for gauge in health.iter().flat_map(|health| &health.gauges) {
            text.gauge(gauge.name, gauge.help, number(gauge.value));
        }
        text.0
    }

    fn render_requests(&self, text: &mut Text) {
        let routes = self.routes.lock();
        text.family(
            "requests_total",
            "counter",
            "Requests, by route and status.",
        );
        for (name, route) in routes.iter() {
            for (status, count) in &route.statuses {
                let labels = format!("route=\"{name}\",status=\"{status}\"");
                text.sample(format_args!("requests_total{{{labels}}}"), count);
            }
        }
        let family = "request_duration_seconds";
        text.family(family, "histogram", "The time until an answer began.");
        for (name, route) in routes.iter() {
            let label = format!("route=\"{name}\"");
            for (count, bound) in route.buckets.iter().zip(BOUNDS.map(number)) {
                text.sample(
                    format_args!("{family}_bucket{{{label},le=\"{bound}\"}}"),
                    count,
                );
            }
            let count: u64 = route.statuses.values().sum();
            text.sample(format_args!("{family}_sum{{{label}}}"), route.seconds);
            text.sample(format_args!("{family}_count{{{label}}}"), count);
        }
    }
}

fn number(value: f64) -> String {
    match value {
        f64::INFINITY => "+Inf".into(),
        f64::NEG_INFINITY => "-Inf".into(),
        _ => value.to_string(),
    }
}

/// Writing to a `String` cannot fail.
#[derive(Default)]
struct Text(String);

impl Text {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let help = help.replace('\\', "\\\\").replace('\n', "\\n");
        let _ = writeln!(self.0, "# HELP synclane_{name} {help}");
        let _ = writeln!(self.0, "# TYPE synclane_{name} {kind}");
    }

    fn sample(&mut self, series: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "synclane_{series} {value}");
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help);
        self.sample(name, value);
    }
}
