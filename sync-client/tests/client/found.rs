//! Faults that the simulation found.
