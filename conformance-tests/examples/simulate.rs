//! Runs many seeds of the simulation, or prints the trace of one.
//!
//! ```sh
//! cargo run --release -p synclane-conformance --example simulate -- memory 0..10000
//! cargo run --release -p synclane-conformance --example simulate -- realms 0..10000
//! cargo run --release -p synclane-conformance --example simulate -- plain 42
//! ```

#[path = "../tests/support/memory.rs"]
mod memory;
#[path = "../tests/support/plain.rs"]
mod plain;

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::ExitCode;

use synclane_conformance::simulation::Simulation;

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let Some((simulation, seeds)) = parse(&args) else {
        eprintln!("usage: simulate memory|realms|counters|plain SEED|FROM..TO");
        return ExitCode::from(2);
    };
    let is_single = seeds.end - seeds.start == 1;
    let (mut passed, mut failed, mut counts) = (0, 0, BTreeMap::<_, u64>::new());
    for seed in seeds {
        match simulation.run(seed) {
            Ok(trace) if is_single => print!("{trace}"),
            Ok(trace) => {
                (trace.counts()).for_each(|(name, count)| *counts.entry(name).or_default() += count)
            }
            Err(violation) => {
                if is_single {
                    print!("{}", violation.trace);
                }
                println!("{violation}");
                failed += 1;
                continue;
            }
        }
        passed += 1;
    }
    for (name, count) in counts {
        eprintln!("{count:9} {name}");
    }
    println!("{passed} passed, {failed} failed");
    ExitCode::from(u8::from(failed > 0))
}

fn parse(args: &[String]) -> Option<(Simulation, Range<u64>)> {
    let [provider, seeds] = args else { return None };
    let simulation = match provider.as_str() {
        "memory" => Simulation::new(memory::harness()),
        "realms" => Simulation::new(memory::harness()).with_realms(),
        "counters" => Simulation::new(memory::harness()).with_counters(),
        "plain" => Simulation::new(plain::harness()),
        _ => return None,
    };
    let seeds = match seeds.split_once("..") {
        Some((from, to)) => from.parse().ok()?..to.parse().ok()?,
        None => seeds
            .parse()
            .ok()
            .and_then(|seed: u64| Some(seed..seed.checked_add(1)?))?,
    };
    (!seeds.is_empty()).then_some((simulation, seeds))
}
