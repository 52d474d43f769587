//! What the planner asks of storage, and what it gives it.

use std::collections::HashMap;

use synclane_core::merge::Record;
use synclane_core::storage::{Plan, Planner, Rules};
use synclane_core::*;

/// Stored folders, which count the rounds of loading that a batch takes.
#[derive(Default)]
struct Folders {
    records: HashMap<RecordKey, Record>,
    children: HashMap<RecordKey, Vec<RecordKey>>,
}

fn key(name: &str) -> RecordKey {
    RecordKey::new("folders", name)
}

fn stamp(clock: u64) -> Stamp {
    Stamp::new("d", OpId::random(), "h", clock)
}

fn under(parent: &str) -> Payload {
    format!(r#"{{"parent":"{parent}"}}"#).parse().unwrap()
}

fn delete(name: &str) -> Operation {
    Operation::delete("folders", name, stamp(2))
}

/// Folders, each of which may be in another.
pub(crate) fn rules() -> Rules {
    let folders = Table::new().with_reference("parent", "folders");
    Rules::new(Schema::new().with_table("folders", folders)).unwrap()
}

impl Folders {
    fn add(&mut self, name: &str, parent: &str) {
        let record = Record::new(Some(under(parent)), stamp(1), self.head().next());
        self.records.insert(key(name), record);
        self.children
            .entry(key(parent))
            .or_default()
            .push(key(name));
    }

    fn head(&self) -> Version {
        Version::new(self.records.len() as u64)
    }

    /// The plan, and the rounds of loading.
    fn plan(&self, ops: Vec<Operation>) -> (Plan, usize) {
        let rules = rules();
        let mut planner = Planner::new(&rules, PushRequest::new(Scope::new("w"), ops)).unwrap();
        let mut rounds = 0;
        while let Some(wanted) = planner.wanted() {
            rounds += 1;
            let children = wanted
                .children_of
                .iter()
                .filter_map(|key| self.children.get(key));
            for key in wanted.records.iter().chain(children.flatten()) {
                if let Some(record) = self.records.get(key) {
                    planner.add_record(key.clone(), record.clone());
                }
            }
        }
        (planner.plan(self.head(), SystemClock.now()), rounds)
    }
}

#[test]
fn a_batch_without_deletes_takes_one_round() {
    let put = |n| Operation::put("folders", format!("f{n}"), under("root"), stamp(1));
    let (plan, rounds) = Folders::default().plan((0..1000).map(put).collect());
    assert_eq!((plan.changes.len(), rounds), (1000, 1));
}

#[test]
fn an_empty_batch_loads_and_stores_nothing() {
    let (plan, rounds) = Folders::default().plan(Vec::new());
    assert_eq!((rounds, plan.commit, plan.receipts.len()), (0, None, 0));
}

#[test]
fn rounds_grow_with_depth_and_not_with_children() {
    for (depth, width) in [(1, 1), (1, 300), (5, 1), (5, 300)] {
        let mut folders = Folders::default();
        for (level, n) in (1..=depth).flat_map(|level| (0..width).map(move |n| (level, n))) {
            let parent = if level == 1 {
                "root".into()
            } else {
                format!("{}-{n}", level - 1)
            };
            folders.add(&format!("{level}-{n}"), &parent);
        }
        let (plan, rounds) = folders.plan(vec![delete("root")]);
        assert_eq!((plan.changes.len(), rounds), (1 + depth * width, 1 + depth));
    }
}

#[test]
fn a_cycle_ends_with_one_tombstone_each() {
    for length in [1, 2, 7] {
        let mut folders = Folders::default();
        for n in 0..length {
            folders.add(&n.to_string(), &((n + 1) % length).to_string());
        }
        let (plan, _) = folders.plan(vec![delete("0")]);
        assert_eq!((plan.changes.len(), plan.records.len()), (length, length));
    }
}

#[test]
fn a_long_chain_does_not_overflow_the_stack() {
    let mut folders = Folders::default();
    (1..=10_000).for_each(|n| folders.add(&n.to_string(), &(n - 1).to_string()));
    assert_eq!(folders.plan(vec![delete("0")]).0.changes.len(), 10_001);
}

#[test]
fn fifty_thousand_children_go_in_one_plan_that_pages_can_hold() {
    let mut folders = Folders::default();
    (0..50_000).for_each(|n| folders.add(&format!("f{n}"), "root"));
    let (plan, rounds) = folders.plan(vec![delete("root").with_group("g")]);

    assert_eq!((rounds, plan.records.len()), (2, 50_001));
    assert!(
        plan.changes
            .iter()
            .map(|change| change.version.get())
            .eq(50_001..=100_001)
    );
    assert!(plan.changes.iter().all(|change| change.payload.is_none()));
    assert_eq!(
        plan.changes
            .iter()
            .filter(|change| change.group.is_some())
            .count(),
        1
    );
    for (write, change) in plan.records.iter().zip(&plan.changes).skip(1) {
        assert_eq!(write.record.version, change.version);
        assert_eq!(write.parents_removed, [key("root")]);
    }
}

#[test]
fn a_key_written_twice_is_stored_once_against_what_was_loaded() {
    let mut folders = Folders::default();
    folders.add("f", "a");
    let moves = [("b", 2), ("c", 3)]
        .map(|(to, clock)| Operation::put("folders", "f", under(to), stamp(clock)));
    let (plan, _) = folders.plan(moves.into());

    let [write] = &plan.records[..] else {
        panic!("{:?}", plan.records)
    };
    assert_eq!(
        (write.replaces, write.record.version),
        (Some(1.into()), 3.into())
    );
    assert_eq!(
        (&write.parents_removed, &write.parents_added),
        (&vec![key("a")], &vec![key("c")])
    );
}

#[test]
fn a_loser_leaves_a_receipt_and_a_rejection_leaves_nothing() {
    let mut folders = Folders::default();
    folders.add("f", "a");
    let loser = Operation::delete("folders", "f", stamp(0));
    let id = loser.stamp.op_id.clone();
    let (plan, _) = folders.plan(vec![loser, Operation::delete("unknown", "f", stamp(1))]);

    let receipts: Vec<_> = plan
        .receipts
        .into_iter()
        .map(|r| (r.op_id, r.status))
        .collect();
    assert_eq!(receipts, [(id, OpStatus::Superseded)]);
    assert_eq!(
        (plan.commit, plan.changes.len(), plan.records.len()),
        (None, 0, 0)
    );
}

#[test]
fn ids_that_a_database_would_choke_on_are_never_looked_up() {
    let mut bad_id = delete("f");
    bad_id.stamp.op_id = "a\0b".into();
    let rules = rules();
    let request = PushRequest::new(Scope::new("w"), vec![delete("a\0b"), bad_id]);
    assert!(Planner::new(&rules, request).unwrap().wanted().is_none());
}
