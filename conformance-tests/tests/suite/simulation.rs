//! The simulation: it passes the client, replays its seeds, and catches what is wrong.

#[path = "../support/memory.rs"]
mod memory;
#[path = "../support/plain.rs"]
mod plain;

use synclane_conformance::simulation::{Invariant, Simulation, Violation};

use crate::faulty::{Bug, Faulty};

#[test]
fn devices_keep_every_invariant_under_every_trouble() {
    let counts = Simulation::new(memory::harness())
        .with_steps(40)
        .check(0..200);
    if std::env::var_os("SYNCLANE_SEED").is_some() {
        return;
    }
    for trouble in [
        "request dropped",
        "request delayed",
        "request repeated",
        "reply lost",
        "error after commit",
        "subscription broken",
        "crashed",
        "clock set",
        "scan after compaction",
        "scan after restore",
        "scan for filter",
        "wrote in a transaction",
        "duplicate",
        "superseded",
        "rejected",
        "retried",
        "discarded",
        "resolved",
    ] {
        assert!(counts.contains_key(trouble), "no run had {trouble:?}");
    }
}

#[test]
fn devices_keep_them_with_a_provider_that_has_no_capabilities() {
    Simulation::new(plain::harness())
        .with_steps(40)
        .check(0..30);
}

#[test]
fn a_seed_replays_exactly() {
    let simulation = Simulation::new(memory::harness());
    let digests = || [0, 1, 2, 3, 4, 5].map(|seed| simulation.run(seed).unwrap().digest());
    let first = digests();
    assert_eq!(first, digests());
    assert!(first.windows(2).all(|pair| pair[0] != pair[1]));
}

fn first_violation(bug: Bug, invariant: Invariant) -> Box<Violation> {
    let simulation = Simulation::new(Faulty::harness(bug));
    let mut violations = (0..100).filter_map(|seed| simulation.run(seed).err());
    (violations.find(|violation| violation.invariant == invariant))
        .unwrap_or_else(|| panic!("{bug:?} never broke {invariant:?}"))
}

#[test]
fn broken_providers_are_caught() {
    Simulation::new(Faulty::harness(Bug::Sound)).check(0..5);
    for (bug, invariant) in [
        (Bug::DeleteRemovesTheRow, Invariant::KeepsDeletes),
        (Bug::CascadeStopsAtChildren, Invariant::KeepsDeletes),
        (Bug::PageSplitsAGroup, Invariant::KeepsTransactions),
        (Bug::CompactionDropsReceipts, Invariant::AppliesOnce),
        (Bug::CompactionTakesALiveRecord, Invariant::Converges),
    ] {
        println!("{bug:?}: {}", first_violation(bug, invariant));
    }
}

#[test]
fn a_violation_tells_its_seed_and_its_story_and_replays() {
    let violation = first_violation(Bug::PageSplitsAGroup, Invariant::KeepsTransactions);
    let text = format!("{violation:#}");
    assert!(text.contains("wrote in a transaction"), "{text}");
    assert!(text.ends_with(&format!("SYNCLANE_SEED={}", violation.seed)));

    let again = Simulation::new(Faulty::harness(Bug::PageSplitsAGroup)).run(violation.seed);
    assert_eq!(again.unwrap_err().trace, violation.trace);
}
