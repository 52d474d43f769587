//! The conformance suite and the simulator for Synclane providers.
