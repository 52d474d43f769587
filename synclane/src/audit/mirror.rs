//! Pushes the changes of a source's log to a target, so that both logs become the same.

use std::collections::{HashMap, HashSet};

use synclane_core::{
    Authority, Capability, Change, ConflictPolicy, Error, ErrorCode, ErrorKind, GroupId, Limits,
    OpId, OpResult, OpStatus, Operation, OperationKind, Payload, ProviderInfo, PushRequest, Result,
    Scope, Stamp, SyncProvider, UserId, Version, WorkspaceId,
};

use super::field_hashes::{FieldHashes, hash};
use super::retry_when_asked;

/// The device id and the key of fillers: deletes that use up the versions of changes
/// that the source has compacted away, or that only repeat a record in another realm.
pub(super) const FILLER: &str = "synclane:gap";

/// How many changes had each outcome.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) applied: u64,
    /// The target had these already.
    pub(super) known: u64,
    /// The target had something newer.
    pub(super) superseded: u64,
}

/// What the mirror remembers of the last change to a record.
enum LastChange {
    Live(FieldHashes),
    Deleted {
        version: Version,
        clock: u64,
    },
    /// The change was sent with this clock, which is higher than its clock in the source.
    RaisedClock(u64),
}

/// Writes to one workspace of a target.
pub(super) struct Mirror<'a> {
    target: &'a dyn SyncProvider,
    info: &'a ProviderInfo,
    scope: Scope,
    /// The target's head before the first push.
    pub(super) start: Version,
    /// The target's head after the last push.
    pub(super) head: Version,
    /// How far the log had been compacted when the changes now coming were read.
    pub(super) horizon: Version,
    /// Whether the target is known to hold just what the log has said so far.
    pub(super) matches_source: bool,
    pub(super) counts: Counts,
    /// The last change of each record, by the hash of its table and key.
    last: HashMap<u64, LastChange>,
    /// By the same hash, the version of that change and a hash of the write that made it.
    last_write: HashMap<u64, (Version, u64)>,
    queue: Queue,
}

#[derive(Default)]
struct Queue {
    ops: Vec<Operation>,
    versions: Vec<Version>,
    bytes: usize,
    groups: HashSet<GroupId>,
    user: Option<UserId>,
}

impl<'a> Mirror<'a> {
    pub(super) async fn open(
        target: &'a dyn SyncProvider,
        info: &'a ProviderInfo,
        workspace: &WorkspaceId,
    ) -> Result<Self> {
        let scope = Scope::new(workspace);
        let head = target.head(&scope).await?;
        Ok(Self {
            target,
            info,
            scope,
            start: head,
            head,
            horizon: Version::ZERO,
            matches_source: true,
            counts: Counts::default(),
            last: HashMap::new(),
            last_write: HashMap::new(),
            queue: Queue::default(),
        })
    }

    /// Remembers a change that the target has.
    pub(super) fn remember(&mut self, change: &Change) {
        let key = hash((&change.table, &change.key));
        let last = match change.live_payload().map(FieldHashes::of) {
            Some(Some(hashes)) => LastChange::Live(hashes),
            Some(None) => return drop(self.last.remove(&key)),
            None => LastChange::Deleted {
                version: change.version,
                clock: change.stamp.clock,
            },
        };
        self.last.insert(key, last);
    }

    /// Remembers a change that the target has with the higher `clock`.
    pub(super) fn remember_raised_clock(&mut self, change: &Change, clock: u64) {
        let key = hash((&change.table, &change.key));
        self.last.insert(key, LastChange::RaisedClock(clock));
    }

    /// Notes `change`, and says whether it repeats the write before it. A log has such a change
    /// for each record that follows its parent to another realm. A target takes a write only once.
    pub(super) fn is_repeat(&mut self, change: &Change) -> bool {
        let key = hash((&change.table, &change.key));
        let write = hash((&change.stamp.op_id, change.live_payload().is_some()));
        let last = self.last_write.insert(key, (change.version, write));
        last.is_some_and(|(version, last)| last == write && version < change.version)
    }

    /// Queues changes that commit together: a group, or one that has none.
    pub(super) async fn send(&mut self, unit: &[Change]) -> Result<()> {
        let Some(first) = unit.first() else {
            return Ok(());
        };
        // A target that authenticates logs every write under the caller's own name.
        let user = first.user.as_ref().filter(|_| self.info.user.is_none());
        let queue = &self.queue;
        let reuses_group = (first.group.iter()).any(|group| queue.groups.contains(group));
        // The results for versions that the target already had show whether it matches the
        // source. That must be known before any change is sent as a patch.
        let passes_start = first.version > self.start
            && (queue.versions.last()).is_some_and(|last| *last <= self.start);
        if user != queue.user.as_ref() || reuses_group || passes_start {
            self.flush().await?;
        }
        let mut ops = Vec::with_capacity(unit.len());
        for change in unit {
            let version = change.version;
            let mut op = if !self.is_repeat(change) {
                self.operation(&pushable(change)?)
            } else if version > self.start {
                // The id is the same each time, so that a second replay adds nothing.
                filler(&change.table, version, format!("{FILLER}:{version}").into())
            } else {
                continue;
            };
            op.group = (change.group.clone()).filter(|_| self.info.has(Capability::Groups));
            ops.push((op, version));
        }
        self.make_room(ops.len(), ops.iter().map(|(op, _)| op.size()).sum())
            .await?;
        for (op, version) in ops {
            // Only a group that is too large for the target is split here.
            self.make_room(1, op.size()).await?;
            self.queue.user = user.cloned();
            self.queue.add(op, version);
        }
        Ok(())
    }

    /// Uses up the versions after `after` and up to `last` with fillers.
    pub(super) async fn fill(&mut self, table: &str, after: Version, last: Version) -> Result<()> {
        for version in (after.get()..last.get()).map(|before| Version::new(before).next()) {
            let op = filler(table, version, OpId::random());
            self.make_room(1, op.size()).await?;
            self.queue.add(op, version);
        }
        Ok(())
    }

    /// Pushes what is queued. A target that bounds the work of one push defers the end of
    /// the batch, which is then sent again.
    pub(super) async fn flush(&mut self) -> Result<()> {
        let queue = std::mem::take(&mut self.queue);
        let mut done = 0;
        while done < queue.ops.len() {
            let (ops, versions) = (&queue.ops[done..], &queue.versions[done..]);
            let results = self.push(ops, queue.user.clone()).await?;
            // If even the first operation is deferred, sending it again would never end.
            let is_deferred = |result: &OpResult| result.code == Some(ErrorCode::RateLimited);
            let judged = (results.iter().position(is_deferred))
                .unwrap_or(results.len())
                .max(1);
            for ((op, version), result) in ops.iter().zip(versions).zip(&results[..judged]) {
                self.count(op, *version, result)?;
            }
            done += judged;
        }
        Ok(())
    }

    async fn push(&mut self, ops: &[Operation], user: Option<UserId>) -> Result<Vec<OpResult>> {
        let mut request = PushRequest::new(self.scope.clone(), ops.to_vec()).with_user(user);
        request.authority = Authority::Copy;
        let response = retry_when_asked(|| self.target.push(request.clone())).await?;
        let answered = response.results.iter().map(|result| &result.op_id);
        if !answered.eq(ops.iter().map(|op| &op.stamp.op_id)) {
            let message = "the target's results are not for the operations sent";
            return Err(Error::new(ErrorKind::Protocol, message));
        }
        self.head = response.head;
        Ok(response.results)
    }

    async fn make_room(&mut self, ops: usize, bytes: usize) -> Result<()> {
        let (queue, limits) = (&self.queue, &self.info.limits);
        if queue.ops.len() + ops > limits.batch_ops || queue.bytes + bytes > limits.batch_bytes {
            self.flush().await?;
        }
        Ok(())
    }

    /// The operation that gives `change`, under its own stamp and id.
    ///
    /// An edit goes as a patch where it can. The target then knows who last set each
    /// field, and an edit that a device still has queued contests only what it would have.
    fn operation(&mut self, change: &Change) -> Operation {
        let (table, key, stamp) = (&change.table, &change.key, change.stamp.clone());
        let last = self.last.get(&hash((table, key)));
        // A key whose tombstone was compacted starts its clock again, below that of
        // the tombstone that the target was sent.
        let to_beat = match last {
            Some(LastChange::Deleted { version, clock }) if *version <= self.horizon => {
                Some(*clock)
            }
            Some(LastChange::RaisedClock(clock)) => Some(*clock),
            _ => None,
        };
        let is_based_on_last =
            self.matches_source && change.version > self.start && self.info.has(Capability::Patch);
        let mut op = match change.live_payload() {
            None => Operation::delete(table, key, stamp),
            Some(payload) => {
                let patch = match (last, &change.changed_fields) {
                    (Some(LastChange::Live(hashes)), Some(changed)) if is_based_on_last => {
                        hashes.patch_to(payload, changed)
                    }
                    _ => None,
                };
                match patch {
                    Some(patch) => Operation::patch(table, key, patch, stamp),
                    None => Operation::put(table, key, payload.clone(), stamp),
                }
            }
        };
        // Without a base version, the target would guess from the clock whether this change
        // overwrote values unseen, and could tell their authors of losses that never were.
        if is_based_on_last && matches!(last, Some(LastChange::Live(_))) {
            op.base_version = Some(change.version.previous());
        }
        op.project.clone_from(&change.project);
        let Some(clock) = to_beat.filter(|clock| *clock >= op.stamp.clock) else {
            self.remember(change);
            return op.with_policy(ConflictPolicy::Lww);
        };
        op.stamp.clock = clock.saturating_add(1).min(Stamp::MAX_CLOCK);
        self.remember_raised_clock(change, op.stamp.clock);
        // No clock beats the highest one, so there the policy has to decide.
        match op.stamp.clock > clock {
            true => op.with_policy(ConflictPolicy::Lww),
            false => op.with_policy(ConflictPolicy::ClientWins),
        }
    }

    fn count(&mut self, op: &Operation, version: Version, result: &OpResult) -> Result<()> {
        let current = result.current.as_ref();
        let refusal = match result.status {
            OpStatus::Applied | OpStatus::Duplicate if op.stamp.device.as_str() == FILLER => {
                return Ok(());
            }
            OpStatus::Applied => {
                // The target had given this version to another change.
                self.matches_source &= version > self.start;
                self.counts.applied += 1;
                return Ok(());
            }
            OpStatus::Duplicate => {
                self.matches_source &= result.version == Some(version);
                self.counts.known += 1;
                return Ok(());
            }
            // The target's own cascade has made this very tombstone.
            OpStatus::Superseded if current.is_some_and(|now| now.stamp == op.stamp) => {
                self.counts.known += 1;
                return Ok(());
            }
            OpStatus::Superseded
                if op.kind == OperationKind::Delete
                    || !self.start.is_zero()
                    || current.is_some_and(|now| now.stamp.beats(&op.stamp)) =>
            {
                self.matches_source = false;
                self.counts.superseded += 1;
                return Ok(());
            }
            OpStatus::Superseded => "by the target's schema, it refers to a deleted record",
            _ => result.error.as_deref().unwrap_or("no reason was given"),
        };
        let record = op.record_key();
        let message = format!("the target refused version {version} ({record}): {refusal}");
        Err(Error::new(ErrorKind::Invalid, message))
    }
}

impl Queue {
    fn add(&mut self, op: Operation, version: Version) {
        self.bytes += op.size();
        self.groups.extend(op.group.clone());
        self.versions.push(version);
        self.ops.push(op);
    }
}

/// Uses up `version` by deleting a record of `table` that never existed.
fn filler(table: &str, version: Version, id: OpId) -> Operation {
    let stamp = Stamp::new(FILLER, id, "0", version.get());
    Operation::delete(table, FILLER, stamp).with_policy(ConflictPolicy::Lww)
}

/// `change` in a form that a push accepts.
///
/// Older servers stored payloads with a repeated member name. And at the highest clock, a
/// server can raise an `hlc` beyond the size limit. Such a change is sent with a low `hlc`,
/// which the target raises in the same way.
fn pushable(change: &Change) -> Result<Change> {
    let mut change = change.clone();
    let payload = change.payload.as_ref();
    change.payload = payload.map(Payload::without_repeated_names).transpose()?;
    if change.stamp.hlc.as_str().len() > Limits::ID_BYTES {
        change.stamp.hlc = "0".into();
    }
    Ok(change)
}

/// Splits a page into what commits together.
pub(super) fn units(changes: &[Change]) -> impl Iterator<Item = &[Change]> {
    changes.chunk_by(|a, b| {
        a.group.is_some() && (&a.group, a.committed_at) == (&b.group, b.committed_at)
    })
}
