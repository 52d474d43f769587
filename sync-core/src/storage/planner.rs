use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;

use super::draft::{Draft, Loaded, outside_scope};
use super::plan::{Plan, Receipt};
use super::rules::Rules;
use crate::merge::Record;
use crate::{
    Error, Limits, OpId, Operation, OperationKind, PushRequest, RecordKey, Result, Timestamp,
    Version,
};

/// What a [`Planner`] needs loaded from the workspace. What does not exist is
/// simply not handed over.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Wanted {
    /// The states of these keys, tombstones included.
    pub records: Vec<RecordKey>,
    /// The receipts of these operations.
    pub receipts: Vec<OpId>,
    /// The states of the live records that refer to any of these.
    pub children_of: Vec<RecordKey>,
}

/// Turns a batch, and the states that it touches, into writes and results.
///
/// A batch takes one round of loading, and one more for each level of a cascade.
///
/// ```
/// use synclane_core::storage::{Planner, Rules};
/// use synclane_core::*;
///
/// let stamp = Stamp::new("d1", OpId::random(), "h", 1);
/// let ops = vec![Operation::put("notes", "n1", "{}".parse()?, stamp)];
/// let rules = Rules::default();
///
/// let mut planner = Planner::new(&rules, PushRequest::new(Scope::new("w"), ops))?;
/// // Lock the workspace and read its head.
/// while let Some(wanted) = planner.wanted() {
///     // Hand over what exists, with `add_record` and `add_receipt`.
/// #   let _ = wanted;
/// }
/// let plan = planner.plan(Version::ZERO, SystemClock.now());
/// // Store the plan and commit.
/// assert_eq!(plan.response.head, Version::new(1));
/// # Ok::<_, Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Planner<'a> {
    rules: &'a Rules,
    request: PushRequest,
    /// For each operation, the reason to reject it that does not depend on stored data, if any.
    refusals: Vec<Option<Error>>,
    stored: HashMap<RecordKey, Record>,
    receipts: HashMap<OpId, Receipt>,
    /// For each parent, the records that refer to it in storage or in the batch.
    referrers: HashMap<RecordKey, Vec<RecordKey>>,
    /// The keys that a delete of this batch could reach, and whose children have been asked for.
    maybe_deleted: HashSet<RecordKey>,
    /// The keys whose children were asked for in the last round; none before the first.
    frontier: Option<Vec<RecordKey>>,
}

impl<'a> Planner<'a> {
    /// Checks all that can be checked without storage. Fails if the batch as a
    /// whole is malformed or too large.
    pub fn new(rules: &'a Rules, mut request: PushRequest) -> Result<Self> {
        rules.limits.check_batch(&request)?;
        let scope = &request.scope;
        let refusals = (request.ops.iter_mut())
            .map(|op| {
                op.on_conflict = op.on_conflict.or(rules.schema.policy(&op.table));
                op.project = op.project.take().or_else(|| scope.project.clone());
                rules.limits.check_operation(op)?;
                rules.schema.check_table(&op.table)?;
                match scope.covers(op.project.as_ref()) {
                    true => Ok(()),
                    false => Err(outside_scope(&op.record_key())),
                }
            })
            .map(Result::err)
            .collect();
        Ok(Self {
            rules,
            request,
            refusals,
            stored: HashMap::new(),
            receipts: HashMap::new(),
            referrers: HashMap::new(),
            maybe_deleted: HashSet::new(),
            frontier: None,
        })
    }

    /// The batch, with each operation's policy and project filled in from the
    /// schema and the scope.
    pub fn request(&self) -> &PushRequest {
        &self.request
    }

    /// Rejects the operation at `index`, and so its group, for a reason of the
    /// provider's own. A repeat of an operation that was judged before still gets
    /// its first answer.
    pub fn refuse(&mut self, index: usize, reason: Error) {
        if let Some(refusal) = self.refusals.get_mut(index) {
            refusal.get_or_insert(reason);
        }
    }

    /// What to load next, or none when it is time to [`plan`](Self::plan).
    pub fn wanted(&mut self) -> Option<Wanted> {
        let (mut wanted, reached) = match self.frontier.take() {
            None => self.first_round(),
            Some(parents) => {
                let children = parents.iter().filter_map(|key| self.referrers.get(key));
                (Wanted::default(), children.flatten().cloned().collect())
            }
        };
        wanted.children_of = reached;
        wanted.children_of.retain(|key| {
            self.rules.schema.is_referenced(&key.table) && self.maybe_deleted.insert(key.clone())
        });
        self.frontier = Some(wanted.children_of.clone());
        let is_done = wanted.receipts.is_empty() && wanted.children_of.is_empty();
        (!is_done).then_some(wanted)
    }

    /// Hands over the stored state of a key.
    pub fn add_record(&mut self, key: RecordKey, record: Record) {
        if let Some(payload) = &record.payload {
            for parent in self.rules.schema.parents(&key.table, payload) {
                self.referrers.entry(parent).or_default().push(key.clone());
            }
        }
        self.stored.insert(key, record);
    }

    /// Hands over a stored receipt.
    pub fn add_receipt(&mut self, receipt: Receipt) {
        self.receipts.insert(receipt.op_id.clone(), receipt);
    }

    /// Judges the batch, for a workspace whose latest version is `head`.
    ///
    /// A group is judged where its first operation stands, so that its versions
    /// are adjacent. Once the batch has used up its [`PushBudget`](super::PushBudget),
    /// the remaining operations are deferred.
    pub fn plan(self, head: Version, now: Timestamp) -> Plan {
        #[derive(PartialEq, Eq, Hash)]
        enum Unit<'a> {
            Group(&'a crate::GroupId),
            Single(usize),
        }

        let mut units = IndexMap::<_, Vec<usize>>::with_capacity(self.request.ops.len());
        for (index, op) in self.request.ops.iter().enumerate() {
            let unit = op.group.as_ref().map_or(Unit::Single(index), Unit::Group);
            units.entry(unit).or_default().push(index);
        }
        let mut draft = Draft::new(
            self.rules,
            &self.request,
            &self.refusals,
            Loaded {
                records: self.stored,
                receipts: self.receipts,
                referrers: self.referrers,
            },
            head,
            now,
        );
        for members in units.values() {
            draft.judge_unit(members);
        }
        draft.into_plan()
    }

    /// What the operations themselves name, and the keys that they delete.
    fn first_round(&mut self) -> (Wanted, Vec<RecordKey>) {
        let (mut wanted, mut deleted) = (Wanted::default(), Vec::new());
        for op in self
            .request
            .ops
            .iter()
            .filter(|op| self.can_look_up(op))
            .collect::<Vec<_>>()
        {
            wanted.receipts.push(op.stamp.op_id.clone());
            wanted.records.push(op.record_key());
            match (op.kind, &op.payload) {
                (OperationKind::Delete, _) => deleted.push(op.record_key()),
                (_, Some(payload)) => {
                    for parent in self.rules.schema.parents(&op.table, payload) {
                        wanted.records.push(parent.clone());
                        self.referrers
                            .entry(parent)
                            .or_default()
                            .push(op.record_key());
                    }
                }
                (_, None) => {}
            }
        }
        // Sorting lets `dedup` work, and makes the look-ups in a B-tree faster.
        wanted.records.sort_unstable();
        wanted.records.dedup();
        wanted.receipts.sort_unstable();
        wanted.receipts.dedup();
        (wanted, deleted)
    }

    /// Whether the operation's ids are safe to pass to a database. Refused operations
    /// are looked up too: one may have applied before the rules changed.
    fn can_look_up(&self, op: &Operation) -> bool {
        Limits::check_table_name(&op.table).is_ok()
            && self.rules.limits.check_key(&op.key).is_ok()
            && Limits::check_id("opId", op.stamp.op_id.as_str()).is_ok()
    }
}
