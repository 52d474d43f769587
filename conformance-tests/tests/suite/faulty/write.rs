use std::time::Duration;

use synclane_conformance::Backend;
use synclane_core::merge::{History, Record};
use synclane_core::storage::{Plan, Planner};
use synclane_core::*;

use super::{Bug, Faulty, Workspace};

impl Faulty {
    pub(super) async fn write(&self, mut request: PushRequest) -> Result<PushResponse> {
        let id = request.scope.workspace.clone();
        let mut rules = self.rules.clone();
        match self.bug {
            Bug::PushHangs => std::future::pending().await,
            Bug::PushPanics => panic!("the index is out of range"),
            // The previous commit reaches the disk only now.
            Bug::AcknowledgesBeforeFlushing => self.backup().await.unwrap(),
            Bug::BadOperationFailsTheBatch => request
                .ops
                .iter()
                .try_for_each(|op| rules.limits.check_operation(op))?,
            Bug::PayloadLimitNotEnforced => rules.limits.payload_bytes = usize::MAX,
            Bug::UserNotPassedOn => request.user = None,
            _ => {}
        }
        request
            .ops
            .iter_mut()
            .for_each(|op| self.receive(op, &request.scope));
        if self.bug == Bug::PushIgnoresTheScopesProject {
            request.scope.project = None;
        }

        if self.bug == Bug::NoReceiptsForDeltas {
            self.with(&id, |workspace| {
                for op in request.ops.iter().filter(|op| !op.deltas.is_empty()) {
                    workspace.receipts.remove(&op.stamp.op_id);
                }
            });
        }

        let mut planner = Planner::new(&rules, request)?;
        if self.bug == Bug::OperationIdsSharedAcrossWorkspaces {
            let disk = self.disk.lock();
            let all = disk
                .values()
                .flat_map(|workspace| workspace.receipts.values());
            all.for_each(|receipt| planner.add_receipt(receipt.clone()));
        }
        if self.bug == Bug::LoadsBeforeLocking {
            self.with(&id, |workspace| self.load(workspace, &mut planner));
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        let (mut response, uncommitted) = self.with(&id, |workspace| {
            self.load(workspace, &mut planner);
            let mut plan = planner.plan(self.head_of(workspace), SystemClock.now());
            let late = self.bug == Bug::VersionVisibleBeforeAnEarlierOne;
            let uncommitted = if late {
                std::mem::take(&mut plan.changes)
            } else {
                Vec::new()
            };
            (self.store(workspace, plan), uncommitted)
        });
        if !uncommitted.is_empty() {
            tokio::time::sleep(Duration::from_millis(uncommitted.len() as u64)).await;
            self.with(&id, |workspace| {
                workspace
                    .log
                    .extend(uncommitted.into_iter().map(|c| (c.version, c)))
            });
        }
        self.heads.moved(&id);
        if self.bug == Bug::ResultsSortedByStatus {
            response
                .results
                .sort_by_key(|result| result.status != OpStatus::Applied);
        }
        Ok(response)
    }

    fn receive(&self, op: &mut Operation, scope: &Scope) {
        let text = op.payload.as_ref().map(Payload::to_string);
        match (self.bug, text) {
            (Bug::DeleteIgnoresStamps, None) => op.on_conflict = Some(ConflictPolicy::ClientWins),
            (Bug::SeenVersionDropped, _) => op.seen_version = None,
            (Bug::ClientWinsNeedsABase, _) if op.base_version.is_none() => op.on_conflict = None,
            (Bug::RepeatedNamesCollapsed, _) => {
                op.payload = op
                    .payload
                    .take()
                    .map(|json| json.without_repeated_names().unwrap())
            }
            (Bug::DeltasDropped, _) => op.deltas.clear(),
            (Bug::OverridesDropped, _) => op.overrides.clear(),
            (Bug::AmountsThroughF64, _) => {
                for amount in op.deltas.values_mut().flat_map(|delta| &mut delta.add) {
                    *amount = Payload::encode(&amount.decode::<f64>().unwrap()).unwrap();
                }
            }
            (Bug::SetEditsInOrderOfArrival, _) if !op.deltas.is_empty() => {
                op.base_version = Some(u64::MAX.into())
            }
            (Bug::GroupsIgnoredOnPush, _) => op.group = None,
            (Bug::PushIgnoresTheScopesProject, _) => {
                op.project = op.project.take().or(scope.project.clone())
            }
            (Bug::NulStrippedFromStrings, Some(text)) => {
                op.payload = text.replace("\\u0000", "").parse().ok()
            }
            (Bug::IntegersThroughF64, Some(text)) => {
                // Only a lone integer is touched, so that no other loss gives the bug away.
                if let Ok(serde_json::Value::Object(mut record)) = serde_json::from_str(&text)
                    && let Some(number) = record.get("v").and_then(serde_json::Value::as_i64)
                {
                    record.insert("v".into(), (number as f64 as i64).into());
                    op.payload = Payload::encode(&record).ok();
                }
            }
            _ => {}
        }
    }

    fn load(&self, workspace: &Workspace, planner: &mut Planner<'_>) {
        let mut round = 0;
        while let Some(mut wanted) = planner.wanted() {
            round += 1;
            if self.bug == Bug::CascadeStopsAtChildren && round > 1 {
                wanted.children_of.clear();
            }
            for (key, record) in &workspace.records {
                let parents = record
                    .payload
                    .iter()
                    .flat_map(|json| self.rules.schema.parents(&key.table, json));
                let mut parents = parents.take(if wanted.children_of.is_empty() {
                    0
                } else {
                    usize::MAX
                });
                if wanted.records.contains(key)
                    || parents.any(|parent| wanted.children_of.contains(&parent))
                {
                    planner.add_record(key.clone(), self.as_loaded(record.clone()));
                }
            }
            for receipt in wanted
                .receipts
                .iter()
                .filter_map(|id| workspace.receipts.get(id))
            {
                planner.add_receipt(receipt.clone());
            }
        }
    }

    fn as_loaded(&self, mut record: Record) -> Record {
        match self.bug {
            // Any arriving stamp beats an empty text, so it wins wherever it ties.
            Bug::GreaterOrEqualOnClocks => record.stamp.hlc = "".into(),
            Bug::GreaterOrEqualOnHlcs => record.stamp.op_id = "".into(),
            Bug::ClockStoredIn32Bits => record.stamp.clock &= 0xffff_ffff,
            Bug::FieldHistoryNotStored => record.history = History::default(),
            _ => {}
        }
        record
    }

    fn store(&self, workspace: &mut Workspace, mut plan: Plan) -> PushResponse {
        workspace.records.extend(
            plan.records
                .into_iter()
                .map(|write| (write.key, write.record)),
        );
        match self.bug {
            Bug::DeleteRemovesTheRow => workspace
                .records
                .retain(|_, record| record.payload.is_some()),
            Bug::ReplacedWritesNotStored => plan
                .changes
                .iter_mut()
                .for_each(|change| change.replaced.clear()),
            Bug::HlcStoredIn256Bytes => plan.changes.iter_mut().for_each(|change| {
                let hlc = change.stamp.hlc.as_str();
                change.stamp.hlc = hlc.get(..256).unwrap_or(hlc).into();
                // Otherwise a random id would settle the tie that this leaves.
                change.stamp.op_id = "".into();
            }),
            Bug::NoReceiptsForLosers => plan
                .receipts
                .retain(|receipt| receipt.status == OpStatus::Applied),
            _ => {}
        }
        workspace.log.extend(
            plan.changes
                .into_iter()
                .map(|change| (change.version, change)),
        );
        workspace.receipts.extend(
            plan.receipts
                .into_iter()
                .map(|receipt| (receipt.op_id.clone(), receipt)),
        );
        workspace.commits.extend(plan.commit);
        workspace.head = plan.response.head;
        plan.response
    }
}
