//! What the oracle remembers of each device and its user.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use synclane_client::{Conflict, Entry, EntryId, EntryState, Resolution};
use synclane_core::{OpId, Operation, ProviderInfo, RecordKey, Timestamp, Version};

use super::history::History;
use super::record::{Edit, Record, Records, decode, is_on};
use super::sight::Sight;
use crate::simulation::plan::{Plan, Workload};
use crate::simulation::users::{RealmPlan, User};

pub(in crate::simulation) struct Oracle {
    pub(in crate::simulation) history: History,
    pub(in crate::simulation) devices: Vec<DeviceState>,
    /// The values that more than one operation may write. Every other value can be traced
    /// to a single write.
    pub(super) repeated_values: BTreeSet<u64>,
    pub(super) realms: Option<RealmPlan>,
    pub(super) workload: Workload,
    /// How many votes users have cast in each poll.
    pub(super) votes_cast: BTreeMap<RecordKey, usize>,
    last_value: u64,
}

/// One replica's file. A backup of the file takes a copy of this along.
#[derive(Clone, Default)]
pub(in crate::simulation) struct DeviceState {
    pub(in crate::simulation) writes: Vec<Write>,
    pub(in crate::simulation) transactions: Vec<Vec<EntryId>>,
    pub(in crate::simulation) discarded: BTreeSet<EntryId>,
    /// The deletes that the user retried after they were held for their cascade.
    pub(in crate::simulation) forced: BTreeSet<EntryId>,
    /// The missing records that the user has put back or forgotten since the last sight.
    pub(in crate::simulation) decided: BTreeSet<RecordKey>,
    /// Whether the user has ever chosen to refill a server.
    pub(in crate::simulation) refills: bool,
    /// Whether the user has ever accepted a new server.
    pub(in crate::simulation) has_accepted: bool,
    /// The highest version that a scan may have skipped.
    pub(in crate::simulation) scanned_to: Version,
    pub(in crate::simulation) subscriptions: BTreeMap<RecordKey, Subscribed>,
    pub(super) last: Option<Sight>,
    pub(super) reads: ReadHistory,
    /// Whether it has ever had a filter, and whether one of those named a project.
    pub(super) has_filtered: bool,
    pub(super) has_had_project: bool,
    /// The entries that were contested when their record's conflict was resolved.
    pub(super) resolved: BTreeSet<EntryId>,
    /// The entries that a resolution kept, which are then writes made knowingly.
    pub(super) kept: BTreeSet<EntryId>,
    /// The entries that say that a confirmed write was replaced.
    pub(super) loss_reports: BTreeSet<EntryId>,
    /// Whether a backup of its file is in use, or it is that backup.
    pub(super) has_clone: bool,
    /// The entries that put a missing record back, with that record.
    pub(super) put_back: BTreeMap<EntryId, Record>,
    /// The entries that were open in a backup of the file, so that a clone has them too.
    pub(super) shared: BTreeSet<EntryId>,
    /// For a file from a backup, how many changes had been logged when it was put to use.
    pub(super) restored_at: usize,
    /// Whether the log had been compacted when it first read from it.
    pub(super) joined_late: bool,
    /// Whether it had read from a server that was then replaced by an unrelated one.
    pub(super) has_lost_its_server: bool,
    /// The operations that were confirmed by a server that is no longer in use.
    pub(super) confirmed_elsewhere: BTreeSet<OpId>,
    /// The entries that must lose their values if their record is evicted.
    pub(super) erasable: BTreeSet<EntryId>,
    /// Each operation as it was first sent.
    pub(super) sent: BTreeMap<OpId, Operation>,
    /// For each timeline and operation, the version that the device had certainly read
    /// when it first sent the operation there.
    pub(super) known_when_sent: BTreeMap<(usize, OpId), Version>,
}

/// Whether a device will be subscribed to a list at the end of the run.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::simulation) enum Subscribed {
    Yes,
    No,
    /// That depends on how its clock jumps.
    Perhaps,
}

/// What an application has read so far.
#[derive(Clone, Default)]
pub(super) struct ReadHistory {
    /// Whether a first scan has ended, and no other begun.
    pub(super) is_whole: bool,
    /// The number of a timeline, and the version up to which the device has certainly read it.
    pub(super) known: (usize, Version),
    /// The values that it saw in a field, and then saw replaced.
    pub(super) replaced: BTreeSet<(RecordKey, String, u64)>,
    /// The records that stayed for their open entries when the filter left them out.
    /// They miss what others write, until a scan has ended.
    pub(super) lingering: BTreeSet<RecordKey>,
}

/// A write that a replica accepted, and what its author knew.
#[derive(Clone)]
pub(in crate::simulation) struct Write {
    pub(in crate::simulation) entry: EntryId,
    pub(in crate::simulation) key: RecordKey,
    pub(in crate::simulation) edit: Edit,
    /// Whether its policy is `client_wins`.
    pub(in crate::simulation) insists: bool,
    /// The record as it was shown.
    pub(in crate::simulation) saw: Option<Record>,
    /// Whether an earlier write of the record was still under way.
    pub(in crate::simulation) was_writing: bool,
    /// The records that were still shown after it.
    pub(in crate::simulation) spared: Records,
    pub(in crate::simulation) cursor: Version,
    /// The device's time, if that was about right.
    pub(in crate::simulation) at: Option<Timestamp>,
}

/// Why an entry is in the outbox.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    User,
    /// It is the copy that a resolution leaves in the history.
    Resolution,
    /// It says that a confirmed write was replaced.
    LossReport,
    PutBack,
}

impl Oracle {
    pub(in crate::simulation) fn new(provider: ProviderInfo, plan: &Plan) -> Self {
        Self {
            history: History::new(provider, plan.realms.is_some()),
            realms: plan.realms,
            workload: plan.workload(),
            votes_cast: BTreeMap::new(),
            devices: vec![DeviceState::default(); plan.devices],
            repeated_values: BTreeSet::new(),
            last_value: 0,
        }
    }

    pub(super) fn user_of(&self, device: usize) -> Option<User> {
        self.realms.map(|realms| realms.user_of(device))
    }

    pub(in crate::simulation) fn fresh_value(&mut self) -> u64 {
        self.last_value += 1;
        self.last_value
    }

    /// Notes that the values of `edit` may be written a second time.
    pub(in crate::simulation) fn may_repeat(&mut self, edit: &Edit) {
        let values = edit.fields().map(|(_, value)| value);
        self.repeated_values
            .extend(values.filter_map(Value::as_u64));
    }

    pub(in crate::simulation) fn resolved(
        &mut self,
        device: usize,
        conflict: &Conflict,
        how: &Resolution,
        sight: &Sight,
    ) {
        let own = &mut self.devices[device];
        own.resolved.extend(&conflict.entries);
        if *how == Resolution::Theirs {
            return;
        }
        let key = RecordKey::new(&conflict.table, &conflict.key);
        own.kept.extend(sight.open_on(&key).map(|entry| entry.id));
        let mine = conflict.mine.as_ref().map(decode).unwrap_or_default();
        self.may_repeat(&Edit::Put(mine));
    }

    /// Whether a refill may have sent `op` again, as a put of the whole record.
    pub(super) fn was_refilled(&self, op: &OpId) -> bool {
        self.devices.iter().any(|device| device.refills)
            && (self.history.former.iter()).any(|former| former.find(op).is_some())
    }

    /// The writes behind an operation that `device` has sent. There are none if the user
    /// has since made it another write, by resolving a conflict.
    pub(super) fn writes_behind(&self, device: usize, op: &OpId) -> Vec<&Write> {
        let own = &self.devices[device];
        let mut entries = own.last.iter().flat_map(|sight| &sight.entries);
        let entry = entries.find(|entry| entry.op_id == *op && !own.kept.contains(&entry.id));
        entry.map_or(Vec::new(), |entry| own.writes_of(entry.id))
    }
}

impl DeviceState {
    /// The writes that are folded into an entry, oldest first.
    pub(super) fn writes_of(&self, entry: EntryId) -> Vec<&Write> {
        let writes = self.writes.iter();
        writes.filter(|write| write.entry == entry).collect()
    }

    pub(in crate::simulation) fn cursor(&self) -> Version {
        let last = self.last.as_ref();
        last.map_or(Version::ZERO, |sight| sight.status.cursor)
    }

    pub(in crate::simulation) fn subscribed(&self, list: &RecordKey) -> Subscribed {
        self.subscriptions
            .get(list)
            .copied()
            .unwrap_or(Subscribed::No)
    }

    pub(super) fn origin(&self, entry: &Entry) -> Origin {
        if self.writes.iter().any(|write| write.entry == entry.id) {
            Origin::User
        } else if entry.id.to_string().starts_with('-') {
            Origin::PutBack
        } else if entry.state == EntryState::Discarded {
            Origin::Resolution
        } else if self.loss_reports.contains(&entry.id) {
            Origin::LossReport
        } else {
            Origin::User
        }
    }

    /// A replica may split a folded entry into one entry for each write. This gives each
    /// new entry that nobody wrote the next of the writes that were folded before it.
    pub(super) fn follow_unfolding(&mut self, sight: &Sight) {
        for entry in &sight.entries {
            let is_new = (self.last.as_ref()).is_none_or(|last| last.entry(entry.id).is_none());
            if !is_new || self.origin(entry) != Origin::User || !self.writes_of(entry.id).is_empty()
            {
                continue;
            }
            let is_given_up = |id| {
                let last = self.last.as_ref().and_then(|last| last.entry(id));
                last.is_some_and(|it| {
                    matches!(it.state, EntryState::Discarded | EntryState::Cancelled)
                })
            };
            let earlier = self.writes.iter().filter(|write| {
                write.entry < entry.id && is_on(entry, &write.key) && !is_given_up(write.entry)
            });
            let folded = earlier.map(|write| write.entry).max().unwrap_or(entry.id);
            let mut steps = (0..self.writes.len()).filter(|at| self.writes[*at].entry == folded);
            if let Some(at) = steps.nth(1) {
                for write in self.writes[at..].iter_mut().filter(|it| it.entry == folded) {
                    write.entry = entry.id;
                }
                for set in [&mut self.kept, &mut self.shared] {
                    if set.contains(&folded) {
                        set.insert(entry.id);
                    }
                }
            }
        }
    }
}
