//! The conformance suite, on a real file.

#[path = "support/backend.rs"]
mod backend;

synclane_conformance::suite!(backend::harness());
