//! The gateway's Prometheus metrics. No label names a user or a workspace.

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Gauge, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    Result, TextEncoder,
};
use synclane_core::{Compacted, Health, OpResult};

const PREFIX: &str = "synclane";
/// The upper bounds of the buckets for a request's duration, in seconds.
const BUCKETS: [f64; 9] = [0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0];

#[derive(Debug)]
pub(super) struct Metrics {
    /// Each gateway has its own, so that several can run in one process.
    registry: Registry,
    requests: IntCounterVec,
    request_duration: HistogramVec,
    operations: IntCounterVec,
    compacted: IntCounter,
    pub(super) compaction_failures: IntCounter,
    pub(super) changes_pulled: IntCounter,
    pub(super) shared_reads: IntCounter,
    pub(super) own_reads: IntCounter,
    pub(super) encodings: IntCounter,
    pub(super) events: IntCounter,
    streams: IntGauge,
    connections: IntGauge,
}

/// Adds one to a gauge until it is dropped.
#[derive(Debug)]
pub(super) struct GaugeGuard(IntGauge);

impl GaugeGuard {
    fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    pub(super) fn new() -> Result<Self> {
        let registry = Registry::new();
        let counter = |name, help| register(&registry, IntCounter::with_opts(options(name, help))?);
        let gauge = |name, help| register(&registry, IntGauge::with_opts(options(name, help))?);
        let labelled = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(options(name, help), labels)?)
        };
        let duration = options(
            "request_duration_seconds",
            "The time until an answer began.",
        );
        let duration = HistogramOpts::from(duration).buckets(BUCKETS.into());
        Ok(Self {
            requests: labelled(
                "requests_total",
                "Requests, by route and status.",
                &["route", "status"],
            )?,
            request_duration: register(&registry, HistogramVec::new(duration, &["route"])?)?,
            operations: labelled(
                "operations_total",
                "Pushed operations, by how they ended.",
                &["status"],
            )?,
            compacted: counter("compacted_total", "Changes and tombstones removed.")?,
            compaction_failures: counter(
                "compaction_failures_total",
                "Periodic compactions that failed.",
            )?,
            changes_pulled: counter("pulled_changes_total", "Changes sent in answer to pulls.")?,
            shared_reads: counter(
                "stream_shared_reads_total",
                "Pages read for all streams of a workspace.",
            )?,
            own_reads: counter(
                "stream_own_reads_total",
                "Pages read for one stream that was new or behind.",
            )?,
            encodings: counter("stream_encodings_total", "Pages encoded for streams.")?,
            events: counter("stream_events_total", "Pages sent to streams.")?,
            streams: gauge("open_streams", "Streams that are open.")?,
            connections: gauge("open_connections", "Connections that are open.")?,
            registry,
        })
    }

    pub(super) fn count_request(&self, route: &'static str, status: u16, took: Duration) {
        self.requests
            .with_label_values(&[route, &status.to_string()])
            .inc();
        let duration = self.request_duration.with_label_values(&[route]);
        duration.observe(took.as_secs_f64());
    }

    pub(super) fn count_operations(&self, results: &[OpResult]) {
        for run in results.chunk_by(|a, b| a.status == b.status) {
            let counter = self.operations.with_label_values(&[run[0].status.as_str()]);
            counter.inc_by(run.len() as u64);
        }
    }

    pub(super) fn count_compaction(&self, done: &Compacted) {
        let removed = done.removed_changes.saturating_add(done.removed_tombstones);
        self.compacted.inc_by(removed);
    }

    /// Counts a stream as open until the result is dropped.
    pub(super) fn count_stream(&self) -> GaugeGuard {
        GaugeGuard::new(&self.streams)
    }

    /// Counts a connection as open until the result is dropped.
    pub(super) fn count_connection(&self) -> GaugeGuard {
        GaugeGuard::new(&self.connections)
    }

    /// The text for a scrape. There is no `health` while the backend is down.
    pub(super) fn render(&self, health: Option<&Health>) -> Result<String> {
        let mut families = self.registry.gather();
        let is_up = u8::from(health.is_some()).into();
        let up = synclane_core::Gauge::new("backend_up", "Whether the backend answers.", is_up);
        let reported = health.iter().flat_map(|health| &health.gauges);
        for reading in std::iter::once(&up).chain(reported) {
            // The library requires a help text, and a provider need not give one.
            let help = if reading.help.is_empty() {
                reading.name
            } else {
                reading.help
            };
            match Gauge::with_opts(options(reading.name, help)) {
                Ok(gauge) => {
                    gauge.set(reading.value);
                    families.extend(gauge.collect());
                }
                Err(cause) => tracing::warn!(%cause, "a gauge of the provider is left out"),
            }
        }
        TextEncoder::new().encode_to_string(&families)
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace(PREFIX)
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: M) -> Result<M> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
