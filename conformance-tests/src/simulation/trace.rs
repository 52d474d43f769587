//! The story of a run.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use synclane_core::{Change, OpId, OpResult, Operation, Page, Payload};

/// All that happened in a run, a line for each thing, under its virtual time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    text: String,
    counts: BTreeMap<&'static str, u64>,
}

impl Trace {
    /// A hash of every line, the same for each run of a seed in the same build.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.text.hash(&mut hasher);
        hasher.finish()
    }

    /// How often each kind of thing happened, to see what a run has covered. The
    /// names are for people, and may change.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.counts.iter().map(|(name, count)| (*name, *count))
    }

    pub(super) fn add(&mut self, at: Duration, who: &str, kind: &'static str, what: &str) {
        self.count(kind);
        let at = at.as_secs_f64();
        let _ = writeln!(self.text, "{at:8.3} {who:6} {kind} {what}");
    }

    pub(super) fn count(&mut self, kind: &'static str) {
        *self.counts.entry(kind).or_default() += 1;
    }

    pub(super) fn count_realm_news(&mut self, page: &Page) {
        let Some(realms) = &page.realms else { return };
        for change in &realms.access {
            self.count(change.role.map_or("realm lost", |_| "role given"));
        }
        realms.evicted.iter().for_each(|_| self.count("evicted"));
        realms.records.iter().for_each(|_| self.count("backfilled"));
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

pub(super) fn short(id: &OpId) -> &str {
    id.as_str().get(..4).unwrap_or(id.as_str())
}

pub(super) fn operation(op: &Operation, result: &OpResult) -> String {
    let (id, key, clock) = (short(&op.stamp.op_id), op.record_key(), op.stamp.clock);
    let payload = op.payload.as_ref().map_or("", Payload::as_str);
    let mut text = format!("{id} {} {key} {payload} clock {clock}", op.kind);
    text.extend(op.unset.iter().map(|name| format!(" unset {name}")));
    text.extend(op.base_version.map(|base| format!(" base v{base}")));
    text.extend(op.seen_version.map(|seen| format!(" seen v{seen}")));
    text.extend(op.on_conflict.map(|policy| format!(" {policy}")));
    text.extend(op.group.as_ref().map(|id| format!(" group {id:.4}")));
    text.extend([" => ", result.status.as_str()]);
    text.extend(result.version.map(|version| format!(" v{version}")));
    text.extend(result.held_by.as_ref().map(|_| " (held back)"));
    text.extend(result.code.map(|code| format!(" ({code})")));
    text.extend(result.lost_fields.iter().map(|name| format!(" -{name}")));
    text
}

pub(super) fn change(change: &Change) -> String {
    let payload = change.live_payload().map_or("deleted", Payload::as_str);
    let (key, clock) = (change.record_key(), change.stamp.clock);
    let mut text = format!("v{} {key} {payload} clock {clock}", change.version);
    text.extend(change.realm.as_ref().map(|realm| format!(" in {realm}")));
    for replaced in &change.replaced {
        let _ = write!(
            text,
            " replacing {} {:?}",
            short(&replaced.op_id),
            replaced.fields
        );
    }
    text
}

pub(super) fn page(page: &Page) -> String {
    let versions: Vec<_> = page.changes.iter().map(|c| c.version.get()).collect();
    let mut text = format!("{versions:?} to v{}", page.next_cursor);
    text.extend(page.has_more.then_some(", more"));
    let horizon = page.horizon.filter(|horizon| !horizon.is_zero());
    text.extend(horizon.map(|horizon| format!(", horizon v{horizon}")));
    let Some(realms) = &page.realms else {
        return text;
    };
    for it in &realms.access {
        let _ = write!(text, ", {:?} in {} since v{}", it.role, it.realm, it.since);
    }
    for it in &realms.evicted {
        let _ = write!(text, ", evicts {} at v{}", it.record_key(), it.version);
    }
    text.extend(
        realms
            .records
            .iter()
            .map(|it| format!(", state v{}", it.version)),
    );
    for it in &realms.backfilled {
        let done = if it.done { ", done" } else { "" };
        let _ = write!(text, ", filled {} to v{}{done}", it.realm, it.after);
    }
    text
}
