use std::collections::{BTreeSet, HashMap, HashSet};

use indexmap::IndexMap;

use super::draft::{Draft, Loaded, Mode, outside_scope};
use super::plan::{Plan, Receipt};
use super::realms::AccessWanted;
use super::rules::Rules;
use crate::merge::Record;
use crate::model::access::Access;
use crate::{
    Authority, Error, ErrorKind, Limits, OpId, Operation, OperationKind, Patch, PushRequest,
    RecordKey, Result, Timestamp, Version,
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
    /// These entries of the index of grants. There are none to load without realms.
    pub access: AccessWanted,
}

/// For a batch that names more users than this, all entries of its realms are loaded.
const FEW_USERS: usize = 8;

/// Turns a batch, and the states that it touches, into writes and results.
///
/// A batch takes one round of loading, and one more for each level of a cascade or a move.
/// With realms, a last round loads the grants.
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
    access: Vec<Access>,
    mode: Mode,
    /// The keys that a delete or a move could reach, and whose children have been asked for.
    reached: HashSet<RecordKey>,
    has_asked_for_moves: bool,
    has_asked_for_access: bool,
    /// The keys whose children were asked for in the last round; none before the first.
    frontier: Option<Vec<RecordKey>>,
}

impl<'a> Planner<'a> {
    /// Checks all that can be checked without storage. Fails if the batch as a
    /// whole is malformed or too large.
    pub fn new(rules: &'a Rules, mut request: PushRequest) -> Result<Self> {
        rules.limits.check_batch(&request)?;
        if rules.schema.has_realms() && !rules.is_stored {
            let message = "the schema has realms, and this provider does not support them";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let member = rules.member(request.user.as_ref(), request.authority)?;
        let mode = match member {
            Some((user, role)) => Mode::Member(user.clone(), role),
            None if request.authority == Authority::Copy && rules.schema.has_access_rules() => {
                Mode::Copy
            }
            None => Mode::Server,
        };
        let scope = &request.scope;
        let refusals = (request.ops.iter_mut())
            .map(|op| {
                op.on_conflict = op.on_conflict.or(rules.schema.policy(&op.table));
                op.project = op.project.take().or_else(|| scope.project.clone());
                rules.limits.check_operation(op)?;
                if mode != Mode::Copy {
                    rules.schema.check_sent(op)?;
                }
                match scope.covers(op.project.as_ref()) {
                    true => Ok(()),
                    false => Err(outside_scope(&op.record_key())),
                }
            })
            .map(Result::err)
            .collect();
        Ok(Self::start(rules, request, refusals, mode))
    }

    /// For edits that have already happened outside the log, such as by SQL. No limit, validator
    /// or rule refuses them, no budget defers them, and nothing cascades. Records still go to
    /// their realms, and their descendants follow them.
    pub fn for_outside_edits(rules: &'a Rules, request: PushRequest) -> Self {
        let refusals = vec![None; request.ops.len()];
        Self::start(rules, request, refusals, Mode::Outside)
    }

    fn start(
        rules: &'a Rules,
        request: PushRequest,
        refusals: Vec<Option<Error>>,
        mode: Mode,
    ) -> Self {
        Self {
            rules,
            request,
            refusals,
            stored: HashMap::new(),
            receipts: HashMap::new(),
            referrers: HashMap::new(),
            access: Vec::new(),
            mode,
            reached: HashSet::new(),
            has_asked_for_moves: false,
            has_asked_for_access: false,
            frontier: None,
        }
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
                let mut reached = Vec::from_iter(children.flatten().cloned());
                if !std::mem::replace(&mut self.has_asked_for_moves, true) {
                    reached.extend(self.maybe_moved());
                }
                (Wanted::default(), reached)
            }
        };
        wanted.children_of = reached;
        wanted.children_of.retain(|key| {
            self.rules.schema.is_referenced(&key.table) && self.reached.insert(key.clone())
        });
        self.frontier = Some(wanted.children_of.clone());
        let has_records = wanted.receipts.is_empty() && wanted.children_of.is_empty();
        if has_records && !std::mem::replace(&mut self.has_asked_for_access, true) {
            wanted.access = self.wanted_access();
        }
        (!has_records || !wanted.access.realms.is_empty()).then_some(wanted)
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

    /// Hands over a stored entry of the index of grants.
    pub fn add_access(&mut self, access: Access) {
        self.access.push(access);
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
            &self.mode,
            Loaded {
                records: self.stored,
                receipts: self.receipts,
                referrers: self.referrers,
                access: self.access,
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

    /// The records that may get another realm, and whose descendants must then follow.
    fn maybe_moved(&self) -> Vec<RecordKey> {
        let schema = &self.rules.schema;
        let may_move = |op: &&Operation| {
            let stored = self.stored.get(&op.record_key());
            let Some(before) = stored.and_then(|record| record.payload.as_ref()) else {
                // Children may be waiting for this record.
                return true;
            };
            let after = match op.kind {
                OperationKind::Patch => Patch::new(op.payload.clone(), op.unset.clone())
                    .apply_to(before)
                    .ok(),
                _ => op.payload.clone(),
            };
            after.is_some_and(|after| {
                schema.home(&op.table, &after) != schema.home(&op.table, before)
            })
        };
        let ops = self.request.ops.iter();
        ops.filter(|op| schema.passes_realm_on(&op.table) && self.can_look_up(op))
            .filter(may_move)
            .map(Operation::record_key)
            .collect()
    }

    /// The entries that the batch is judged by, and those that it may change.
    fn wanted_access(&self) -> AccessWanted {
        let schema = &self.rules.schema;
        if !schema.has_realms() {
            return AccessWanted::default();
        }
        let stored = (self.stored.iter()).map(|(key, record)| (&key.table, &record.payload));
        let written = self.request.ops.iter().map(|op| (&op.table, &op.payload));
        let named = stored.chain(written).flat_map(|(table, payload)| {
            payload.iter().flat_map(|json| schema.grantees(table, json))
        });
        let users = BTreeSet::from_iter(named.chain(self.request.user.clone()));
        let users = (users.len() <= FEW_USERS).then(|| Vec::from_iter(users));
        let realms = self.stored.values().flat_map(|record| &record.realm);
        AccessWanted::new(realms, users)
    }

    /// Whether the operation's ids are safe to pass to a database. Refused operations
    /// are looked up too: one may have applied before the rules changed.
    fn can_look_up(&self, op: &Operation) -> bool {
        Limits::check_table_name(&op.table).is_ok()
            && self.rules.limits.check_key(&op.key).is_ok()
            && Limits::check_id("opId", op.stamp.op_id.as_str()).is_ok()
    }
}
