use std::collections::{BTreeMap, BTreeSet, HashMap};

use futures_util::FutureExt;

use super::realms::{Lookups, RealmIndex};
use crate::merge::Record;
use crate::storage::{Commit, PageBuilder, Planner, RealmReader, Receipt, Reindex, Rules};
use crate::{
    Change, Compacted, CursorReport, DeviceId, Limits, OpId, Page, PullRequest, PushResponse,
    RecordKey, Result, RetentionPolicy, Role, Schema, Timestamp, UserId, Version,
};

#[derive(Clone, Debug, Default)]
pub(super) struct Workspace {
    pub(super) head: Version,
    pub(super) members: BTreeMap<UserId, Role>,
    horizon: Version,
    log: BTreeMap<Version, Change>,
    records: HashMap<RecordKey, Record>,
    children: HashMap<RecordKey, BTreeSet<RecordKey>>,
    receipts: HashMap<OpId, Receipt>,
    /// By last version.
    commits: BTreeMap<Version, Commit>,
    devices: HashMap<DeviceId, Device>,
    realms: RealmIndex,
}

#[derive(Clone, Debug)]
struct Device {
    cursor: Version,
    seen: Timestamp,
    owner: Option<UserId>,
}

impl Workspace {
    pub(super) fn push(&mut self, mut planner: Planner<'_>, now: Timestamp) -> PushResponse {
        while let Some(wanted) = planner.wanted() {
            let children = wanted
                .children_of
                .iter()
                .filter_map(|key| self.children.get(key));
            for key in wanted.records.iter().chain(children.flatten()) {
                if let Some(record) = self.records.get(key) {
                    planner.add_record(key.clone(), record.clone());
                }
            }
            for receipt in wanted
                .receipts
                .iter()
                .filter_map(|id| self.receipts.get(id))
            {
                planner.add_receipt(receipt.clone());
            }
            for entry in self.realms.access(&wanted.access) {
                planner.add_access(entry);
            }
        }

        let plan = planner.plan(self.head, now);
        for write in plan.records {
            for parent in write.parents_removed {
                self.children.entry(parent).or_default().remove(&write.key);
            }
            for parent in write.parents_added {
                self.children
                    .entry(parent)
                    .or_default()
                    .insert(write.key.clone());
            }
            self.records.insert(write.key, write.record);
        }
        plan.changes
            .iter()
            .for_each(|change| self.realms.add_change(change));
        plan.access
            .into_iter()
            .for_each(|entry| self.realms.set_access(entry));
        self.log.extend(
            plan.changes
                .into_iter()
                .map(|change| (change.version, change)),
        );
        self.receipts
            .extend(plan.receipts.into_iter().map(|r| (r.op_id.clone(), r)));
        self.commits
            .extend(plan.commit.map(|commit| (commit.last, commit)));
        self.head = plan.response.head;
        plan.response
    }

    pub(super) fn pull(&self, request: &PullRequest, rules: &Rules) -> Result<Page> {
        let reader = RealmReader::new(rules, request)?;
        let builder = PageBuilder::new(request, &rules.limits, self.head, self.horizon)?;
        Commit::verify(
            request,
            Commit::version_to_verify(request)?.and_then(|v| self.commit_at(v)),
        )?;
        let mut page = match reader {
            Some(reader) => {
                let mut lookups = Lookups {
                    log: &self.log,
                    records: &self.records,
                    index: &self.realms,
                };
                let reading = reader.read(builder, self.realms.generation, &mut lookups);
                reading.now_or_never().expect("memory never has to wait")?
            }
            None => self.read_all(request, builder),
        };
        let end = Commit::checkpoint_version(request, &page);
        page.checkpoint = self
            .commit_at(end)
            .and_then(|commit| commit.checkpoint(end));
        Ok(page)
    }

    fn read_all(&self, request: &PullRequest, mut builder: PageBuilder<'_>) -> Page {
        for (_, change) in self.log.range(request.cursor.next()..) {
            let skip = request.latest_only && !is_latest(&self.records, change);
            if !skip && !builder.offer(change.clone()) {
                break;
            }
        }
        builder.finish()
    }

    /// Builds the indexes of references and of realms for another schema.
    pub(super) fn reindex(&mut self, schema: &Schema, has_new_realms: bool) {
        self.children.clear();
        for (key, record) in &self.records {
            for parent in record
                .payload
                .iter()
                .flat_map(|json| schema.parents(&key.table, json))
            {
                self.children.entry(parent).or_default().insert(key.clone());
            }
        }
        if !has_new_realms {
            return;
        }
        let mut reindex = Reindex::new(schema);
        for change in self.log.values_mut() {
            (change.realm, change.left_realm) = (reindex.realm_of_history(), None);
        }
        self.records
            .values_mut()
            .for_each(|record| record.realm = None);
        for pass in reindex.passes() {
            for (key, record) in &mut self.records {
                if let Some(change) = self.log.get_mut(&record.version)
                    && reindex.pass_of(&key.table) == pass
                {
                    change.realm = Some(reindex.place(change));
                    record.realm.clone_from(&change.realm);
                }
            }
        }
        self.realms = RealmIndex::new(self.log.values(), reindex.finish());
    }

    pub(super) fn report(&mut self, report: &CursorReport, now: Timestamp) -> Result<()> {
        let owner = self
            .devices
            .get(&report.device)
            .and_then(|device| device.owner.clone());
        report.check_owner(owner.as_ref())?;
        let owner = owner.or_else(|| report.user.clone());
        if let Some(owner) = &owner {
            self.make_room_for_device(owner, &report.device);
        }
        let device = Device {
            cursor: report.version,
            seen: now,
            owner,
        };
        self.devices.insert(report.device.clone(), device);
        Ok(())
    }

    /// Forgets the least recently seen devices of `owner`, so that `device` fits the cap.
    fn make_room_for_device(&mut self, owner: &UserId, device: &DeviceId) {
        let mut others: Vec<_> = (self.devices.iter())
            .filter(|(id, other)| *id != device && other.owner.as_ref() == Some(owner))
            .map(|(id, other)| (other.seen, id.clone()))
            .collect();
        others.sort_unstable();
        for (_, id) in others.iter().rev().skip(Limits::DEVICES_PER_USER - 1) {
            self.devices.remove(id);
        }
    }

    pub(super) fn remove_member(&mut self, user: &UserId) -> bool {
        self.devices
            .retain(|_, device| device.owner.as_ref() != Some(user));
        self.members.remove(user).is_some()
    }

    pub(super) fn compact(&mut self, policy: &RetentionPolicy, now: Timestamp) -> Compacted {
        let aged = self.last_version_by(policy.change_cutoff(now));
        let overdue = self.last_version_by(policy.device_cutoff(now));
        // A report can arrive just after its user was removed.
        let may_read = |user| self.members.is_empty() || self.members.contains_key::<UserId>(user);
        let cursors = (self.devices.values())
            .filter(|device| device.owner.as_ref().is_none_or(may_read))
            .map(|device| (device.cursor, device.seen));
        self.horizon = policy.next_horizon(now, self.horizon, aged, overdue, cursors);

        let mut done = Compacted {
            horizon: self.horizon,
            ..Compacted::default()
        };
        self.log.retain(|version, change| {
            if *version > done.horizon {
                true
            } else if !is_latest(&self.records, change) {
                done.removed_changes += 1;
                false
            } else if change.payload.is_none() {
                self.records.remove(&change.record_key());
                done.removed_tombstones += 1;
                false
            } else {
                true
            }
        });

        self.realms.compact(self.horizon, &self.log);
        // The commit at the horizon stays, so that cursors below it still get a checkpoint.
        let expired = self
            .last_version_by(policy.receipt_cutoff(now))
            .min(self.horizon);
        self.commits.retain(|last, _| *last >= expired);
        self.receipts
            .retain(|_, receipt| receipt.version >= expired);
        done
    }

    fn commit_at(&self, version: Version) -> Option<Commit> {
        self.commits
            .range(version..)
            .next()
            .map(|(_, commit)| *commit)
    }

    /// The last version up to which every commit was made by `time`.
    fn last_version_by(&self, time: Timestamp) -> Version {
        let made = self.commits.values().take_while(|commit| commit.at <= time);
        made.last().map_or(Version::ZERO, |commit| commit.last)
    }
}

fn is_latest(records: &HashMap<RecordKey, Record>, change: &Change) -> bool {
    let record = records.get(&change.record_key());
    record.is_some_and(|record| record.version == change.version)
}
