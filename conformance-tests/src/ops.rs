//! Short ways to write operations and to read logs.
//!
//! A record is named `table/key`, or just `key` in the table `notes`. An operation
//! is by device `a`, at clock 1 and time 0, unless it says otherwise.

use std::collections::BTreeMap;
use std::fmt;

use synclane_core::{Change, Hlc, OpId, Operation, OperationKind, Payload, RecordKey, Stamp};

pub(crate) fn json(text: &str) -> Payload {
    Payload::parse(text).expect("the suite writes valid JSON")
}

pub(crate) fn delete(name: &str) -> Operation {
    let (table, key) = name.split_once('/').unwrap_or(("notes", name));
    Operation::delete(table, key, Stamp::new("a", OpId::random(), hlc(0, "a"), 1))
}

pub(crate) fn put(name: &str, payload: &str) -> Operation {
    let mut op = delete(name);
    op.kind = OperationKind::Put;
    op.payload = Some(json(payload));
    op
}

pub(crate) fn patch(name: &str, set: &str) -> Operation {
    let mut op = put(name, set);
    op.kind = OperationKind::Patch;
    op
}

/// Puts of `count` records, named `prefix` and a number.
pub(crate) fn puts(prefix: &str, count: usize) -> Vec<Operation> {
    (0..count)
        .map(|n| put(&format!("{prefix}{n}"), &format!(r#"{{"n":{n}}}"#)))
        .collect()
}

/// An object of exactly `bytes` bytes.
pub(crate) fn filler(bytes: usize) -> String {
    format!(r#"{{"x":"{}"}}"#, "x".repeat(bytes.saturating_sub(8)))
}

fn hlc(time: u32, device: &str) -> Hlc {
    format!("0mjb3{time:04}:000:{device}").into()
}

pub(crate) trait Stamped {
    fn by(self, device: &str) -> Self;
    fn clock(self, clock: u64) -> Self;
    /// Sets the wall-clock part of the stamp. It goes after `by`.
    fn time(self, time: u32) -> Self;
    fn id(self, id: &OpId) -> Self;
    fn unsetting(self, fields: &[&str]) -> Self;
}

impl Stamped for Operation {
    fn by(mut self, device: &str) -> Self {
        self.stamp.device = device.into();
        self.time(0)
    }

    fn clock(mut self, clock: u64) -> Self {
        self.stamp.clock = clock;
        self
    }

    fn time(mut self, time: u32) -> Self {
        self.stamp.hlc = hlc(time, self.stamp.device.as_str());
        self
    }

    fn id(mut self, id: &OpId) -> Self {
        self.stamp.op_id = id.clone();
        self
    }

    fn unsetting(mut self, fields: &[&str]) -> Self {
        self.unset = fields.iter().map(|&name| name.into()).collect();
        self
    }
}

/// A payload that is equal to any other spelling of its value.
#[derive(Clone)]
pub(crate) struct Value(pub(crate) Payload);

impl Value {
    pub(crate) fn of(change: &Change) -> Option<Self> {
        change.live_payload().cloned().map(Self)
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_value(&other.0)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(crate) fn name(change: &Change) -> String {
    match change.table.as_str() {
        "notes" if !change.key.contains('/') => change.key.clone(),
        table => format!("{table}/{}", change.key),
    }
}

pub(crate) fn names(changes: &[Change]) -> Vec<String> {
    changes.iter().map(name).collect()
}

pub(crate) fn versions(changes: &[Change]) -> Vec<u64> {
    changes.iter().map(|change| change.version.get()).collect()
}

/// The live records of a reader that keeps the greatest stamp of each key.
pub(crate) fn fold(log: &[Change]) -> BTreeMap<String, Value> {
    let mut winners = BTreeMap::<RecordKey, &Change>::new();
    for change in log {
        let winner = winners.entry(change.record_key()).or_insert(change);
        if rank(&change.stamp) > rank(&winner.stamp) {
            *winner = change;
        }
    }
    winners
        .into_values()
        .filter_map(|change| Some((name(change), Value::of(change)?)))
        .collect()
}

/// The order of stamps. It is written out here so that the suite does not rely on the
/// comparison that it tests.
pub(crate) fn rank(stamp: &Stamp) -> (u64, &[u8], &[u8]) {
    (
        stamp.clock,
        stamp.hlc.as_str().as_bytes(),
        stamp.op_id.as_str().as_bytes(),
    )
}
