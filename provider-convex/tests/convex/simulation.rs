//! Real devices on a bad network, against the real functions.

use synclane_conformance::simulation::Simulation;

use crate::backend::local_harness;

#[test]
fn devices_keep_every_invariant() {
    Simulation::new(local_harness()).check(0..4);
}
