//! The suite, on the memory provider.

#[path = "support/memory.rs"]
mod memory;

synclane_conformance::suite!(memory::harness());
