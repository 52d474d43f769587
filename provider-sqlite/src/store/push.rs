//! Loading what the planner asks for, and storing what it decides.

use rusqlite::Connection;
use synclane_core::storage::{Planner, RulesInForce, Wanted};
use synclane_core::{PushRequest, PushResponse, Timestamp};

use super::index::{Hasher, KEYS, OPS};
use super::tail::{Tail, versions};
use super::{Store, Workspace, access, links, log, receipts};
use crate::error::DbResult;

impl Store {
    pub(crate) fn push(
        &mut self,
        rules: &RulesInForce,
        request: &PushRequest,
        now: Timestamp,
    ) -> DbResult<PushResponse> {
        let (db, name) = (&self.db, &request.scope.workspace);
        let rules = super::rules::in_force(db, rules)?;
        let mut planner = Planner::new(&rules, request.clone())?;
        let mut workspace = Workspace::load(db, name)?;
        let hasher = Hasher::load(db)?;
        let mut tail = self.tails.take(db, &workspace, hasher)?;

        while let Some(wanted) = planner.wanted() {
            load(db, &workspace, hasher, &tail, &wanted, &mut planner)?;
            if !wanted.children_of.is_empty() {
                // A process with other references may have opened the file meanwhile.
                self.links.rebuild_for(db, &rules.schema)?;
                links::load_children(db, &workspace, hasher, &wanted.children_of, &mut planner)?;
            }
        }
        let plan = planner.plan(workspace.head(), now);

        if plan.commit.is_some() || !plan.receipts.is_empty() {
            workspace.create(db, name)?;
        }
        let (is_receipt, separate) = receipts::split(&plan);
        receipts::insert(db, &workspace, hasher, &separate)?;
        if let Some(commit) = plan.commit {
            workspace.add_commit(db, commit)?;
            log::append(db, &workspace, &plan.changes, &is_receipt)?;
            log::mark_latest(db, &workspace, &plan.records)?;
            access::store(db, &workspace, &plan.access)?;
            self.links.refresh(db)?;
            self.links.update(db, &workspace, hasher, &plan.records)?;
            self.moved.insert(name.clone());
        }

        for (change, is_receipt) in plan.changes.iter().zip(is_receipt) {
            tail.keys
                .insert((hasher.key(&change.table, &change.key), change.version));
            if is_receipt {
                tail.ops
                    .insert((hasher.op(change.stamp.op_id.as_str()), change.version));
            }
        }
        self.tails.keep(db, &workspace, hasher, tail)?;
        Ok(plan.response)
    }
}

/// Hands `planner` those of the wanted records, receipts and grants that exist.
fn load(
    db: &Connection,
    workspace: &Workspace,
    hasher: Hasher,
    tail: &Tail,
    wanted: &Wanted,
    planner: &mut Planner<'_>,
) -> DbResult<()> {
    let mut keys = KEYS.search(db, workspace.id)?;
    for key in &wanted.records {
        let hash = hasher.key(&key.table, &key.key);
        let at = |version| log::record_at(db, workspace, version, key);
        if let Some(record) = keys.find(hash, versions(&tail.keys, hash), at)? {
            planner.add_record(key.clone(), record);
        }
    }
    let mut ops = OPS.search(db, workspace.id)?;
    for op in &wanted.receipts {
        let hash = hasher.op(op.as_str());
        let at = |version| receipts::at(db, workspace, version, op);
        if let Some(receipt) = ops.find(hash, versions(&tail.ops, hash), at)? {
            planner.add_receipt(receipt);
        }
    }
    for entry in access::load(db, workspace, &wanted.access)? {
        planner.add_access(entry);
    }
    Ok(())
}
