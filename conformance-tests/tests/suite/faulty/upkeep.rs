use std::collections::BTreeMap;

use synclane_core::*;

use super::{Bug, Faulty, Workspace};

#[async_trait]
impl Compaction for Faulty {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        let disk = self.disk.lock();
        Ok(disk
            .keys()
            .filter(|id| !disk[*id].head.is_zero())
            .cloned()
            .collect())
    }

    async fn compact(&self, id: &WorkspaceId, policy: &RetentionPolicy) -> Result<Compacted> {
        let now = SystemClock.now();
        Ok(self.with(id, |workspace| {
            let last_version_by = |time| {
                let commit = workspace.commits.iter().rfind(|commit| commit.at <= time);
                commit.map_or(Version::ZERO, |commit| commit.last)
            };
            let aged = last_version_by(policy.change_cutoff(now));
            let overdue = last_version_by(policy.device_cutoff(now));
            let devices = workspace
                .devices
                .values()
                .filter(|(report, _)| {
                    let members = &workspace.members;
                    members.is_empty()
                        || report
                            .user
                            .as_ref()
                            .is_none_or(|user| members.contains_key(user))
                })
                .map(|(report, seen)| (report.version, *seen));
            let devices = devices.filter(|_| self.bug != Bug::CompactionIgnoresDevices);
            workspace.horizon = match self.bug {
                Bug::WaitsForDevicesBelowTheHorizon => {
                    workspace.horizon.max(policy.horizon(now, aged, devices))
                }
                _ => policy.next_horizon(now, workspace.horizon, aged, overdue, devices),
            };

            let mut done = Compacted::default();
            done.horizon = workspace.horizon;
            let old: Vec<_> = workspace
                .log
                .range(..=done.horizon)
                .map(|(_, change)| change.clone())
                .collect();
            for change in old {
                if !workspace.is_latest(&change) {
                    done.removed_changes += 1;
                } else if change.payload.is_none() {
                    workspace.records.remove(&change.record_key());
                    done.removed_tombstones += 1;
                } else if self.bug != Bug::CompactionTakesALiveRecord {
                    continue;
                }
                workspace.log.remove(&change.version);
                if self.bug == Bug::CompactionDropsReceipts {
                    workspace.receipts.remove(&change.stamp.op_id);
                }
            }
            done
        }))
    }
}

impl Faulty {
    pub(super) fn cap_devices(&self, workspace: &mut Workspace, latest: &CursorReport) {
        if self.bug == Bug::DevicesNotCapped || latest.user.is_none() {
            return;
        }
        let mut others: Vec<_> = (workspace.devices.values())
            .filter(|(other, _)| other.device != latest.device)
            .filter(|(other, _)| {
                other.user == latest.user || self.bug == Bug::DevicesCappedAcrossUsers
            })
            .map(|(other, seen)| (*seen, other.device.clone()))
            .collect();
        others.sort();
        for (_, device) in others.iter().rev().skip(Limits::DEVICES_PER_USER - 1) {
            workspace.devices.remove(device);
        }
    }

    fn with_members<T>(
        &self,
        id: &WorkspaceId,
        work: impl FnOnce(&mut BTreeMap<UserId, Role>) -> T,
    ) -> Result<T> {
        let id = if self.bug == Bug::MembersSharedAcrossWorkspaces {
            &"all".into()
        } else {
            id
        };
        Ok(self.with(id, |workspace| work(&mut workspace.members)))
    }
}

#[async_trait]
impl Membership for Faulty {
    async fn role(&self, id: &WorkspaceId, user: &UserId) -> Result<Option<Role>> {
        self.with_members(id, |members| members.get(user).copied())
    }

    async fn set_member(&self, id: &WorkspaceId, user: &UserId, role: Role) -> Result<()> {
        self.with_members(id, |members| members.extend([(user.clone(), role)]))
    }

    async fn remove_member(&self, id: &WorkspaceId, user: &UserId) -> Result<bool> {
        if self.bug != Bug::DevicesOutliveTheirMember {
            let is_others = |report: &CursorReport| report.user.as_ref() != Some(user);
            self.with(id, |workspace| {
                workspace.devices.retain(|_, (report, _)| is_others(report))
            });
        }
        self.with_members(id, |members| members.remove(user).is_some())
    }

    async fn members(&self, id: &WorkspaceId) -> Result<Vec<Member>> {
        self.with_members(id, |members| {
            members
                .iter()
                .map(|(user, role)| Member::new(user, *role))
                .collect()
        })
    }
}
