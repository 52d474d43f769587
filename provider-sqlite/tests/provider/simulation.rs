//! Real devices on a bad network, with compaction and restores.

#[path = "../support/backend.rs"]
mod backend;

use synclane_conformance::simulation::Simulation;

#[test]
fn devices_keep_every_invariant() {
    Simulation::new(backend::harness()).check(0..12);
}

#[test]
fn a_seed_replays_exactly_in_spite_of_real_io() {
    let simulation = Simulation::new(backend::harness());
    for seed in 0..2 {
        let digest = || simulation.run(seed).unwrap().digest();
        assert_eq!(digest(), digest(), "seed {seed}");
    }
}
